import re
import shlex

from tests.support import ROOT, free_port, wait_until
from tests.support.commands import Commands


def test_the_runbooks_commands_work_in_order(mysql_url, start_mysql, start_node, monkeypatch):
    text = "".join(re.findall(r"```sh\n(.*?)```", (ROOT / "docs/runbook.md").read_text(), re.DOTALL))
    ours = {
        "mysql://tao@db0.internal/tao": mysql_url,
        "mysql://tao@db1.internal/tao": f"{start_mysql().url}/tao",
    }
    ours |= {address: f"127.0.0.1:{free_port()}" for address in set(re.findall(r"127\.0\.0\.1:\d+", text))}
    tao = Commands()
    printed = {}
    for line in text.splitlines():
        program, *words = shlex.split(
            re.sub("|".join(map(re.escape, ours)), lambda found: ours[found[0]], line)
        )
        if program == "export":
            monkeypatch.setenv(*words[0].split("=", 1))
        elif words[-1] == "&":
            assert [program, words[0], words[1], words[3]] == ["tao", "serve", "--shard", "--listen"]
            node = start_node(
                mysql_url, shard=words[2], port=int(words[4].split(":")[1]), args=words[5:-1], leader=False
            )
            wait_until(lambda node=node: not node.stats().degraded, "the node to join")
        else:
            assert program == "tao"
            printed[line] = tao("", *words)

    assert "Move 8192 slots from shard s0 to s1." in printed["tao shard rebalance --dry-run"]
    assert printed["tao assoc list 1 10 --server 127.0.0.1:9092"].startswith("20\t")
    assert printed["tao assoc list followers 20 --server 127.0.0.1:9090"].startswith("10\t")
    status = tao.json("status")
    assert [(each["name"], each["slots"]) for each in status["shards"] + status["databases"]] == [
        ("s0", 16384),
        ("db0", 16384),
    ]
