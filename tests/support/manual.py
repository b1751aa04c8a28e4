"""Running the docs' own SQL and commands on private servers."""

import re
import shlex
import subprocess

from tests.support.commands import Commands
from tests.support.processes import ROOT, child_env, free_port
from tests.support.waiting import wait_until

PASSWORD = "secret"


def examples(page, language, heading=None):
    """The code blocks of a page, or of one of its sections without its subsections."""
    text = (ROOT / "docs" / page).read_text()
    if heading:
        text = re.search(rf"^#+ {heading}\n(.*?)(?=^#+ |\Z)", text, re.DOTALL | re.MULTILINE)[1]
    blocks = re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)
    assert blocks, f"{page} has no {language} under {heading}"
    return blocks


def run_sql(server, script):
    for statement in filter(str.strip, script.split(";")):
        server.execute(statement)


def account_url(server):
    return f"mysql://tao:{PASSWORD}@127.0.0.1:{server.port}/tao"


def create_account(server):
    """The one in docs/operations.md. Gives its URL of the database `tao`, which does not exist yet."""
    run_sql(server, examples("operations.md", "sql", "The account")[0])
    return account_url(server)


def keep_only_what_nodes_need(server):
    run_sql(server, examples("operations.md", "sql", "The account")[1])


class Terminal:
    """Runs `sh` examples, with private servers in place of the hosts that they name.

    `hosts` is such as {"db.internal": server}. Nodes get free loopback ports, whatever they ask for.
    """

    def __init__(self, hosts, start_node, monkeypatch, folder):
        self.nodes = []
        self.printed = {}
        self._hosts = hosts
        self._start_node = start_node
        self._monkeypatch = monkeypatch
        self._folder = folder
        self._ports = {}
        self._db = None
        monkeypatch.setenv("DB_PASSWORD", PASSWORD)

    def run(self, script):
        for line in script.splitlines():
            program, *words = shlex.split(self._ours(line))
            if program == "export":
                name, self._db = words[0].split("=", 1)
                self._monkeypatch.setenv(name, self._db)
            elif program != "tao":
                self._run_client(program, words)
            elif words[0] == "serve":
                self._serve([word for word in words[1:] if word != "&"])
            else:
                self.printed[line] = Commands()("", *words)

    def _ours(self, line):
        def database(found):
            password = "" if "password_env" in line else f":{PASSWORD}"
            return f"tao{password}@127.0.0.1:{self._hosts[found[1]].port}"

        def node(found):
            return f"127.0.0.1:{self._ports.setdefault(found[1], free_port())}"

        return re.sub(r"tao@([\w.]+)", database, re.sub(r"(?<= )[\w.]+:(\d{4})\b", node, line))

    def _serve(self, words):
        flags = dict(zip(words[::2], words[1::2], strict=True))
        shard, port = flags.pop("--shard", "s0"), int(flags.pop("--listen").split(":")[1])
        args = [word for flag in flags.items() for word in flag]
        node = self._start_node(self._db, shard=shard, port=port, args=args, leader=False)
        self.nodes.append(node)
        if not any("token create" in line for line in self.printed):  # Or the caller waits, with the token.
            wait_until(lambda: not node.stats().degraded, "the node to join")

    def _run_client(self, program, words):
        """`mysql` or `mysqldump`, logged in as by an option file, on the first host."""
        server = next(iter(self._hosts.values()))
        if server.is_mariadb:
            words = [word for word in words if word != "--set-gtid-purged=OFF"]
        login = ["--no-defaults", "--host=127.0.0.1", f"--port={server.port}", "--user=tao"]
        command = " ".join([shlex.quote(server.tool(program)), *login, *words])
        done = subprocess.run(
            command,
            shell=True,
            cwd=self._folder,
            env=child_env({"MYSQL_PWD": PASSWORD}),
            capture_output=True,
            text=True,
            timeout=120,
        )
        # mysqldump can lack a privilege, say so, and exit 0.
        assert done.returncode == 0 and "error" not in done.stderr.lower(), done.stderr
