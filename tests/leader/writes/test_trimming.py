"""Trimming deletes a log row once it is old by the monotonic clock, and a request once it has expired."""

import asyncio
import logging
import threading
from contextlib import closing

import pytest

from leader.writes.trimming import LogAges, Trimmer, keep_trimming
from tao.admin.databases import add_database
from tao.catalog.setup import init_cluster, open_catalog
from tao.model.resending import RESULT_KEPT_S
from tao.storage.connections.database import Database
from tao.storage.connections.purposes import Purpose
from tao.storage.rows import expired
from tao.storage.statements import sql, tables
from tests.support.lab import until
from tests.support.rows import Rows

OLD = RESULT_KEPT_S + 0.1
NEVER = 2**62
mysql_only = pytest.mark.parametrize(
    "db_url", [pytest.param("mysql", marks=pytest.mark.mysql)], indirect=True
)


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


@pytest.fixture
def database(cluster_url):
    with Database("db0", cluster_url) as database:
        yield database


def log_rows(term, numbers, data=b""):
    return [(term, number, 0, 9, 0, data) for number in numbers]  # Written in 1970, by the wall clock.


def store(database, table, rows):
    database.write(lambda db: sql.upsert(db, table, rows))


def test_a_note_is_due_only_once_it_is_old():
    ages = LogAges()
    ages.note({7: 10}, 0)
    ages.note({7: 20, -8: 5}, 10)
    assert ages.due(RESULT_KEPT_S) == {}
    assert ages.due(OLD) == {7: 10}
    ages.note({7: 30, -8: 5}, 10 + OLD)
    assert ages.due(10 + OLD) == {7: 20, -8: 5}
    ages.deleted(7)
    assert ages.due(10 + OLD) == {-8: 5}  # It stays due until its deletion has succeeded.


def test_rows_that_come_back_after_a_deletion_start_a_new_wait():
    """A move can bring them."""
    ages = LogAges()
    ages.note({7: 10, 8: 10}, 0)
    ages.note({7: 10}, OLD)  # Another leader has trimmed term 8.
    ages.deleted(7)
    ages.note({7: 10, 8: 10}, OLD + 1)
    assert ages.due(OLD + 2) == {}
    assert ages.due(2 * OLD + 1) == {7: 10, 8: 10}


