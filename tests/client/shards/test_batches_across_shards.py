"""Both clients send each shard its own part of a batch."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

import tao
from tao import EdgeAction, EdgeWrite, ErrorCode, ObjectAction, ObjectWrite
from tao.catalog.setup import init_cluster
from tao.client.methods.splitting import split_writes
from tao.client.requests.routing import KnownNode, NodeChooser
from tao.messages.public import ClusterMap, SlotRange, TypeInfo, WriteRequest
from tao.model.slots import SLOT_COUNT, id_in_slot
from tests.support import NodeProcess, wait_until

NEAR = [id_in_slot(slot, 1) for slot in range(5)]
FAR = [id_in_slot(SLOT_COUNT - 1 - slot, 1) for slot in range(5)]
MIXED = [id_ for pair in zip(NEAR, FAR, strict=True) for id_ in pair]


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    init_cluster(url := f"sqlite:///{tmp_path_factory.mktemp('shards') / 'tao.db'}", 2)
    with ExitStack() as stack:
        settings = {"max_batch": 50, "lease_s": 6}
        started = [stack.enter_context(NodeProcess(url, shard=shard, **settings)) for shard in ("s0", "s1")]
        with tao.Client(started[0].address) as client:
            wait_until(lambda: len(client.cluster_map().nodes) == 2, "both nodes")
        yield started


class Blocking:
    """An AsyncClient whose methods return their results."""

    def __init__(self, *args, **options):
        self._client, self._runner = tao.AsyncClient(*args, **options), asyncio.Runner()

    def __getattr__(self, name):
        return lambda *args, **options: self._runner.run(getattr(self._client, name)(*args, **options))


@pytest.fixture(params=[tao.Client, Blocking], ids=["Client", "AsyncClient"])
def connect(request, nodes):
    with ExitStack() as stack:

        def connect(**options):
            client = request.param(nodes[0].address, **options)
            stack.callback(client.close)
            client.cluster_map()
            return client

        yield connect


def put(assoc_type, from_id, to_id=1, **details):
    return EdgeWrite(EdgeAction.PUT, assoc_type, from_id, to_id, **details)


def test_no_node_passes_anything_on(nodes, connect, assoc_type):
    client = connect(pool_size=1)
    objects = [ObjectWrite(ObjectAction.PUT, id_, 1, tao.to_values({"id": id_})) for id_ in MIXED]
    edges = [put(assoc_type, id_, to_id) for size, id_ in enumerate(MIXED[:6]) for to_id in range(size)]
    written = client.write_batch([*edges, put(assoc_type, FAR[0], if_version=2**40)], objects)
    assert [each.error and each.error.code for each in written.edges] == [None] * 15 + [ErrorCode.CONFLICT]
    assert [each.id for each in written.objects] == MIXED
    for _ in range(2):
        counts = client.multi_get_count(assoc_type, MIXED, ticket=written.ticket)
        assert [each.count for each in counts] == [0, 1, 2, 3, 4, 5, 0, 0, 0, 0]
        assert [each.fields["id"] for each in client.get_objects(MIXED)] == MIXED
        pages = client.read_batch([tao.PageQuery(assoc_type, id_, 9) for id_ in MIXED[:6]]).results
        assert [len(each.edges) for each in pages] == [0, 1, 2, 3, 4, 5]
    assert [node.counters()["reads_passed_on"] for node in nodes] == [0, 0]


def test_a_batch_is_refused_as_a_whole(nodes, connect, assoc_type):
    client = connect()
    with pytest.raises(tao.InvalidArgument, match="there are 60 fromIds"):
        client.multi_get_count(assoc_type, MIXED * 6)
    with pytest.raises(tao.InvalidArgument, match="there are 60 writes"):
        client.write_batch([put(assoc_type, id_) for id_ in MIXED * 6])
    with pytest.raises(tao.InvalidArgument, match=r"edges\[2\]"):
        client.write_batch([put(assoc_type, NEAR[0]), put(assoc_type, FAR[0]), put(assoc_type, FAR[0], "x")])
    with pytest.raises(tao.InvalidArgument, match=r"queries\[2\]"):
        client.read_batch(
            [tao.CountQuery(1, NEAR[0]), tao.CountQuery(1, FAR[0]), tao.CountQuery("x", FAR[0])]
        )
    assert {each.count for each in client.multi_get_count(assoc_type, MIXED)} == {0}


def test_a_frozen_shard_fails_only_its_own_writes(nodes, connect, assoc_type):
    client = connect(timeout_s=1)
    wait_until(lambda: client.multi_get_count(assoc_type, MIXED), "connections", ignoring=tao.Unavailable)
    nodes[1].pause()
    try:
        far, near = client.write_batch([put(assoc_type, FAR[0]), put(assoc_type, NEAR[0])]).edges
    finally:
        nodes[1].resume()
    assert near.applied and far.error.code == ErrorCode.OUTCOME_UNKNOWN


def test_calls_that_wait_for_a_frozen_shard_take_no_connection_from_others(nodes, assoc_type):
    with tao.Client(nodes[0].address, pool_size=1, timeout_s=4) as client, ThreadPoolExecutor(1) as pool:
        client.multi_get_count(assoc_type, MIXED)
        passed_on = nodes[0].counters()["reads_passed_on"]
        nodes[1].pause()
        try:
            stuck = pool.submit(client.multi_get_count, assoc_type, MIXED)
            wait_until(lambda: nodes[0].counters()["reads_passed_on"] > passed_on, "the detour")
            assert len(client.multi_get_count(assoc_type, NEAR)) == len(NEAR) and not stuck.done()
        finally:
            nodes[1].resume()
        assert len(stuck.result()) == len(MIXED)


def parts_of(edges, objects=(), token_limits_types=False, request_id=None, has_plugins=False):
    chooser = NodeChooser(["a:1"], zone=None, discover=True, refresh_s=10)
    slots = [SlotRange(0, 99, "s0"), SlotRange(100, SLOT_COUNT - 1, "s1")]
    chooser.learn(
        ClusterMap(1, slots, [], "", [TypeInfo(5, None, 6)], 100, 2**20, has_plugins), KnownNode("a:1")
    )
    return split_writes(chooser, WriteRequest(edges, list(objects), request_id), token_limits_types)


def test_writes_that_must_stay_together_do():
    apart = [put(1, NEAR[0], 9), put(2, FAR[0], 9)]
    assert parts_of(
        apart, [ObjectWrite(ObjectAction.ADD), ObjectWrite(ObjectAction.ADD, near_id=FAR[1])]
    ) == [
        [0, 2],
        [1, 3],
    ]
    assert parts_of(apart, request_id=b"x") is None and parts_of(apart, token_limits_types=True) is None
    assert parts_of([put(1, NEAR[0], FAR[0]), put(2, FAR[0], NEAR[0])]) is None
    assert parts_of(apart, has_plugins=True) is None
    one_inverse_list = [put(5, NEAR[0], NEAR[1]), put(5, FAR[0], NEAR[1])]
    assert parts_of(one_inverse_list) is None
    assert any({0, 1} <= set(part) for part in parts_of([*one_inverse_list, put(1, NEAR[2]), put(1, FAR[2])]))
