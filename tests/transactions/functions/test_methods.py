"""What `tx` gives and refuses, and how it goes with the clients' options."""

import asyncio
import inspect
import subprocess
import sys

import pytest

import tao
from tao import EdgeAction, EdgeWrite
from tao.catalog.setup import init_cluster
from tao.client.transactions.reads import ReadSet
from tao.model.slots import slot_of
from tests.support import child_env, wait_until
from tests.support.commands import Commands
from tests.transactions.conftest import FOLLOWED_BY, FOLLOWS, LIKES, POST
from tests.transactions.helping import put


def test_it_has_every_method_of_the_client_that_is_about_the_graph():
    missing = {name for name in dir(tao.Client) if name[0] != "_"} - set(dir(tao.Transaction))
    assert missing == {
        "close",
        "cluster_id",
        "cluster_map",
        "hot_keys",
        "node_stats",
        "top",
        "watch",
        "watch_page",
    }
    for name in ("write_batch", "pop_assocs", "clear_assocs"):
        own, clients = (inspect.signature(getattr(each, name)) for each in (tao.Transaction, tao.Client))
        assert own.parameters == clients.parameters


REFUSED = {
    "scan": lambda tx: list(tx.scan_assocs(LIKES)),
    "a scan": lambda tx: tx.scan_objects_page(POST),
    "assoc_types": lambda tx: tx.assoc_types(1),
    "purge": lambda tx: tx.purge(1),
    "invalid": lambda tx: tx.invalid(LIKES, 1),
    "request_id": lambda tx: tx.add_assoc(LIKES, 1, 2, request_id="once"),
    "no request_id": lambda tx: tx.pop_assocs(LIKES, 1, request_id="once"),
    "nested": lambda tx: tx.transaction(print),
    "ticket": lambda tx: tx.ticket(),
    "to_id|toId": lambda tx: tx.add_assoc(LIKES, 1, "2"),
    "to_ids|toIds": lambda tx: tx.is_assoc(LIKES, 1, [2]),
    "cursor": lambda tx: tx.combine_page([(LIKES, 1)], cursor=b"x"),
    "negative": lambda tx: tx.delete_assoc(LIKES, 1, 2, if_version=-1),
    "max_edge_data": lambda tx: tx.add_assoc(LIKES, 1, 2, bytes(10**5)),
    "SET_RANK needs": lambda tx: tx.write_batch([EdgeWrite(EdgeAction.SET_RANK, LIKES, 1, 2)]),
    "generator": lambda tx: tx.iter_assocs(LIKES, 1),
}


@pytest.mark.parametrize("reason", REFUSED)
def test_a_refusal_names_its_cause_and_writes_nothing(graph, ids, reason):
    def function(tx):
        tx.add_assoc(LIKES, ids[0], 1)
        return REFUSED[reason](tx)

    with pytest.raises(tao.InvalidArgument, match=reason):
        graph.transaction(function)
    assert not graph.is_assoc(LIKES, ids[0], 1, strong=True)


def test_the_wrong_kind_of_function_is_refused(cluster, graph):
    async def awaiting(tx):
        pass

    async def with_a_plain_one():
        async with tao.AsyncClient(cluster.address) as client:
            await client.transaction(lambda tx: None)

    with pytest.raises(tao.InvalidArgument, match="use AsyncClient"):
        graph.transaction(awaiting)
    with pytest.raises(tao.InvalidArgument, match="async def"):
        asyncio.run(with_a_plain_one())
    with pytest.raises(tao.InvalidArgument, match="takes a function, not int"):
        graph.transaction(5)


def test_tx_cannot_be_used_afterwards(graph):
    tx = graph.transaction(lambda tx: tx)
    for call in (lambda: tx.add_assoc(LIKES, 1, 2), lambda: tx.get_objects([])):
        with pytest.raises(RuntimeError, match="is over"):
            call()


def test_a_failed_atomic_batch_leaves_the_rest_of_the_transaction(graph, ids):
    def function(tx):
        with pytest.raises(tao.Conflict) as raised:
            tx.write_batch([put(FOLLOWS, ids[0], ids[1]), put(LIKES, ids[0], 1, if_exists=True)], atomic=True)
        assert raised.value.write_index == 1 and tx.get_assoc_count(FOLLOWED_BY, ids[1]) == 0
        tx.write_batch([put(LIKES, ids[0], 2), put(LIKES, ids[0], 1, if_exists=True)])

    graph.transaction(function)
    assert graph.list_assoc(LIKES, ids[0], 0, 9) == [2] and not graph.is_assoc(FOLLOWS, ids[0], ids[1])


def test_changing_a_result_does_not_change_what_the_transaction_sees(graph, ids):
    graph.add_assoc(LIKES, ids[0], 1, "kept")

    def function(tx):
        tx.page_assocs(LIKES, ids[0]).items[0].data = tx.get_edge(LIKES, ids[0], 1).data = b"changed"
        tx.list_assoc(LIKES, ids[0], 0, 9).clear()
        return tx.get_assoc_data(LIKES, ids[0], 1), tx.list_assoc(LIKES, ids[0], 0, 9)

    assert graph.transaction(function) == (b"kept", [1])


