"""Fetches get the same answers alone or together, in one statement or in a transaction."""

import random
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from leader.plans.batch_plan import Rules
from leader.plans.pop_plan import Offers
from leader.writes.results_log import RecentResults
from leader.writes.transaction import SqlTransaction
from tao.catalog.setup import init_cluster
from tao.messages.peer import Fetch, PageFetch
from tao.messages.public import EdgeAction, EdgeWrite, ObjectAction, ObjectWrite, Order
from tao.model import packed
from tao.model.keys import list_key, object_key
from tao.model.limits import Limits
from tao.model.slots import slot_of
from tao.model.types.namespaces import Namespaces
from tao.model.values import to_values, unpack_fields
from tao.storage.connections.database import Database
from tao.storage.connections.engines import Purpose
from tao.storage.reads.snapshots import read_at_once, read_snapshots
from tao.storage.rows.fences import Fenced, FenceOwner
from tao.storage.rows.key_joins import can_join_newest_edges
from tao.storage.statements.steps import LONG_WORK, PAUSE, perform
from tests.support.lab import operations_of

MAX_BYTES = 1_000_000
LENGTHS = dict(enumerate([0, 1, 2, 3, 5, 8, 13, 40, 150, 0, 1, 2]))
NEVER = 2**62


def in_transaction(db, writes):
    operations = operations_of(writes, Limits())
    owners = {each.slot: FenceOwner(0, 0) for each in operations}
    rules = Rules(Limits(), {}, Namespaces(), 0)
    transaction = SqlTransaction(operations, owners, rules, RecentResults(), Offers(), {}, None)
    perform(db, transaction.steps(db.dialect))
    assert all(outcome.applied for outcome in transaction.plan.outcomes)


def put(from_id, to_id, **options):
    return EdgeWrite(EdgeAction.PUT, 1, from_id, to_id, **options)


def put_object(id_, blob, **options):
    return ObjectWrite(ObjectAction.PUT, id_, 1, to_values({"blob": blob}), **options)


def single_read(database, fetches, owners=None):
    return database.run(
        Purpose.SINGLE_READ, lambda db: perform(db, read_at_once(db.dialect, fetches, owners))
    )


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
        assert single_read(database, fetches) == snapshots


def test_a_single_read_reads_small_objects_and_leaves_the_rest_to_a_transaction(database):
    small, expiring, absent, a_list = single_read(
        database, [*(Fetch(object_key(id_)) for id_ in (1, 2, 4)), Fetch(list_key(1, 1), prefix=5)]
    )
    assert unpack_fields(small.stored_object.fields) == {"blob": b"\xff\0"}
    assert (small.stored_object.expires_at, expiring.stored_object.expires_at) == (None, NEVER)
    assert (absent.stored_object, a_list.count) == (None, 1)

    assert single_read(database, [Fetch(object_key(3))]) == [None]
    [large] = transact(database, [Fetch(object_key(3))])
    assert unpack_fields(large.stored_object.fields) == {"blob": bytes(10_000)}


def test_short_lists_counts_and_objects_are_one_statement_and_all_else_is_another(database):
    usual = [Fetch(list_key(1, from_id), prefix=32) for from_id in range(7)]
    usual += [Fetch(object_key(1)), Fetch(list_key(1, 8))]
    others = [Fetch(list_key(1, 8), prefix=200), Fetch(list_key(1, 8), to_ids=[5, -1, 5])]
    others += [Fetch(list_key(1, 8), page=PageFetch(order, 2, offset=1)) for order in Order]
    single_read(database, usual[:1])
    for fetches, statements in ((usual, 1), (others, 1), (usual + others, 2)):
        before = database.statements
        *_, lookup, newest, oldest, by_rank = single_read(database, fetches)
        assert database.statements - before == statements or database.url.drivername == "sqlite"
    assert packed.ids(lookup.found) == [5]
    assert [packed.ids(each.page) for each in (newest, oldest, by_rank)] == [[148, 147], [1, 2], [148, 147]]


