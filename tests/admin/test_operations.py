"""The SQL and the commands of docs/operations.md, run by the account that it describes."""

import re
from contextlib import closing

import pytest

import tao as sdk
from tao import Client
from tao.model.slots import SLOT_COUNT, id_in_slot
from tests.support import wait_until
from tests.support.commands import Commands
from tests.support.manual import create_account, examples, keep_only_what_nodes_need, run_sql
from tests.support.rows import Rows

PAGE = "operations.md"


@pytest.fixture(scope="module")
def server(start_module_mysql):
    return start_module_mysql(
        "--log-bin=binlog", "--loose-gtid-mode=ON", "--loose-enforce-gtid-consistency=ON"
    )


@pytest.fixture
def url(server):
    yield (url := create_account(server))
    server.host.drop_database(url)
    server.execute("DROP USER tao")


@pytest.mark.slow
def test_a_host_runs_a_worker_in_each_shard(server, url, terminal):
    shell = terminal({"db.internal": server})
    shell.run(examples("deployment.md", "sh", "Workers")[0].replace("0.0.0.0:9090", "127.0.0.1:0"))
    [host], token = shell.nodes, shell.printed["tao token create web"].split()[0]
    with Client(host.address, token=token, timeout_s=30) as client:
        wait_until(
            lambda: sorted(node.shard for node in client.cluster_map().nodes) == ["s0", "s1", "s2", "s3"]
        )
        assert all(client.add_assoc(1, from_id, 2) for from_id in range(8))
    assert host.terminate() == 0


def test_a_cluster_is_deployed_backed_up_and_restored(server, url, terminal):
    shell = terminal({"db.internal": server})
    *set_up, serve = examples(PAGE, "sh", "Starting a node")[0].splitlines()
    shell.run("\n".join(set_up))
    keep_only_what_nodes_need(server)
    shell.run(serve)
    [node], token = shell.nodes, shell.printed["tao token create web"].split()[0]
    data = bytes(range(256))
    with Client(node.address, token=token, timeout_s=30) as client:
        wait_until(lambda: client.put_assoc(1, 1, 100, data=data), "a write", ignoring=sdk.Unavailable)
        server.execute("REVOKE INSERT, UPDATE, DELETE ON tao.* FROM tao")  # From new connections.
        shell.run(examples(PAGE, "sh", "Backup and restore")[0])
        server.execute("GRANT INSERT, UPDATE, DELETE ON tao.* TO tao")
        server.host.end_sessions(url)
        lost = wait_until(lambda: client.put_assoc(1, 1, 101), "a write", ignoring=sdk.TaoError)

    node.terminate()
    run_sql(server, examples(PAGE, "sql", "Restoring")[0])
    shell.run(examples(PAGE, "sh", "Restoring")[0])
    node.start(leader=False)
    with Client(node.address, token=token, timeout_s=30) as client:
        assert wait_until(lambda: client.list_assoc(1, 1, 0, 10), ignoring=sdk.Unavailable) == [100]
        assert client.get_assoc_data(1, 1, 100) == data
        assert client.put_assoc(1, 1, 102).version > lost.version
    Commands()("check --repair")
    assert "web" in Commands()("token list")


def test_a_backup_that_records_gtids_has_the_faults_that_the_page_warns_of(server, url, terminal, tmp_path):
    if server.is_mariadb:
        pytest.skip("MariaDB's backups record no GTIDs unless asked")
    Commands("--db", url)("init")
    shell = terminal({"db.internal": server})
    backup = examples(PAGE, "sh", "Backup and restore")[0].replace("--set-gtid-purged=OFF", "")
    with pytest.raises(AssertionError, match="RELOAD"):
        shell.run(backup)
    server.execute("GRANT ALL ON *.* TO tao")
    shell.run(backup)
    assert "SQL_LOG_BIN= 0" in (tmp_path / "tao.sql").read_text()
    with pytest.raises(AssertionError, match="GTID_PURGED"):
        shell.run("mysql tao < tao.sql")


def test_init_needs_each_privilege_that_nodes_do_not(server, url):
    tao = Commands("--db", url)
    privileges = re.findall(r"REVOKE (.*) ON", examples(PAGE, "sql", "The account")[1])[0].split(", ")
    for privilege in privileges:
        server.execute(f"REVOKE {privilege} ON tao.* FROM tao")
        assert "denied" in tao.error("init"), privilege
        server.execute(f"GRANT {privilege} ON tao.* TO tao")
        server.host.drop_database(url)
    tao("init")


def test_the_query_for_sql_readers_lists_what_tao_does(url, start_node):
    Commands("--db", url)("init")
    # Rounding, or clamping to 64 bits, would put the ids at the ends of a slot in another.
    ends = [id_in_slot(slot, n) for slot in (0, 8191, 8192, SLOT_COUNT - 1) for n in (0, 2**50 - 1)]
    [example] = examples(PAGE, "sql", "Reading the data with SQL")
    with Client(start_node(url).address) as client, closing(Rows(url)) as rows:
        for from_id in {42, -1, 2**63 - 1, -(2**63), *ends}:
            for to_id in (3, 1, 2):
                client.add_assoc(1, from_id, to_id)
            found = rows(re.sub(r"\b42\b", str(from_id), example))
            assert [row.to_id for row in found] == client.list_assoc(1, from_id, 0, 10) == [2, 1, 3]
        [plan] = rows(f"EXPLAIN FORMAT=TRADITIONAL {example}")
        assert plan.type in ("ref", "range")  # The slot is a constant, so no table is scanned.
