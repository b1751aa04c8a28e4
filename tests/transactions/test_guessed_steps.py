"""A transaction's steps skip their reads when the leader knows the rows, and check what they assumed."""

import asyncio
from contextlib import closing
from itertools import count
from types import SimpleNamespace

import pytest

from tao import AsyncClient, Conflict, EdgeAction, EdgeWrite, ObjectAction, ObjectWrite, Unavailable
from tao.catalog.setup import init_cluster
from tao.model.values import pack_fields
from tao.routing.actions import FINISH, PREPARE
from tests.support.lab import until
from tests.support.layouts import add_second_database, declare, ids_in_quarters
from tests.support.rows import Rows, connect
from tests.transactions.conftest import FOLLOWED_BY, FOLLOWS, LIKES
from tests.transactions.helping import Interruption, increment, put, put_object

# These are in different databases. The second's part is made the larger, so the first's is prepared.
PREPARED, *_, DECIDING = ids_in_quarters(6)
UNUSED = 9


@pytest.fixture
def databases(mysql_host, mysql_url):
    init_cluster(mysql_url)
    add_second_database(mysql_url, second := mysql_host.create_database())
    declare(mysql_url, inverses=[(FOLLOWS, FOLLOWED_BY)])
    with closing(Rows(mysql_url)) as first_rows, closing(Rows(second)) as second_rows:
        yield first_rows, second_rows
    mysql_host.drop_database(second)


@pytest.fixture
def start(databases, lab, mysql_url):
    """Starts a leader that has cached both ids' objects and lists. The first id likes 1 and 2."""

    async def start():
        node = await lab.node(db=mysql_url)
        graph, committers = node.client, [store.committer for store in node.term.stores.values()]
        edges = [put(LIKES, PREPARED, 1), put(LIKES, PREPARED, 2), put(LIKES, DECIDING, 1)]
        await graph.write_batch(edges, [put_object(PREPARED, n=1)])
        for id_ in (PREPARED, DECIDING):
            await graph.get_object(id_)
            for assoc_type in (LIKES, FOLLOWS, FOLLOWED_BY, UNUSED):
                await graph.list_assoc(assoc_type, id_, 0, 100)
        assert all(rows("SELECT 1 FROM tao_edge") for rows in databases)

        def commit(*writes, client=graph):
            edges = [each for each in writes if isinstance(each, EdgeWrite)]
            padding = [put(LIKES, DECIDING, to_id) for to_id in range(len(writes) + 2)]
            objects = [each for each in writes if isinstance(each, ObjectWrite)]
            return client.write_batch(edges + padding, objects, atomic=True)

        def reads():
            return sum(each.commits - each.commits_without_read for each in committers)

        async def skips_its_reads():
            before = reads()
            await commit(put_object(PREPARED, n=1))
            return reads() == before

        await until(skips_its_reads, "the leader to know both databases' clocks")
        return SimpleNamespace(node=node, graph=graph, commit=commit, reads=reads, sql=databases[0])

    return start


def check(action, to_id, version):
    return EdgeWrite(action, LIKES, PREPARED, to_id, if_version=version)


async def test_no_step_reads_rows_that_are_cached(start):
    cluster = await start()
    graph, increments = cluster.graph, count(2)

    async def reads_nothing():
        """A guess is also wrong if this machine stalls, so this is tried until it holds."""
        edge, before = await graph.get_edge(LIKES, PREPARED, 1), cluster.reads()
        await cluster.commit(
            check(EdgeAction.CHECK, 1, edge.version),
            check(EdgeAction.CHECK, 9, 0),
            EdgeWrite(EdgeAction.CHECK_LIST, UNUSED, PREPARED, 0, if_version=0),
            ObjectWrite(ObjectAction.CHECK, DECIDING, if_version=0),
            put(LIKES, PREPARED, 2, data=b"\xff'"),
            put(FOLLOWS, PREPARED, DECIDING),
            increment(PREPARED),
        )
        assert (await graph.get_object(PREPARED, strong=True)).fields == {"n": next(increments)}
        await cluster.commit(EdgeWrite(EdgeAction.REMOVE, FOLLOWED_BY, DECIDING, PREPARED))
        await cluster.commit(put(FOLLOWS, DECIDING, PREPARED), put(LIKES, PREPARED, 3))
        return cluster.reads() == before

    await until(reads_nothing, "every step to skip its read")
    assert await graph.list_assoc(LIKES, PREPARED, 0, 10, strong=True) == [3, 2, 1]
    assert await graph.list_assoc(FOLLOWED_BY, PREPARED, 0, 10, strong=True) == [DECIDING]
    assert await graph.get_assoc_count(FOLLOWS, PREPARED, strong=True) == 0
    assert cluster.sql("SELECT * FROM tao_outbox") == []


