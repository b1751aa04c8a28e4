"""One version of tao, run in other processes: its commands, its nodes and programs that import it."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import tao
from tests.support import NodeProcess, child_env

_LAUNCHER = Path(__file__).with_name("launcher.py")


def connect(node, token=None):
    """This build's client, on that node alone."""
    return tao.Client(node.address, token=token, discover=False, timeout_s=40)


def wait_until_ready(node, token=None):
    with connect(node, token) as client:
        node.wait_for(lambda: not client.node_stats().degraded, "it caught up with its shard")


class Build:
    def __init__(self, name, tree):
        self.name = name
        self.tree = tree
        self._commands = None

    def __repr__(self):
        return self.name

    def command_line(self, module, *arguments):
        return [sys.executable, "-I", *map(str, (_LAUNCHER, self.tree, module, *arguments))]

    def run(self, program, *arguments):
        """The JSON that one of `programs` prints."""
        command = self.command_line(f"programs.{program}", *arguments)
        done = subprocess.run(command, env=child_env(), capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, f"{program} failed on {self}:\n{done.stderr}"
        return json.loads(done.stdout)

    @contextmanager
    def serve(self, url, *, token=None, **options):
        """A node that has caught up with its shard. `options` are NodeProcess's."""
        # Long waits, so that a busy machine fails no call and moves no lease.
        options = {"request_timeout_s": 15, "lease_s": 6} | options
        with closing(NodeProcess(url, program=self.command_line("tao"), **options)) as node:
            wait_until_ready(node.start(leader=False), token)
            try:
                yield node
            except Exception as error:
                error.add_note(f"--- log of {node.name}, started by {self} ---\n{node.log_tail()}")
                raise

    def serve_shards(self, stack, url, *shards, **options):
        """A node for each name, started side by side. They end with the ExitStack."""
        with ThreadPoolExecutor(len(shards)) as pool:
            return list(
                pool.map(lambda shard: stack.enter_context(self.serve(url, shard=shard, **options)), shards)
            )

    def tao(self, words, *more, **settings):
        """The report of a command that must succeed. `words` is split at spaces, and `more` is not."""
        request = {
            "arguments": [*words.split(), *map(str, more), "--json"],
            "env": {f"TAO_{name.upper()}": str(value) for name, value in settings.items()},
        }
        if self._commands is None:
            self._commands = subprocess.Popen(
                self.command_line("programs.commands"),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=child_env(),
                text=True,
            )
        try:
            print(json.dumps(request), file=self._commands.stdin, flush=True)
            status, out, err = json.loads(self._commands.stdout.readline())
        except BaseException:
            self.close()  # Or a late reply would be taken for the next command's.
            raise
        assert status == 0, f"`tao {words}` of {self} exited with {status}:\n{out}{err}"
        return json.loads(out)

    def close(self):
        if self._commands is not None:
            with suppress(BrokenPipeError), self._commands as process:
                process.kill()
            self._commands = None
