"""A server that answers, but does not finish what real calls ask of it."""

import time
from contextlib import suppress
from itertools import count

import pytest

from tao import Client, TaoError
from tao.catalog.setup import init_cluster
from tao.storage.connections.abandoned import MAX_STUCK
from tao.storage.connections.database import Database, DatabaseUnavailable
from tao.storage.connections.failing_work import FailingWork
from tao.storage.connections.purposes import Purpose
from tests.support import wait_until
from tests.support.commands import Commands


def state(url):
    return Commands("--db", url).json("status")["databases"][0]["state"]


def test_only_failures_that_last_count_and_each_kind_of_work_has_its_own():
    work = FailingWork()
    for now in (0, 1):
        work.failed("write", now, is_unanswered=False)
    assert not work.is_failing(1)
    work.failed("write", 2, is_unanswered=True)
    work.succeeded("read")
    assert work.is_failing(2) and work.is_stalled(12) and not work.is_failing(13)
    work.failed("write", 13, is_unanswered=True)
    assert not work.is_failing(13)
    work.failed("write", 15, is_unanswered=False)
    assert work.is_failing(15) and not work.is_stalled(15)
    work.succeeded("write")
    assert not work.is_failing(15)


def test_a_statement_that_was_given_up_on_is_ended(mysql_url, mysql_host):
    slow = "SELECT BENCHMARK(99999999999, SHA2('given up', 256))"

    def running():
        return mysql_host.execute("SELECT id FROM information_schema.processlist WHERE info = %s", (slow,))

    with Database("db0", mysql_url) as database:
        with pytest.raises(DatabaseUnavailable, match="timed out"):
            database.run(Purpose.STATEMENT, lambda db: db.exec_driver_sql(slow))
        assert running()
        database.dialect()
        wait_until(lambda: not running(), "the statement to end")
        assert (database.abandoned.total, database.abandoned.stuck) == (1, 0)


@pytest.mark.parametrize("number", [1290, 1836, 1874])
def test_each_error_that_says_read_only_drops_the_connections(mysql_url, number):
    def session(db):
        return db.exec_driver_sql("SELECT CONNECTION_ID()").scalar()

    with Database("db0", mysql_url) as database:
        before = database.write(session)
        with pytest.raises(DatabaseUnavailable):
            database.write(
                lambda db: db.exec_driver_sql(f"SIGNAL SQLSTATE 'HY000' SET MYSQL_ERRNO = {number}")
            )
        assert database.write(session) != before


@pytest.mark.slow
def test_a_database_that_fails_only_real_calls_is_not_up(mysql_url, mysql_host, start_node):
    init_cluster(mysql_url)
    node, table = start_node(mysql_url), f"{mysql_url.rpartition('/')[2]}.tao_edge"
    full = "SIGNAL SQLSTATE 'HY000' SET MYSQL_ERRNO = 1114"
    mysql_host.execute(f"CREATE TRIGGER {table}_full BEFORE INSERT ON {table} FOR EACH ROW {full}")
    with Client(node.address, timeout_s=0.5) as client:

        def state_after_a_write():
            with suppress(TaoError):
                client.add_assoc(1, 7, 1)
            return node.stats().databases[0].state

        wait_until(lambda: node.stats().databases and state_after_a_write() == "failing")
        assert state(mysql_url) == "failing"
        mysql_host.execute(f"DROP TRIGGER {table}_full")
        wait_until(lambda: state_after_a_write() == "up")


@pytest.mark.slow
def test_stalled_commits_show_and_do_not_pile_up(start_mysql, start_node):
    server = start_mysql("--log-bin")
    side = "master" if server.is_mariadb else "source"
    if not server.is_mariadb:
        server.execute("INSTALL PLUGIN rpl_semi_sync_source SONAME 'semisync_source.so'")
    init_cluster(url := server.create_database())
    node, from_ids = start_node(url, request_timeout_s=1), count()

    def waiting():
        sessions = server.execute("SELECT state FROM information_schema.processlist")
        return sum("semi-sync" in (each or "") or "commit" in (each or "").lower() for (each,) in sessions)

    with Client(node.address, discover=False, timeout_s=0.3) as client:
        wait_until(lambda: client.put_assoc(1, -1, 1), "a first write", ignoring=TaoError)

        def write():
            with suppress(TaoError):
                return client.add_assoc(1, next(from_ids), 1)

        server.execute(
            f"SET GLOBAL rpl_semi_sync_{side}_timeout = 999999999, GLOBAL rpl_semi_sync_{side}_enabled = 1"
        )
        most, began = 0, time.monotonic()
        # Long enough for three rounds of commits to time out.
        while time.monotonic() < began + 17:
            assert not write()
            most = max(most, waiting())
        assert 0 < most <= MAX_STUCK + 6 and node.counters()["abandoned_sessions"] >= MAX_STUCK
        assert state(url) == "stalled"
        with Client(node.address, discover=False) as patient:
            assert patient.get_assoc_count(1, -1) == 1

        server.execute(f"SET GLOBAL rpl_semi_sync_{side}_enabled = 0")
        wait_until(write, "writes to go on")
        wait_until(lambda: state(url) == "up" and not node.counters()["stuck_sessions"])