def test_trimming_the_log_and_the_requests(database, rows):
    clock = Clock()
    trimmer, rival = Trimmer(database, clock), Trimmer(database, clock)
    many = range(1, 4 * expired.PAGE_ROWS, 2)
    store(
        database, tables.write_log, log_rows(-(2**63), many) + log_rows(2**63 - 1, [4]) + log_rows(5, [1, 3])
    )
    assert list(trimmer.round()) == list(rival.round()) == []

    clock.now = RESULT_KEPT_S - 1
    store(database, tables.write_log, log_rows(5, [2, 4]))  # The first commits out of order.
    before = database.statements
    assert list(trimmer.round()) == []
    if database.url.get_backend_name() == "mysql":  # SQLite's count has BEGINs too.
        assert (
            database.statements - before == 6
        )  # One for each term, one past them, and two for what expires.

    clock.now = OLD
    half_done = rival.round()
    next(half_done)
    list(trimmer.round())
    list(half_done)
    assert rows("SELECT term, number FROM tao_write_log") == [(5, 4)]
    clock.now = 2 * OLD
    list(trimmer.round())
    assert rows("SELECT term FROM tao_write_log") == []

    store(database, tables.request, [(n % 3, -n, n, -n, n, b"r") for n in many] + [(1, 0, 0, 0, NEVER, b"")])
    list(trimmer.round())
    assert rows("SELECT expires_ms FROM tao_request") == [(NEVER,)]

    store(database, tables.request, [(1, -1, 0, key, 1, b"old") for key in (1, 2)])
    [found] = database.run(Purpose.TRIM, lambda db: expired.find_expired(db, tables.request))
    store(database, tables.request, [(1, -1, 0, 1, NEVER, b"replaced")])
    database.run(Purpose.TRIM, lambda db: expired.delete_expired(db, tables.request, found))
    assert rows("SELECT data FROM tao_request WHERE place = -1") == [(b"replaced",)]

    store(database, tables.write_log, log_rows(6, range(3), b"x" * (expired.CHUNK_BYTES // 2)))
    chunks = database.run(Purpose.TRIM, lambda db: expired.find_log_rows(db, 6, None, 9))
    assert chunks == [[(6, 0), (6, 1)], [(6, 2)]]


@mysql_only
def test_it_reads_only_what_it_deletes_and_locks_no_gap(database, rows):
    store(database, tables.write_log, log_rows(5, range(0, 20, 2)))
    clock = Clock()
    trimmer = Trimmer(database, clock)
    list(trimmer.round())
    store(database, tables.write_log, log_rows(5, range(20, 3000)) + log_rows(6, range(3000)))
    store(
        database, tables.request, [(1, 0, 0, key, 1 if key < 20 else NEVER, b"") for key in range(0, 6000, 2)]
    )

    def rows_read(connection):
        counters = connection.exec_driver_sql("SHOW SESSION STATUS LIKE 'Handler_read_%%'")
        return sum(int(value) for name, value in counters if name.endswith(("read_next", "read_prev")))

    def insert_during_deletion(connection):
        connection.exec_driver_sql("BEGIN")  # So that the statements' locks stay.
        expired.delete_log_rows(connection, [(5, 0), (5, 18)])
        expired.delete_expired(connection, tables.request, [(1, 0, 0, 1), (1, 0, 0, 2)])
        rows("INSERT INTO tao_write_log VALUES (5, 19, 0, 0, 0, '')")
        rows("INSERT INTO tao_request VALUES (1, 0, 0, 1, 1, '')")
        connection.exec_driver_sql("ROLLBACK")

    database.run(Purpose.TRIM, insert_during_deletion)
    clock.now, before = OLD, database.run(Purpose.TRIM, rows_read)
    assert len(list(trimmer.round())) == 2
    assert 0 < database.run(Purpose.TRIM, rows_read) - before < 200


def test_even_root_deletes_nothing_on_a_read_only_server(start_mysql):
    url = start_mysql().url + "/tao"
    init_cluster(url)
    with Database("db0", url) as database, closing(Rows(url)) as rows:
        store(database, tables.request, [(1, 0, 0, 0, 1, b"")])
        rows("SET GLOBAL read_only = 1")
        assert list(Trimmer(database).round()) == []
        rows("SET GLOBAL read_only = 0")
        assert list(Trimmer(database).round()) == [True]


async def test_the_loop_is_quiet_in_an_outage_and_its_thread_ends_with_it(lab, tmp_path, caplog):
    def threads():
        return {each for each in threading.enumerate() if each.name.startswith("trimming")}

    caplog.set_level(logging.DEBUG, "leader.writes.trimming")
    lab.rows("INSERT INTO tao_request VALUES (1, 0, 0, 0, 1, x'')")
    others = threads()
    with Database("db0", lab.url) as up, Database("db1", f"sqlite:///{tmp_path}/absent/db") as down:
        tasks = [asyncio.create_task(keep_trimming(each)) for each in (up, down)]
        await until(lambda: caplog.records and not lab.rows("SELECT slot FROM tao_request"))
        assert {each.levelno for each in caplog.records} == {logging.DEBUG}
        assert [task.cancel() for task in tasks] == [True, True]
        await until(lambda: threads() <= others)


async def test_a_database_whose_slots_have_all_left_is_trimmed_too(lab, tmp_path, monkeypatch):
    monkeypatch.setattr("leader.writes.trimming.RESULT_KEPT_S", 0)
    monkeypatch.setattr("leader.writes.trimming.INTERVAL_S", 0.05)
    with open_catalog(lab.url) as catalog:
        add_database(catalog, "db1", url := f"sqlite:///{tmp_path / 'db1.db'}")
    with closing(Rows(url)) as rows:
        rows("INSERT INTO tao_write_log VALUES (7, 1, 0, 0, 0, X'90')")
        await lab.node()
        await until(lambda: not rows("SELECT * FROM tao_write_log"), "the row to go")