def test_a_nodes_cursor_and_a_transactions_are_the_same(graph, ids):
    graph.write_batch([put(LIKES, ids[0], to_id, time=1) for to_id in range(4)])
    reads = [lambda it, order=order: it.page_assocs(LIKES, ids[0], 2, order=order) for order in tao.Order]
    reads += [lambda it: it.combine_page([(LIKES, ids[0])], limit=2)]
    reads += [lambda it: it.intersect_page(LIKES, ids[0], LIKES, ids[0], 2)]

    def function(tx):
        tx.put_assoc(LIKES, ids[0], 9, hidden=True)
        return [read(tx) for read in reads]

    assert graph.transaction(function) == [read(graph) for read in reads]


@pytest.mark.parametrize("unsigned", [False, True])
def test_results_are_filled_in_by_the_commit(cluster, ids, unsigned):
    id_ = (2**64 if unsigned else 0) - ids[0]

    def function(tx):
        near = tx.add_object(POST, near_id=id_)
        batch = tx.write_batch([put(FOLLOWS, near, id_)])
        assert tx.list_assoc(FOLLOWED_BY, id_, 0, 9) == [near] and tx.list_assoc(FOLLOWS, near, 0, 9) == [id_]
        return near, batch, tx.put_object(id_, POST, {})

    with tao.Client(cluster.address, unsigned_ids=unsigned, discover=False) as graph:
        near, batch, saved = graph.transaction(function)
        edge = graph.get_edge(FOLLOWS, near, id_, ticket=batch.ticket)
        assert batch.ticket != tao.merge_tickets()
        assert batch.edges == [tao.WriteResult(True, edge.id, edge.version, created=True)]
        assert saved == tao.WriteResult(True, id_, graph.get_object(id_).version, created=True)
        assert near > 0 and slot_of(near) == slot_of(id_) and graph.get_object(near)


def test_the_local_cache_is_passed_by_and_forgets_what_is_committed(cluster, other, ids):
    with tao.Client(cluster.address, local_cache_s=600) as graph:

        def is_kept():
            graph._local._watched.clear()  # Or it would ask whether the list is hot only once in its life.
            counts = [graph.get_assoc_count(LIKES, ids[0]) for _ in range(2)]
            graph.multi_get_count(LIKES, [ids[0]] * 5000)
            return counts and graph._local._kept

        wait_until(is_kept, "the list to be hot")
        other.add_assoc(LIKES, ids[0], 1)
        assert graph.get_assoc_count(LIKES, ids[0]) == 0
        graph.transaction(lambda tx: tx.add_assoc(LIKES, ids[0], 10 + tx.get_assoc_count(LIKES, ids[0])))
        assert graph.get_assoc_count(LIKES, ids[0]) == 2 and graph.is_assoc(LIKES, ids[0], 11)


def test_a_node_that_gives_no_versions_is_refused():
    with pytest.raises(tao.Unavailable, match="too old"):
        ReadSet().record(tao.Query(count=tao.CountQuery(LIKES, 1)), tao.QueryResult(count=0))


FORKING = """
import os, sys, tao

graph, owner = tao.Client(sys.argv[1], timeout_s=60), int(sys.argv[2])
graph.transaction(lambda tx: tx.add_assoc(4, owner, tx.add_object(11)))
child = os.fork()
for _ in range(3):
    graph.transaction(lambda tx: tx.add_assoc(4, owner, tx.add_object(11), str(tx.get_assoc_count(4, owner))))
if child:
    sys.exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
"""


def test_a_forked_child_mints_its_own_ids(cluster, graph, ids):
    command = [sys.executable, "-c", FORKING, cluster.address, str(ids[0])]
    subprocess.run(command, env=child_env(), check=True, timeout=120)
    edges = graph.iter_assocs(LIKES, ids[0], order=tao.Order.OLDEST_FIRST, strong=True)
    assert b"".join([each.data for each in edges]) == b"123456"


def test_tokens_limit_a_transaction_as_they_do_the_client(sqlite_url, start_node):
    init_cluster(sqlite_url)
    admin = Commands("--db", sqlite_url)
    admin("namespace set red --types 100-199")
    tokens = [admin(f"token create {each} --namespace red") for each in ("writer", "reader --read-only")]
    node = start_node(sqlite_url, leader=False)

    def write(tx):
        tx.add_assoc(100, 1, tx.add_object(101, {"n": tx.get_assoc_count(100, 1)}))
        return read(tx)

    def read(tx):
        return [each.fields["n"] for each in tx.get_objects(tx.list_assoc(100, 1, 0, 9))]

    writer, reader = (tao.Client(node.address, token=token, timeout_s=30) for token in tokens)
    with writer, reader:
        assert writer.transaction(write) == reader.transaction(read) == [0]
        with pytest.raises(tao.Denied, match="read-only"):
            reader.transaction(write)
        with pytest.raises(tao.Denied, match="outside namespace red"):
            writer.transaction(lambda tx: (write(tx), tx.add_assoc(200, 1, 2)))
        assert writer.transaction(read) == [0]
