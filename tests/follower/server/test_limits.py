"""Each default limit, met and passed, on a real node."""

import pytest
from thriftpy2.thrift import TApplicationException

from tao import Client, EdgeAction, EdgeWrite, InvalidArgument, ObjectAction, ObjectWrite, Order, PageQuery
from tao.model.limits import KIB, MIB
from tao.model.values import to_values


@pytest.fixture
def client(server):
    with Client(server.address, timeout_s=60) as connected:
        yield connected


@pytest.mark.parametrize(
    ("method", "within", "beyond", "named"),
    [
        ("listAssoc", (1, 0, 10_000), (1, 0, 10_001), "limit"),
        ("listAssoc", (1, 0, 0), (1, 0, -1), "limit"),
        ("listAssoc", (1, 2**31 - 1, 1), (1, -1, 1), "offset"),
        ("listAssocByRank", (1, 0, 0, 10_000), (1, 0, 0, 10_001), "limit"),
        ("getAssocTimeRange", (1, 0, 9, 1), (1, 0, 9, -1), "limit"),
        ("filterAssoc", (1, [0] * 10_000), (1, [0] * 10_001), "max_batch"),
        ("multiGetCount", ([0] * 10_000,), ([0] * 10_001,), "max_batch"),
        ("addAssoc", (1, 2, "x" * 64 * KIB), (1, 2, "x" * (64 * KIB + 1)), "max_edge_data"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_basic_call_past_a_limit_names_it(server, assoc_type, method, within, beyond, named):
    with server.thrift() as stock:
        call = getattr(stock, method)
        call(assoc_type, *within)  # So that the next could be a hit.
        with pytest.raises(TApplicationException) as raised:
            call(assoc_type, *beyond)
        assert raised.value.message.startswith("INVALID_ARGUMENT: ") and named in raised.value.message
        call(assoc_type, *within)


def test_a_malformed_write_fails_alone_and_changes_nothing(client, assoc_type):
    edge, id_ = (assoc_type, 1, 2), client.add_object(assoc_type)
    edges = {
        None: EdgeWrite(EdgeAction.PUT, *edge, b"kept"),
        "TOUCH takes no data": EdgeWrite(EdgeAction.TOUCH, *edge, b"lost"),
        "PUT takes no newType": EdgeWrite(EdgeAction.PUT, *edge, new_type=0),
        "REMOVE takes no time without keepNewer": EdgeWrite(EdgeAction.REMOVE, *edge, time=0),
        "SET_RANK needs a rank": EdgeWrite(EdgeAction.SET_RANK, *edge),
        "keepNewer is only for a PUT or a REMOVE with a time": EdgeWrite(
            EdgeAction.PUT, *edge, keep_newer=True
        ),
        "ifVersion must not be negative": EdgeWrite(EdgeAction.HIDE, *edge, if_version=-1),
    }
    objects = {
        "PATCH takes no objectType": ObjectWrite(ObjectAction.PATCH, id_, 5),
        "REMOVE takes no ttlMs": ObjectWrite(ObjectAction.REMOVE, id_, ttl_ms=1000),
        "PUT needs an objectType": ObjectWrite(ObjectAction.PUT, id_),
        "REMOVE needs an id": ObjectWrite(ObjectAction.REMOVE),
    }
    before = client.get_object(id_)
    reply = client.write_batch(edges.values(), objects.values())
    assert [each.error and each.error.message for each in reply.edges + reply.objects] == [*edges, *objects]
    assert (client.get_edge(*edge).version, client.get_object(id_)) == (reply.edges[0].version, before)


def test_an_object_cannot_grow_past_its_limit(client, assoc_type):
    id_ = client.add_object(assoc_type, {"a": bytes(MIB - 100)})
    with pytest.raises(InvalidArgument, match="max_object_data"):
        client.update_object(id_, {"b": bytes(100)})
    assert client.get_object(id_).fields == {"a": bytes(MIB - 100)}
    with pytest.raises(InvalidArgument, match="max_message"):
        client.get_objects([id_] * 17)


def test_a_page_of_large_edges_ends_early_and_a_lookup_is_refused(client, assoc_type):
    data = {to_id: to_id.to_bytes(2) * 32 * KIB for to_id in range(260)}
    writes = [EdgeWrite(EdgeAction.PUT, assoc_type, 1, *edge) for edge in data.items()]
    for start in range(0, len(writes), 20):
        client.write_batch(writes[start : start + 20])
    page = client.page_assocs(assoc_type, 1, 1000)
    assert 0 < len(page.items) < len(data) and page.cursor
    for edges in (
        client.iter_assocs(assoc_type, 1, order=Order.OLDEST_FIRST),
        client.scan_assocs(assoc_type),
    ):
        assert [(edge.to_id, edge.data) for edge in edges] == list(data.items())
    with pytest.raises(InvalidArgument, match="max_message"):
        client.get_assocs(assoc_type, 1, data)


async def test_pages_and_scans_end_by_their_size_on_the_wire(lab):
    client = (await lab.node(max_message=2 * MIB)).client
    fields = to_values({f"f{number}": 1 for number in range(100)})  # A quarter of that size as stored.
    for start in range(0, 1500, 100):
        await client.write_batch((), [ObjectWrite(ObjectAction.ADD, None, 1, fields, near_id=1)] * 100)
        await client.write_batch(
            EdgeWrite(EdgeAction.PUT, 1, 1, to_id, bytes(180)) for to_id in range(start * 6, start * 6 + 600)
        )
    assert len({found.id async for found in client.scan_objects(1, page_size=10_000)}) == 1500
    for edges in (
        client.scan_assocs(1, page_size=10_000),
        client.iter_assocs(1, 1, order=Order.OLDEST_FIRST, page_size=10_000),
    ):
        assert [edge.to_id async for edge in edges] == list(range(9000))


def test_a_cursor_or_ticket_of_the_wrong_kind_is_refused(client, assoc_type):
    client.add_assoc(assoc_type, 1, 2)
    cursor = client.page_assocs(assoc_type, 1, 1).cursor
    for wrong in (b"", cursor[:-1], client.ticket()):
        with pytest.raises(InvalidArgument, match="cursor"):
            client.page_assocs(assoc_type, 1, cursor=wrong)
    with pytest.raises(InvalidArgument, match="cursor"):
        client.read_batch([PageQuery(assoc_type, 1, 1, Order.OLDEST_FIRST, cursor)])
    with pytest.raises(InvalidArgument, match="cursor"):
        client.scan_assocs_page(assoc_type, cursor=cursor)
    with pytest.raises(InvalidArgument, match="ticket"):
        client.get_assoc_count(assoc_type, 1, ticket=cursor)


def test_a_write_to_many_slots_has_a_small_ticket_that_costs_one_check(server, client, assoc_type):
    reply = client.write_batch(EdgeWrite(EdgeAction.PUT, assoc_type, from_id, 0) for from_id in range(200))
    assert len(reply.ticket) <= 641
    client.get_assoc_count(assoc_type, 1)
    fills = server.counters()["database_fills"]
    assert [client.get_assoc_count(assoc_type, 1, ticket=reply.ticket) for _ in range(2)] == [1, 1]
    assert server.counters()["database_fills"] == fills + 1


def test_a_reply_fits_a_stock_clients_frame_though_a_request_need_not(client, assoc_type):
    data = bytes(64 * KIB)
    writes = [EdgeWrite(EdgeAction.PUT, assoc_type, 1, to_id, data) for to_id in range(252)]
    assert 16_384_000 < len(writes) * len(data) < 16 * MIB
    assert all(result.applied for result in client.write_batch(writes).edges)
    for _ in range(2):  # The second could be a hit.
        with pytest.raises(InvalidArgument, match="16384000 bytes"):
            client.get_assocs(assoc_type, 1, range(252))
    assert len(client.get_assocs(assoc_type, 1, range(249))) == 249


async def test_one_item_that_is_over_that_frame_can_still_be_read(lab):
    client, data = (await lab.node(max_edge_data=16 * MIB)).client, bytes(16_400_000)
    await client.add_assoc(1, 1, 2, data)
    found = [
        await client.get_edge(1, 1, 2),
        *(await client.page_assocs(1, 1)).items,
        *(await client.scan_assocs_page(1)).items,
    ]
    assert (
        [len(edge.data) for edge in found]
        == [len(await client.get_assoc_data(1, 1, 2))] * 3
        == [len(data)] * 3
    )


async def test_raising_max_message_lifts_that_bound(lab):
    client = (await lab.node(max_message=17 * MIB)).client
    id_ = await client.add_object(1, {"a": bytes(1_030_000)})
    assert len(await client.get_objects([id_] * 16)) == 16
