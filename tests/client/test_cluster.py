"""Both clients against two real shards of two nodes each."""

import pytest

import tao
from tao import Conflict, EdgeAction, EdgeWrite, ErrorCode, Order
from tao.model.slots import slot_of
from tests.support.cluster import Cluster

IN_S0, IN_S1 = -1, 1


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    url = f"sqlite:///{tmp_path_factory.mktemp('cluster') / 'tao.db'}"
    with Cluster(url, shards=2, nodes=2, lease_s=30) as started:
        yield started


@pytest.fixture
def client(cluster, connect):
    return connect(cluster.nodes[0])


def to_ids(edges):
    return [edge.to_id for edge in edges]


@pytest.mark.parametrize("strong", [False, True], ids=["as basic calls", "as queries"])
def test_the_basic_reads(client, assoc_type, strong):
    key, level = (assoc_type, IN_S1), {"strong": strong}
    edge = client.put_assoc(*key, 1, b"\xff", time=10, rank=5)
    client.put_assoc(*key, 2, time=20, rank=9)
    client.add_assoc(*key, 3, "é")
    client.add_assoc(assoc_type, IN_S0, 1)

    assert [client.is_assoc(*key, to_id, **level) for to_id in (1, 4)] == [True, False]
    assert [client.get_assoc(*key, to_id, **level) for to_id in (1, 4)] == [edge.id, 0]
    assert [client.get_assoc_data(*key, to_id, **level) for to_id in (1, 3, 4)] == [b"\xff", b"\xc3\xa9", b""]
    assert client.list_assoc(*key, 1, 5, **level) == [2, 1]
    assert client.list_assoc_by_rank(*key, 1, 0, 5, **level) == [2, 1]
    assert client.get_assoc_time_range(*key, 19, 10, 5, **level) == [1]
    assert client.filter_assoc(*key, [1, 3, 4], **level) == {1, 3}
    assert client.get_assoc_count(*key, **level) == 3
    counts = client.multi_get_count(assoc_type, [IN_S1, 5, IN_S0, IN_S1], **level)
    assert [(each.from_id, each.count) for each in counts] == [(IN_S1, 3), (5, 0), (IN_S0, 1), (IN_S1, 3)]


def test_batches_and_pages_across_shards(client, assoc_type):
    writes = [EdgeWrite(EdgeAction.PUT, assoc_type, IN_S0, to_id, rank=to_id % 3) for to_id in range(9)]
    writes += [EdgeWrite(EdgeAction.PUT, assoc_type, IN_S1, to_id) for to_id in range(0, 14, 2)]
    reply = client.write_batch([EdgeWrite(EdgeAction.REMOVE, assoc_type, 5, 5, if_version=9), *writes])
    assert [result.error and result.error.code for result in reply.edges] == [ErrorCode.CONFLICT] + [
        None
    ] * 16

    def walk(**options):
        return to_ids(client.iter_assocs(assoc_type, IN_S0, page_size=2, **options))

    assert walk() == walk(order=Order.OLDEST_FIRST)[::-1] == list(range(9))[::-1]
    assert walk(order=Order.BY_RANK, min_rank=1) == [8, 5, 2, 7, 4, 1]
    assert list(client.intersect(assoc_type, IN_S0, assoc_type, IN_S1, page_size=2)) == [8, 6, 4, 2, 0]
    assert to_ids(client.scan_assocs(assoc_type, page_size=4)) == to_ids(writes)
    count, page = client.read_batch(
        [tao.CountQuery(assoc_type, IN_S0), tao.PageQuery(assoc_type, IN_S1, 2, ids_only=True)]
    ).results
    assert (count.count, page.to_ids) == (9, [12, 10])


def test_objects_across_shards(client, assoc_type):
    fields = {"text": "é", "blob": b"\xff", "flag": True, "real": 0.5, "n": 1}
    ids = [client.add_object(assoc_type, fields, near_id=near) for near in (IN_S0, IN_S1)]
    assert [slot_of(id_) for id_ in ids] == [slot_of(IN_S0), slot_of(IN_S1)]
    assert client.increment(ids[1], "n", 2) == 3
    first, absent, second = client.get_objects([ids[0], assoc_type, ids[1]])
    assert (first.fields, absent, second.fields) == (fields, None, fields | {"n": 3})
    assert list(client.scan_objects(assoc_type, page_size=1)) == [first, second]

    assert client.delete_object(first.id, if_version=first.version)
    client.put_object(first.id, assoc_type, {}, if_version=0)
    with pytest.raises(Conflict):  # Its old version has not come round again.
        client.update_object(first.id, {"n": 2}, if_version=first.version)


def test_a_client_that_spreads_its_reads_still_sees_its_writes(cluster, connect, assoc_type):
    client = connect(cluster.nodes[0], spread_reads=True)
    for count in range(1, 21):
        client.add_assoc(assoc_type, IN_S1, count)
        assert client.get_assoc_count(assoc_type, IN_S1) == count


def test_a_client_goes_straight_to_the_shard(cluster, client, assoc_type):
    def misses():
        return sum(node.counters()["cache_misses"] for node in cluster.nodes)

    client.get_assoc_count(assoc_type, IN_S1)
    before = misses()
    for _ in range(10):  # On the seed, which is of the other shard, each would be a miss.
        client.get_assoc_count(assoc_type, IN_S1)
    assert misses() == before
