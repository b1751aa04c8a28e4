import pytest

from tests.support.commands import Commands
from tests.support.manual import create_account, examples, keep_only_what_nodes_need


@pytest.mark.slow
def test_the_runbooks_commands_work_in_order(start_mysql, terminal):
    hosts = {"db0.internal": start_mysql(), "db1.internal": start_mysql()}
    for server in hosts.values():
        create_account(server)
    shell = terminal(hosts)
    for line in "".join(examples("runbook.md", "sh")).splitlines():
        shell.run(line)
        if line.startswith(("tao init", "tao db add")):
            keep_only_what_nodes_need(hosts["db0.internal" if "init" in line else "db1.internal"])

    printed = shell.printed
    assert "Move 8192 slots from shard s0 to s1." in printed["tao shard rebalance --dry-run"]
    assert printed["tao assoc list 1 10 --server 127.0.0.1:9092"].startswith("20\t")
    assert printed["tao assoc list followers 20 --server 127.0.0.1:9090"].startswith("10\t")
    assert "email=Ada@" in printed["tao object find 7 email ada@example.com --server 127.0.0.1:9090"]
    status = Commands().json("status")
    assert [(each["name"], each["slots"]) for each in status["shards"] + status["databases"]] == [
        ("s0", 16384),
        ("db0", 16384),
    ]