def test_the_first_few_edges_of_long_lists_are_one_statement(database):
    fetches = [Fetch(list_key(1, from_id), prefix=from_id - 4) for from_id in (5, 6, 7, 8)]
    single_read(database, fetches)
    before = database.statements
    snapshots = single_read(database, fetches)
    if database.url.drivername != "sqlite" and can_join_newest_edges(database.dialect()):
        assert database.statements - before == 1
    newest = [[7], [12, 11], [39, 38, 37], [149, 148, 147, 146]]
    assert [packed.ids(each.prefix) for each in snapshots] == newest


def test_the_first_few_edges_keep_their_large_data(database):
    database.write(partial(in_transaction, writes=[put(8, 500, time=500, data=bytes(10_000))]))
    fetches = [Fetch(list_key(1, 8), prefix=2)]
    assert single_read(database, fetches) in ([None], transact(database, fetches))


def test_a_single_read_checks_the_fence(database):
    [refused] = single_read(database, [Fetch(list_key(1, 1), prefix=5)], {slot_of(1): FenceOwner(0, 1)})
    assert isinstance(refused, Fenced)


def test_a_single_read_sees_one_moment_while_its_list_is_written(database):
    def write():
        for to_id in range(150):
            database.write(partial(in_transaction, writes=[put(100, to_id)]))

    counts = set()
    with ThreadPoolExecutor() as threads:
        writing = threads.submit(write)
        while not writing.done():
            [seen] = single_read(database, [Fetch(list_key(1, 100), prefix=200)])
            assert seen.count == packed.length(seen.prefix or packed.NO_EDGES) == seen.version == seen.as_of
            counts.add(seen.count)
        writing.result()
    assert len(counts) > 1


def test_a_single_read_is_one_statement_and_sees_only_commits_whatever_the_servers_default(start_mysql):
    mysql = start_mysql()
    mysql.execute("SET GLOBAL TRANSACTION ISOLATION LEVEL READ UNCOMMITTED")
    init_cluster(url := mysql.create_database())
    fetches = [Fetch(list_key(1, 1), prefix=32), Fetch(object_key(1))]

    def questions(db):
        return int(db.exec_driver_sql("SHOW SESSION STATUS LIKE 'Questions'").one()[1])

    def look_before_the_commit(db):
        in_transaction(db, [put(1, 2)])
        return single_read(database, fetches)[0].count

    with Database("db0", url) as database:
        assert database.write(look_before_the_commit) == 0
        before = database.run(Purpose.SINGLE_READ, questions)
        assert single_read(database, fetches)[0].count == 1
        assert database.run(Purpose.SINGLE_READ, questions) - before == 2  # Asking is one too.


def test_the_rows_of_many_lists_are_converted_in_turns_and_only_a_long_list_needs_a_thread(database):
    def breaks(fetches):
        """What the script yields in place of statements."""
        found = []

        def watched(dialect):
            steps, results = read_at_once(dialect, fetches, None), None
            try:
                while True:
                    found.append(step := steps.send(results))
                    results = yield step
            except StopIteration as done:
                return done.value

        snapshots = database.run(Purpose.SINGLE_READ, lambda db: perform(db, watched(db.dialect)))
        assert [packed.length(each.page) for each in snapshots] == [each.page.limit for each in fetches]
        return {step for step in found if step is PAUSE or step is LONG_WORK}

    pages = [Fetch(list_key(1, 8), page=PageFetch(Order.OLDEST_FIRST, 100 + more)) for more in range(20)]
    assert breaks(pages[:2]) == set()
    assert breaks(pages) == {PAUSE}
    database.write(partial(in_transaction, writes=[put(20, to_id) for to_id in range(1100)]))
    assert breaks([Fetch(list_key(1, 20), page=PageFetch(Order.NEWEST_FIRST, 1100))]) == {LONG_WORK}
