"""Every call's line in the slow log says what the call was about."""

from itertools import count

import pytest

import tao
from follower.activity.slow_log import describe_call
from follower.api.calls import CALLS
from tao.catalog.setup import init_cluster
from tao.messages import peer
from tao.messages import public as m
from tao.model.keys import list_key, object_key
from tao.model.limits import Limits
from tao.model.resending import RemoteClock
from tao.model.slots import id_in_slot
from tao.routing.operations import pack_run
from tao.wire.replies import METHODS
from tests.follower.access.examples import arguments
from tests.support.lab import operations_of, until

TYPE, ID = 71, 72
LIST = {"assoc_type": TYPE, "from_id": ID}
ENVELOPE, SPAN = peer.Envelope(1, 1, 1), peer.SlotSpan(5, 9)
PUT = m.EdgeWrite(m.EdgeAction.PUT, TYPE, ID, 1, b"private")
FETCH = peer.Fetch(list_key(TYPE, ID))

# A new call must name LIST, or be entered in one of these two with what it names instead.
ABOUT_NO_KEY = {
    "authenticate",
    "setConnectionOptions",
    "getClusterMap",
    "getNodeStats",
    "getHotKeys",
    "getTop",
}
ABOUT_NO_KEY |= {"peerHello", "peerClock", "peerPull", "peerFeedPull", "peerFeedRead"}
NAMES_INSTEAD = {
    "popAssocs": {"assoc_type": TYPE, "from_id": -ID - 1},
    "clearAssocs": {"assoc_type": TYPE, "from_id": -ID - 1},
    "purge": {"object_id": -ID - 1},
    "findObject": {"object_type": TYPE, "field": "name"},
    "getAssocTypes": {"from_id": ID},
    "scanAssocs": {"assoc_type": TYPE, "scan_type": TYPE},
    "scanObjects": {"scan_type": TYPE},
    "watchChanges": {"assoc_type": TYPE},
    "peerScan": {"scan_type": TYPE, "slots": "5-9"},
    "peerTypes": {"from_id": ID, "slots": "5-9"},
    "peerSequences": {"slots": "5-9"},
}


def packed_write():
    clock, runs = RemoteClock(), []
    clock.note(0, 0)
    pack_run(operations_of([PUT], Limits()), 0, clock, runs)
    return runs


# For calls whose required fields alone name nothing.
REQUESTS = {
    "getAssocTypes": m.AssocTypesRequest(ID),
    "peerFetch": peer.FetchRequest(ENVELOPE, [FETCH]),
    "peerRead": peer.PartRequest(bytes(8) + TYPE.to_bytes(8) + ID.to_bytes(8) + bytes(16), b""),
    "peerWrite": peer.OperationsRequest(ENVELOPE, packed_write()),
    "peerScan": peer.SlotScanRequest(ENVELOPE, False, TYPE, SPAN, 1),
    "peerTypes": peer.SlotTypesRequest(ENVELOPE, SPAN, ID),
    "peerSequences": peer.SequencesRequest(ENVELOPE, SPAN),
    "peerWarm": peer.WarmRequest([peer.CachedEntry(FETCH, peer.Snapshot(1, 1))]),
    "peerForget": peer.ForgetRequest([FETCH.key]),
    "peerSample": peer.SampleRequest(1, [FETCH.key]),
    **dict.fromkeys(
        ("peerCommit", "peerCommitAtomic", "peerCommitConfined", "peerMatch"),
        peer.CommitRequest(ENVELOPE, [PUT], []),
    ),
}


def described(name, *args, missed=()):
    return describe_call(name, METHODS[name].args(*args), missed)


@pytest.mark.parametrize("name", sorted(CALLS.keys() - ABOUT_NO_KEY))
def test_each_call_of_the_table_names_its_list_or_object(name):
    fields = described(name, *([REQUESTS[name]] if name in REQUESTS else arguments(name, TYPE, ID)))
    assert fields.items() >= NAMES_INSTEAD.get(name, LIST).items()
    assert "private" not in str(fields)


QUERIES = {
    "count": (m.CountQuery(TYPE, ID), LIST),
    "lookup": (m.LookupQuery(TYPE, ID, [1]), LIST),
    "page": (m.PageQuery(TYPE, ID, 50, offset=9), LIST | {"offset": 9, "limit": 50}),
    "graph_object": (m.ObjectQuery(ID), {"object_id": ID}),
    "intersect": (m.IntersectQuery(TYPE, ID, 3, 4, 10), LIST | {"others": "3:4"}),
    "combine": (m.CombineQuery([], [m.ListId(TYPE, ID)], [m.ListId(3, 4)], 10), LIST | {"others": "3:4"}),
    "walk": (m.WalkQuery([ID], m.WalkSteps([m.Hop(TYPE), m.Hop(3)], 10)), LIST | {"others": f"{TYPE}:*,3:*"}),
    "path": (m.PathQuery(TYPE, ID, 4), LIST),
}


@pytest.mark.parametrize("kind", m.Query.__struct_fields__)
def test_each_kind_of_query_is_named(kind):
    query, expected = QUERIES[kind]
    assert described("readBatch", m.ReadRequest([m.Query(**{kind: query})])).items() >= expected.items()


def test_a_long_batch_gives_a_short_line():
    fields = described("multiGetCount", TYPE, list(range(10_000)), missed=[object_key(-1), list_key(TYPE, 9)])
    assert fields == {
        "assoc_type": TYPE,
        "from_id": 0,
        "from_ids": 10_000,
        "others": "71:1,71:2,71:3,71:4,71:5,...",
        "missed": "object:-1,71:9",
    }


def test_a_malformed_key_is_left_out():
    assert described("peerForget", peer.ForgetRequest([FETCH.key, b"x"])) == LIST


async def test_the_python_clients_calls_are_named_in_a_nodes_log(lab, caplog):
    graph = (await lab.node(slow_request_s=1e-9)).client
    await graph.add_assoc(TYPE, ID, 1, "private")
    await graph.page_assocs(TYPE, ID + 1, limit=7)
    await graph.get_object(ID)
    await graph.add_object(5, {"name": "private"})
    lines = [each.fields for each in caplog.records if each.name == "tao.slow"]
    added, paged, got, minted = [each for each in lines if each["call"] not in ABOUT_NO_KEY]
    assert added.items() >= LIST.items() and minted["object_type"] == 5
    assert paged.items() >= {"assoc_type": TYPE, "from_id": ID + 1, "limit": 7, "missed": "71:73"}.items()
    assert (got["object_id"], got["missed"]) == (ID, "object:72")
    assert "private" not in str(lines)


async def test_another_shards_part_of_a_walk_names_its_type_and_its_misses(lab, sqlite_url, caplog):
    init_cluster(sqlite_url, 2)
    first, _ = [await lab.node(db=sqlite_url, shard=shard, slow_request_s=1e-9) for shard in ("s0", "s1")]
    ids = (id_in_slot(16_383, number) for number in count(1))

    async def logged():
        await first.client.query(tao.walk(far := next(ids)).out(TYPE).newest(5))
        lines = [each.fields for each in caplog.records if each.name == "tao.slow"]
        return [
            each for each in lines if each["call"] == "peerRead" and each.get("missed") == f"{TYPE}:{far}"
        ]

    [part] = await until(lambda: first.watcher.poll_soon() or logged())
    assert part["assoc_type"] == TYPE
