"""Pops, clearing and purging, on a cluster of two shards."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from time import monotonic

import pytest

import tao
from follower.writes.pops import PendingPop
from tao import EdgeAction, EdgeWrite
from tao.admin.tokens import create_token
from tao.concurrency.background import result_of
from tao.messages.public import PopRequest
from tests.support import raw, wait_until
from tests.support.cluster import Cluster
from tests.support.commands import Commands
from tests.support.rows import Rows

FOLLOWS, FOLLOWED_BY = 1, 2


@pytest.fixture(scope="module", params=["sqlite", pytest.param("mysql", marks=pytest.mark.mysql)])
def cluster(request, tmp_path_factory):
    url = f"sqlite:///{tmp_path_factory.mktemp('removals')}/tao.db"
    if request.param == "mysql":
        url = request.getfixturevalue("mysql_host").create_database()
    with Cluster(url, shards=2, nodes=1, lease_s=30, request_timeout_s=10, allow_anonymous=True) as started:
        started.add_nodes("s0")
        Commands("--db", url)(f"type set {FOLLOWS} --inverse {FOLLOWED_BY}")
        started.settle()
        yield started


@pytest.fixture
def clients(cluster):
    """One for each node, which it keeps to."""
    with ExitStack() as stack:
        yield [
            stack.enter_context(tao.Client(node.address, discover=False, timeout_s=30))
            for node in cluster.nodes
        ]


def fill(client, assoc_type, from_id, to_ids, **options):
    reply = client.write_batch(
        [EdgeWrite(EdgeAction.PUT, assoc_type, from_id, each, **options) for each in to_ids]
    )
    assert all(result.applied for result in reply.edges)


@pytest.mark.parametrize("assoc_type", [7, FOLLOWED_BY])
def test_no_two_callers_pop_one_edge(clients, assoc_type):
    fill(clients[0], assoc_type, 0, range(1000, 1300))

    def drain(number):
        taken = []
        while edges := clients[number % 3].pop_assocs(assoc_type, 0, 1 + number, newest=number == 4):
            taken += [edge.to_id for edge in edges]
        return taken

    with ThreadPoolExecutor(6) as pool:
        assert sorted(to_id for taken in pool.map(drain, range(6)) for to_id in taken) == list(
            range(1000, 1300)
        )
    assert not any(each.count for each in clients[0].multi_get_count(FOLLOWS, range(1000, 1300), strong=True))


def test_a_node_that_forwards_a_pop_then_shows_it(cluster, assoc_type):
    with cluster.followers()[0].thrift() as stock:
        for to_id in range(20):
            stock.addAssoc(assoc_type, 0, to_id, "")
            assert stock.listAssoc(assoc_type, 0, 0, 9) == [to_id]
            assert len(stock.popAssocs(raw.idl().PopRequest(assoc_type, 0)).edges) == 1
            assert stock.listAssoc(assoc_type, 0, 0, 9) == []


async def test_a_pop_that_is_out_of_time_fails_no_later_one(lab):
    node = await lab.node()
    await node.client.add_assoc(7, 1, 5)
    late, timely = PendingPop(PopRequest(7, 1)), PendingPop(PopRequest(7, 1))
    late.deadline, timely.deadline = monotonic(), monotonic() + 30
    await result_of(node.follower.handlers.writes.apply([late, timely]))
    assert isinstance(late.error, tao.Unavailable) and [edge.to_id for edge in timely.edges()] == [5]


def test_a_pop_of_large_data_ends_early_and_loses_nothing(clients, assoc_type):
    fill(clients[0], assoc_type, 0, range(150), data=b"x" * 60_000)
    first = clients[2].pop_assocs(assoc_type, 0, 1000)
    assert 0 < len(first) < 150 and first[0].data == b"x" * 60_000
    assert clients[0].get_assoc_count(assoc_type, 0) == 150 - len(first)


def test_each_step_of_a_purge_leaves_counts_and_inverses_right(cluster, clients, assoc_type):
    client, id_ = clients[1], clients[1].add_object(1, {"name": "Ada"})
    fill(client, FOLLOWS, id_, range(500))
    fill(client, FOLLOWED_BY, id_, range(100))
    fill(client, assoc_type, id_, range(450), hidden=True)
    fill(client, assoc_type, 5, [id_])
    assert client.assoc_types(id_) == [FOLLOWS, FOLLOWED_BY, assoc_type]
    with cluster.nodes[2].thrift() as stock, closing(Rows(cluster.url)) as rows:
        assert stock.purge(raw.idl().PurgeRequest(id_, 420)).removed == 420
        mirrored = sum(each.count for each in client.multi_get_count(FOLLOWED_BY, range(500), strong=True))
        assert client.get_assoc_count(FOLLOWS, id_, strong=True) == mirrored == 80
        assert client.get_object(id_, strong=True) is not None
        assert [client.purge(id_), client.purge(id_)] == [630, 0]
        assert client.get_object(id_) is None and client.assoc_types(id_) == []
        left = rows("SELECT assoc_type, from_id FROM tao_edge WHERE :id IN (from_id, to_id)", id=id_)
    assert left == [(assoc_type, 5)]


def test_a_clear_finishes_when_repeated_after_a_crash(db_url):
    with Cluster(db_url, nodes=1, lease_s=1) as cluster, closing(Rows(db_url)) as rows:
        client, (node,) = cluster.client(), cluster.nodes
        fill(client, 7, 1, range(6000))
        with ThreadPoolExecutor(1) as pool:
            clearing = pool.submit(tao.Client(node.address, timeout_s=2).clear_assocs, 7, 1)
            wait_until(lambda: rows("SELECT edge_count FROM tao_list") < [(6000,)], "the first removals")
            node.kill()
            clearing.exception()
        node.start(leader=True)
        [(left,)] = rows("SELECT count(*) FROM tao_edge")
        assert client.get_assoc_count(7, 1) == left == client.clear_assocs(7, 1)
        assert client.get_assoc_count(7, 1) == 0


def test_a_token_keeps_to_its_types_and_its_rate(cluster, clients, assoc_type):
    fill(clients[0], assoc_type, 0, range(50))
    _, secret = create_token(cluster.catalog, f"slow{assoc_type}", types=[assoc_type], rate_per_s=2)
    cluster.settle()
    types = raw.idl()
    with cluster.nodes[0].thrift() as stock:
        stock.authenticate(types.AuthenticateRequest(secret))
        with pytest.raises(types.TaoError, match="no access"):
            stock.purge(types.PurgeRequest(0))
        assert stock.clearAssocs(types.ClearRequest(assoc_type, 0)).removed == 2
        wait_until(lambda: stock.popAssocs(types.PopRequest(assoc_type, 0, 40)), ignoring=types.TaoError)
        with pytest.raises(types.TaoError, match="over its rate"):
            stock.getAssocs(types.GetAssocsRequest(assoc_type, 0, [1]))
