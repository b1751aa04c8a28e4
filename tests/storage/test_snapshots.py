"""Fetches get the same answers alone or together, in one statement or in a transaction."""

import random
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from leader.transaction import write_batch
from tao.cache import packed
from tao.catalog.setup import init_cluster
from tao.keys import list_key, object_key
from tao.limits import Limits
from tao.slots import slot_of
from tao.storage.database import Database
from tao.storage.engines import Purpose
from tao.storage.fences import Token
from tao.storage.snapshots import Fenced, read_at_once, read_snapshots
from tao.storage.steps import perform
from tao.upstream import slot_of_write
from tao.values import to_values, unpack_fields
from tao.wire.messages import EdgeAction, EdgeWrite, ObjectAction, ObjectWrite, Order
from tao.wire.peer_messages import Fetch, Page

MAX_BYTES = 1_000_000
LENGTHS = dict(enumerate([0, 1, 2, 3, 5, 8, 13, 40, 150, 0, 1, 2]))
NEVER = 2**62


def in_transaction(db, writes):
    tokens = {slot_of_write(write): Token(0, 0) for write in writes}
    assert all(
        result.applied
        for result in perform(db, write_batch(db.dialect, writes, tokens, {}, Limits(), {})).results
    )


def put(from_id, to_id, **options):
    return EdgeWrite(EdgeAction.PUT, 1, from_id, to_id, **options)


def put_object(id_, blob, **options):
    return ObjectWrite(ObjectAction.PUT, id_, 1, to_values({"blob": blob}), **options)


def glance(database, fetches, tokens=None):
    return database.run(Purpose.GLANCE, lambda db: perform(db, read_at_once(db.dialect, fetches, tokens)))


def transact(database, fetches):
    return database.read(lambda db: perform(db, read_snapshots(db.dialect, fetches, None, MAX_BYTES)))


@pytest.fixture
def database(cluster_url):
    edges = [
        put(from_id, to_id, time=to_id // 3, data=bytes([255, to_id]))
        for from_id, length in LENGTHS.items()
        for to_id in range(length)
    ]
    objects = [put_object(1, b"\xff\0"), put_object(2, b"", expires_at=NEVER), put_object(3, bytes(10_000))]
    with Database("db0", cluster_url) as database:
        database.write(partial(in_transaction, writes=[*edges, put(0, 7, hidden=True), *objects]))
        yield database


def test_every_way_of_reading_gives_the_stored_lists(database):
    seeded = random.Random(0)
    for _ in range(60):
        asked = [(seeded.randrange(14), seeded.choice([0, 1, 4, 200])) for _ in range(seeded.randint(1, 20))]
        fetches = [Fetch(list_key(1, from_id), prefix=prefix) for from_id, prefix in asked]
        snapshots = transact(database, fetches)
        for (from_id, prefix), snapshot in zip(asked, snapshots, strict=True):
            length = LENGTHS.get(from_id, 0)
            rows = [(row.to_id, row.data) for row in packed.rows(snapshot.prefix or packed.NO_EDGES)]
            assert rows == [(to_id, bytes([255, to_id])) for to_id in reversed(range(length))][:prefix]
            assert snapshot.count == length
        assert glance(database, fetches) == snapshots


def test_a_glance_reads_small_objects_and_leaves_the_rest_to_a_transaction(database):
    small, expiring, absent, a_list = glance(
        database, [*(Fetch(object_key(id_)) for id_ in (1, 2, 4)), Fetch(list_key(1, 1), prefix=5)]
    )
    assert unpack_fields(small.stored_object.fields) == {"blob": b"\xff\0"}
    assert (small.stored_object.expires_at, expiring.stored_object.expires_at) == (None, NEVER)
    assert (absent.stored_object, a_list.count) == (None, 1)

    assert glance(database, [Fetch(object_key(3))]) == [None]
    [large] = transact(database, [Fetch(object_key(3))])
    assert unpack_fields(large.stored_object.fields) == {"blob": bytes(10_000)}


def test_a_batch_of_short_lists_lookups_pages_and_objects_is_one_statement(database):
    fetches = [Fetch(list_key(1, from_id), prefix=32) for from_id in range(7)]
    fetches += [Fetch(object_key(1)), Fetch(list_key(1, 8), to_ids=[5, -1, 5])]
    fetches += [Fetch(list_key(1, 8), page=Page(order, 2, offset=1)) for order in Order]
    glance(database, fetches[:1])
    before = database.statements
    *_, lookup, newest, oldest, by_rank = glance(database, fetches)
    assert database.statements - before == 1 or database.url.drivername == "sqlite"
    assert packed.ids(lookup.found) == [5]
    assert [packed.ids(each.page) for each in (newest, oldest, by_rank)] == [[148, 147], [1, 2], [148, 147]]


def test_a_glance_checks_the_fence(database):
    [refused] = glance(database, [Fetch(list_key(1, 1), prefix=5)], {slot_of(1): Token(0, 1)})
    assert isinstance(refused, Fenced)


def test_a_glance_sees_one_moment_while_its_list_is_written(database):
    def write():
        for to_id in range(150):
            database.write(partial(in_transaction, writes=[put(100, to_id)]))

    counts = set()
    with ThreadPoolExecutor() as threads:
        writing = threads.submit(write)
        while not writing.done():
            [seen] = glance(database, [Fetch(list_key(1, 100), prefix=200)])
            assert seen.count == packed.length(seen.prefix or packed.NO_EDGES) == seen.version == seen.as_of
            counts.add(seen.count)
        writing.result()
    assert len(counts) > 1


def test_a_glance_is_one_statement_and_sees_only_commits_whatever_the_servers_default(start_mysql):
    mysql = start_mysql()
    mysql.execute("SET GLOBAL TRANSACTION ISOLATION LEVEL READ UNCOMMITTED")
    init_cluster(url := mysql.create_database())
    fetches = [Fetch(list_key(1, 1), prefix=5), Fetch(object_key(1))]

    def questions(db):
        return int(db.exec_driver_sql("SHOW SESSION STATUS LIKE 'Questions'").one()[1])

    def look_before_the_commit(db):
        in_transaction(db, [put(1, 2)])
        return glance(database, fetches)[0].count

    with Database("db0", url) as database:
        assert database.write(look_before_the_commit) == 0
        before = database.run(Purpose.GLANCE, questions)
        assert glance(database, fetches)[0].count == 1
        assert database.run(Purpose.GLANCE, questions) - before == 2  # Asking is one too.
