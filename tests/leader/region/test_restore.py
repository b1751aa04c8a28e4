"""Backups restored under a region, by the commands in the docs and the account that they describe."""

import json
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from threading import Event

import pytest

import tao as sdk
from tao.model.slots import slot_of
from tests.support import wait_until
from tests.support.commands import Commands
from tests.support.manual import create_account, examples, keep_only_what_nodes_need, run_sql
from tests.support.rows import Rows

pytestmark = pytest.mark.slow


def on_the_replica_alone(pair, statement):
    with closing(Rows(pair.replica_url)) as rows:  # Root may write there.
        assert rows(statement) == 1


def findings(tao, wait_s=5):
    done = tao.run(f"check --repair --json --page-rows 3 --wait {wait_s}")
    report = json.loads(done.out)
    assert (done.status == 0) == report["ok"]
    return [each["text"] for each in report["problems"] if each["kind"] == "replica"], report["skipped"]


def test_a_restore_reaches_a_region_unless_it_bypasses_the_binary_log(pair, terminal, through, tmp_path):
    create_account(pair.primary)
    hosts = {"db.internal": pair.primary, "replica.internal": pair.replica, "db.eu.internal": pair.replica}
    shell, tao = terminal(hosts), Commands()
    shell.run("\n".join(examples("operations.md", "sh", "Starting a node")[0].splitlines()[:2]))
    keep_only_what_nodes_need(pair.primary)
    run_sql(pair.primary, examples("operations.md", "sql", "Restoring")[0])
    pair.catch_up()
    pair.replica.execute("REVOKE ALL ON tao.* FROM tao")
    pair.replica.execute("GRANT SELECT ON tao.* TO tao")
    [register] = examples("regions.md", "sh", "Replicas and regions")
    shell.run(register)
    shell.run("tao db replica remove db0 --yes")
    shell.run(register.splitlines()[1])
    shell.run("tao serve --listen 127.0.0.1:9091")
    shell.run(examples("regions.md", "sh", "Remote regions")[0])
    home, remote = shell.nodes
    through(home).put_assoc(1, 1, 100)
    shell.run(examples("operations.md", "sh", "Backup and restore")[0])

    def lose_a_write(restore):
        through(home).put_assoc(1, 1, 101)
        for node in (remote, home):
            node.terminate()
        pair.catch_up()
        restore()
        pair.catch_up()
        home.start()
        remote.start()
        unread = iter(range(1000, 10**6))
        wait_until(
            lambda: (
                through(remote).get_assoc_count(1, next(unread)) == 0 and remote.counters()["replica_fills"]
            ),
            "the replica to be used",
        )

    lose_a_write(lambda: shell.run(examples("operations.md", "sh", "Restoring")[0]))
    assert through(remote).list_assoc(1, 1, 0, 10) == [100]
    assert findings(tao) == ([], [])

    def restore_unlogged():
        script = b"SET sql_log_bin = 0;\n" + (tmp_path / "tao.sql").read_bytes()
        root = ["--no-defaults", f"--socket={pair.primary.socket}", "--user=root"]
        subprocess.run([pair.primary.tool("mysql"), *root, "tao"], input=script, check=True)
        tao("db promoted db0")

    lose_a_write(restore_unlogged)
    assert through(remote).list_assoc(1, 1, 0, 10) == [101, 100]
    [text], _ = findings(tao)
    assert text.startswith("the replica of db0 in region eu differs from its primary in 2 rows")

    shell.run(examples("regions.md", "sh", "A replica that differs")[0])
    wait_until(
        lambda: through(remote).list_assoc(1, 1, 0, 10) == [100], "the row to go", ignoring=sdk.Unavailable
    )


def test_check_tells_a_replica_that_differs_from_one_that_trails(pair, tao, start_node, through):
    tao("db replica add db0", pair.replica_url)
    node = start_node(pair.url)
    client = through(node)
    for id_ in range(1, 8):
        client.put_assoc(1, id_, 100, data=b"same")
        client.put_object(id_, 1, {"name": "same"})

    done = Event()

    def churn(writer):
        rounds = 0
        while not done.is_set():
            writer.put_assoc(1, 20, 100)
            writer.put_object(20, 1, {"round": (rounds := rounds + 1)})
            writer.delete_assoc(1, 20, 100)
            writer.delete_object(20)
        return rounds

    with ThreadPoolExecutor() as threads:
        churning = threads.submit(churn, through(node))
        try:
            for _ in range(3):
                assert findings(tao)[0] == []
        finally:
            done.set()
        assert churning.result() > 0

    pair.stop()
    client.put_assoc(1, 1, 101)
    behind = ["1 slots in which the replica of db0 in the primary region is behind"]
    assert findings(tao, 0.1) == ([], behind)

    for count, statement in enumerate(
        [
            "UPDATE tao_object SET data = X'80' WHERE id = 5",
            "DELETE FROM tao_edge WHERE from_id = 3",
            "UPDATE tao_edge SET data = 'else' WHERE from_id = 4",
            f"INSERT INTO tao_list VALUES ({slot_of(9)}, 1, 9, 0, 1, 0)",
        ],
        1,
    ):
        on_the_replica_alone(pair, statement)
        [text], skipped = findings(tao, 0.1)
        assert f"differs from its primary in {count} rows" in text and skipped == behind
    assert "such as list (1, 9)" in text

    pair.replica.kill()
    [text], _ = findings(tao)
    assert "could not be checked" in text