CONFLICTS = {
    "edge changed": ("UPDATE tao_edge SET version = 99", check(EdgeAction.CHECK, 1, 1)),
    "edge removed": ("DELETE FROM tao_edge WHERE to_id = 1", check(EdgeAction.CHECK, 1, 1)),
    "edge added": ("UPDATE tao_edge SET to_id = 9 WHERE to_id = 2", check(EdgeAction.PUT, 9, 0)),
    "list changed": ("UPDATE tao_list SET version = 99", check(EdgeAction.CHECK_LIST, 0, 2)),
    "list added": (
        f"UPDATE tao_list SET assoc_type = {FOLLOWS}",
        EdgeWrite(EdgeAction.CHECK_LIST, FOLLOWS, PREPARED, 0, if_version=0),
    ),
    "object removed": (
        "DELETE FROM tao_object",
        ObjectWrite(ObjectAction.CHECK, PREPARED, if_exists=True),
    ),
}


@pytest.mark.parametrize("is_edited", [False, True])
@pytest.mark.parametrize(("edit", "write"), CONFLICTS.values(), ids=CONFLICTS)
async def test_a_condition_is_decided_by_the_stored_row(start, edit, write, is_edited):
    cluster = await start()
    if not is_edited:
        assert (await cluster.commit(write)).edges[-1].applied
        return
    assert cluster.sql(edit)
    with pytest.raises(Conflict):
        await cluster.commit(write)


async def test_an_intent_is_made_from_the_stored_rows(start):
    cluster = await start()
    cluster.sql(f"UPDATE tao_object SET data = X'{pack_fields({'n': 40}).hex()}'")
    await cluster.commit(increment(PREPARED))
    assert (await cluster.graph.get_object(PREPARED, strong=True)).fields == {"n": 41}
    cluster.sql("UPDATE tao_list SET last_time = 1 << 60")
    await cluster.commit(put(LIKES, PREPARED, 3))
    assert cluster.sql("SELECT time_ms FROM tao_edge WHERE to_id = 3") == [(1 << 60,)]


async def test_an_intent_is_applied_to_the_stored_rows(start):
    cluster = await start()
    finish = Interruption(cluster.node, FINISH)
    committing = await finish.reached(cluster.commit(put(LIKES, PREPARED, 3)))
    cluster.sql("UPDATE tao_edge SET to_id = 3 WHERE to_id = 2")
    finish.go_on()
    await committing
    assert cluster.sql("SELECT edge_count FROM tao_list") == [(2,)]
    assert cluster.sql("SELECT to_id FROM tao_edge ORDER BY to_id") == [(1,), (3,)]


async def test_a_later_edge_of_the_same_list_does_not_make_the_last_step_read(start):
    cluster = await start()

    async def reads_nothing():
        finish, before = Interruption(cluster.node, FINISH), cluster.reads()
        committing = await finish.reached(cluster.commit(put(LIKES, PREPARED, 1)))
        await cluster.graph.add_assoc(LIKES, PREPARED, 2)
        finish.go_on()
        await committing
        return cluster.reads() == before

    await until(reads_nothing, "every step to skip its read")
    [(latest,)] = cluster.sql("SELECT MAX(time_ms) FROM tao_edge")
    assert cluster.sql("SELECT last_time FROM tao_list") >= [(latest,)]


async def test_an_edge_that_is_written_and_then_prepared_in_one_batch_gets_its_lists_time(start):
    cluster = await start()
    prepare = Interruption(cluster.node, PREPARE)
    committing = await prepare.reached(cluster.commit(put(LIKES, PREPARED, 1)))
    cluster.sql("UPDATE tao_list SET last_time = 1 << 60")
    # The step reaches the leader's queue in the next turn of the loop, just behind this write.
    ranking = EdgeWrite(EdgeAction.SET_RANK, LIKES, PREPARED, 1, rank=5)
    asyncio.get_running_loop().call_soon(cluster.node.submit, [ranking])
    prepare.go_on()
    await committing
    assert cluster.sql("SELECT time_ms, edge_rank FROM tao_edge WHERE to_id = 1") == [(1 << 60, 5)]


async def test_no_row_is_prepared_while_somebody_else_holds_it(start, mysql_url):
    cluster = await start()
    with connect(mysql_url) as other:
        other.query("SELECT * FROM tao_edge FOR UPDATE")
        async with AsyncClient(cluster.node.address, discover=False, timeout_s=3) as client:
            with pytest.raises(Unavailable):
                await cluster.commit(put(LIKES, PREPARED, 1), client=client)
    assert await cluster.graph.list_assoc(LIKES, PREPARED, 0, 10, strong=True) == [2, 1]
