import pytest

from tao.storage.connections.database import Database
from tao.storage.moves import move_log, slot_rows
from tao.storage.rows import write_log
from tao.storage.statements import sql, tables
from tao.storage.statements.steps import perform

SLOT = (5, 5)
WIDE = -(2**63)


@pytest.fixture
def database(cluster_url):
    with Database("db0", cluster_url) as database:
        yield database


def log_keys(db, written):
    sql.run(db, move_log.write_keys(db.dialect, written))


def edge_row(to_id, data=b""):
    return (5, -(2**31), WIDE, to_id, 1, 1, 1, 1, 0, False, data)


def test_the_log_holds_the_widest_key_of_every_table(database):
    rows = {
        tables.edge_list: (5, -(2**31), WIDE, 1, 1, 1),
        tables.edge: edge_row(WIDE),
        tables.graph_object: (5, WIDE, 1, 1, 1, None, b""),
        tables.outbox: (5, -(2**31), WIDE, WIDE, 1),
        tables.request: (5, -(2**31), WIDE, WIDE, 1, b""),
        tables.removal: (5, -(2**31), WIDE, WIDE, 1, 1),
        tables.transaction: (5, WIDE, WIDE, b""),
    }

    def write(connection):
        for table, row in rows.items():
            sql.upsert(connection, table, [row])
        log_keys(connection, [(table, slot_rows.key_of(table, row), 1) for table, row in rows.items()])

    database.write(write)
    replay = database.read(lambda connection: move_log.read_replay(connection, SLOT, 100))
    assert (replay.rows, replay.more) == ({table: [row] for table, row in rows.items()}, False)


def test_chunks_are_bounded_in_bytes(database, monkeypatch):
    monkeypatch.setattr(slot_rows, "CHUNK_BYTES", 5000)
    database.write(lambda db: sql.upsert(db, tables.edge, [edge_row(to, b"x" * 1000) for to in range(50)]))
    chunk = database.read(lambda db: slot_rows.read_chunk(db, tables.edge, SLOT, None, 2000))
    assert 1 <= len(chunk.rows) <= 5
    assert database.write(lambda db: slot_rows.delete_chunk(db, tables.edge, SLOT, None, 2000)) == chunk.last


@pytest.mark.mysql
@pytest.mark.parametrize("db_url", ["mysql"], indirect=True)
def test_a_chunk_of_one_slot_does_not_read_all_of_it(database):
    database.write(lambda db: sql.upsert(db, tables.edge, [edge_row(to) for to in range(5000)]))

    def rows_read(connection):
        def total():
            return sum(
                int(value)
                for _, value in connection.exec_driver_sql("SHOW SESSION STATUS LIKE 'Handler_read_next'")
            )

        before = total()
        after = slot_rows.read_chunk(connection, tables.edge, SLOT, None, 50).last
        slot_rows.read_chunk(connection, tables.edge, SLOT, after, 50)
        return total() - before

    assert 0 < database.read(rows_read) < 1000


def test_a_key_stays_in_the_log_unless_its_latest_write_was_replayed(database):
    def log(*entries):
        written = [(tables.edge, (slot, 1, 1, to_id), version) for slot, to_id, version in entries]
        database.write(lambda db: log_keys(db, written))

    log((5, 2, 8), (5, 4, 3), (6, 1, 1), (6, 2, 1), (7, 1, 1))
    replay = database.read(lambda db: move_log.read_replay(db, (5, 7), 3))
    log((5, 4, 9), (5, 1, 9), (6, 0, 2))
    database.write(lambda db: move_log.forget(db, replay))
    left = database.read(lambda db: move_log.read_replay(db, (5, 7), 100)).entries
    assert [(entry[0], entry[4]) for entry in left] == [(5, 1), (5, 4), (6, 0), (6, 2), (7, 1)]


def test_a_request_stays_in_the_log_although_its_write_raised_no_sequence(database):
    def log(table, key):
        database.write(lambda db: log_keys(db, [(table, key, 8)]))

    log(tables.edge, (5, 1, 1, 1))
    log(tables.request, (5, 0, 0, 2))
    replay = database.read(lambda db: move_log.read_replay(db, SLOT, 100))
    log(tables.request, (5, 0, 0, 1))
    database.write(lambda db: move_log.forget(db, replay))
    left = database.read(lambda db: move_log.read_replay(db, SLOT, 100)).entries
    assert left == [(*move_log.entry_key(tables.request, (5, 0, 0, 1)), 8)]


def test_the_write_log_is_read_by_the_slots_that_its_rows_overlap(database):
    spans = [(0, 4), (0, 5), (6, 6), (7, 9), (8, 9), (0, 16383)]
    rows = [(WIDE, number, *span, 1, b"\xff") for number, span in enumerate(spans)]
    database.write(lambda db: sql.upsert(db, tables.write_log, rows))
    sizes = database.read(lambda db: perform(db, write_log.read_keys(db.dialect, 5, 7)))
    [keys] = write_log.in_pages(sizes)
    assert list(sizes.items()) == [((WIDE, number), 1) for number in (1, 2, 3, 5)]
    assert list(write_log.in_pages(dict.fromkeys(keys, 400_000))) == [keys[:2], keys[2:]]
    for wanted, found in [([*keys[:2], (1, 1)], rows[1:3]), (keys[:1], rows[1:2]), ([], [])]:
        read = database.read(lambda db, wanted=wanted: perform(db, write_log.read_rows(db.dialect, wanted)))
        assert sorted(read) == found
