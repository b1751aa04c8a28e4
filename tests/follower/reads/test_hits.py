"""Replies that are written straight from entries are, byte for byte, what the general codec would write."""

import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from follower.access.grants import Grant
from follower.activity.samples import Caller
from follower.api.call_stats import CallStats
from follower.api.calls import CALLS
from follower.api.hits import Hits
from follower.questions.cursors import CursorKind, encode_cursor
from tao.messages import public as m
from tao.messages.peer import Fetch, PageFetch, Snapshot, StoredObject
from tao.messages.schema import Kind
from tao.model.keys import list_key, object_key
from tao.model.limits import Limits
from tao.model.slots import slot_of
from tao.model.tickets import STRONG_TICKET, encode_ticket
from tao.model.values import pack_fields
from tao.storage.reads.conversions import to_graph_object
from tao.wire.codec.protocols import MessageKind
from tao.wire.codec.writer import Writer
from tao.wire.framing import FRAMED_BINARY, TRANSPORTS
from tests.cache.lists import FROM_ID, KEY, RANKS, ROWS, TIMES, TO_IDS, TYPE, PlainList, sort_key
from tests.cache.test_queries import pages
from tests.follower.access.ports import token
from tests.follower.server.serving import fill, new_cache, parse_reply, request
from tests.wire import apache

every_transport = pytest.mark.parametrize("transport", TRANSPORTS, ids=str)
I32, I64 = apache.ints(Kind.I32), apache.ints(Kind.I64)
WIDTHS = st.sampled_from(
    [sign * 2**bits + off for sign in (1, -1) for bits in (5, 7, 8, 15, 16, 31, 32) for off in (-1, 0)]
)
LENGTHS = st.sampled_from([31, 32, 255, 256, 65_536])
SCALARS = st.one_of(
    st.booleans(),
    I64,
    WIDTHS,
    st.floats(allow_nan=False),
    st.text(max_size=4),
    st.binary(max_size=4),
    LENGTHS.map(bytes),
    LENGTHS.map("x".__mul__),
)
FIELDS = st.dictionaries(st.text(max_size=3), SCALARS, max_size=4) | st.just({str(n): n for n in range(16)})
STORED = st.builds(StoredObject, I32, I64, FIELDS.map(pack_fields), st.none() | I64)


def answer(cache, data, limits=None, current=True):
    hits, splitter, out = (
        Hits(cache, CALLS, limits or Limits(), 200, CallStats()),
        apache.new_splitter(),
        Writer(False),
    )
    hits.is_current = lambda: current
    splitter.feed(data)
    assert splitter.find()
    assert hits.answer(splitter, out, Grant(token("app")), Caller("app", "host", None), None) == bool(out.at)
    return out.to_bytes() or None


def check(cache, transport, name, args, value, seqid=1, **options):
    reply = transport.protocol.encode_message(name, MessageKind.REPLY, seqid, m.METHODS[name].result(value))
    assert answer(cache, request(transport, name, *args, seqid=seqid), **options) == transport.wrap(reply)


def load(cache, plain, *fetches):
    for fetch in (Fetch(KEY, prefix=100), Fetch(KEY, to_ids=list(plain.rows), with_data=True), *fetches):
        cache.finish_fill(cache.begin_fill(fetch), plain.snapshot(fetch))
    return cache


def ids(rows):
    return [row.to_id for row in rows]


@every_transport
@seed(3)
@settings(max_examples=40, deadline=None, database=None)
@given(st.lists(ROWS, max_size=20), TO_IDS, TIMES, TIMES, RANKS, st.integers(0, 3), st.integers(0, 20), I32)
def test_the_basic_calls(transport, rows, to_id, high, low, rank, offset, limit, seqid):
    plain = PlainList(rows)
    cache, found, count = load(new_cache(), plain), plain.lookup([to_id], False), len(plain.in_order())
    for name, args, value in (
        ("isAssoc", [to_id], bool(found)),
        ("getAssoc", [to_id], found[0].id if found else 0),
        ("getAssocData", [to_id], found[0].data if found else b""),
        ("getAssocCount", [], count),
        ("listAssoc", [offset, limit], ids(plain.page(PageFetch(m.Order.NEWEST_FIRST, limit, offset)))),
        (
            "listAssocByRank",
            [rank, offset, limit],
            ids(plain.page(PageFetch(m.Order.BY_RANK, limit, offset, low=rank))),
        ),
        (
            "getAssocTimeRange",
            [high, low, limit],
            ids(plain.page(PageFetch(m.Order.NEWEST_FIRST, limit, 0, high, low))),
        ),
        ("filterAssoc", [[to_id, 1, 2, to_id]], ids(plain.lookup([to_id, 1, 2], False))),
    ):
        check(cache, transport, name, [TYPE, FROM_ID, *args], value, seqid)
    check(
        cache, transport, "multiGetCount", [TYPE, [FROM_ID] * limit], [m.AssocCount(FROM_ID, count)] * limit
    )
    assert cache.counters()["cache_hits"] == 8 + limit


@every_transport
@seed(4)
@settings(max_examples=40, deadline=None, database=None)
@given(st.lists(ROWS, max_size=20), pages(), st.lists(TO_IDS, max_size=20), st.booleans())
def test_pages_and_lookups(transport, rows, page, to_ids, current):
    plain = PlainList(rows)
    page.hidden = False
    cache, by_rank, found = load(new_cache(), plain), page.order == m.Order.BY_RANK, plain.page(page)
    query = m.PageQuery(
        TYPE, FROM_ID, page.limit, page.order, offset=page.offset, ids_only=not page.with_data
    )
    query.high, query.low, query.min_rank = (
        page.high,
        None if by_rank else page.low,
        page.low if by_rank else None,
    )
    query.cursor = page.after and encode_cursor(CursorKind(page.order), page.after)
    result = (
        m.QueryResult(edges=[row.as_edge(TYPE, FROM_ID) for row in found])
        if page.with_data
        else m.QueryResult(to_ids=ids(found))
    )
    if found and len(found) == page.limit:
        result.cursor = encode_cursor(CursorKind(page.order), sort_key(found[-1], page.order))
    queries = [m.Query(page=query), m.Query(count=m.CountQuery(TYPE, FROM_ID))]
    reply = m.ReadReply([result, m.QueryResult(len(plain.in_order()))], not current)
    check(cache, transport, "readBatch", [m.ReadRequest(queries)], reply, current=current)
    edges = [row.as_edge(TYPE, FROM_ID) for row in plain.lookup(to_ids, False)]
    check(
        cache,
        transport,
        "getAssocs",
        [m.GetAssocsRequest(TYPE, FROM_ID, to_ids)],
        m.GetAssocsReply(edges, False),
    )


def with_object(id_, stored, version=1):
    cache = new_cache()
    cache.finish_fill(cache.begin_fill(Fetch(object_key(id_))), Snapshot(version, 5, stored_object=stored))
    return cache


def for_object(id_, freshness=None):
    return m.ReadRequest([m.Query(graph_object=m.ObjectQuery(id_))], freshness)


@every_transport
@seed(5)
@settings(max_examples=60, deadline=None, database=None)
@given(I64, I64, st.none() | STORED)
def test_objects(transport, id_, version, stored):
    reply = m.ReadReply([m.QueryResult(graph_object=stored and to_graph_object(id_, version, stored))], False)
    check(with_object(id_, stored, version), transport, "readBatch", [for_object(id_)], reply)


def test_what_the_cache_cannot_answer_as_asked_is_not_a_hit():
    def is_hit(read, **options):
        return answer(cache, request(FRAMED_BINARY, "readBatch", read), **options) is not None

    cache = with_object(7, StoredObject(1, 1, pack_fields({"text": "x" * 1000})))
    assert is_hit(for_object(7, m.Freshness([encode_ticket({slot_of(7): 5, slot_of(8): 99})])))
    assert not is_hit(for_object(7, m.Freshness([encode_ticket({slot_of(7): 6})])))
    assert not is_hit(for_object(7, m.Freshness([STRONG_TICKET])))
    assert not is_hit(for_object(7, m.Freshness(strong=True)))
    assert not is_hit(for_object(8))
    assert not is_hit(for_object(7), limits=Limits(max_message=1000))
    assert cache.counters()["cache_hits"] == 1
    cache.doubt(object_key(7))
    assert not is_hit(for_object(7))


@pytest.mark.parametrize(
    "fields", [b"", b"\x81\xa1a", b"\x81\x01\x01", b"\x81\xa1a\xc0", b"\x80\x00", b"\x81\xa9a"]
)
def test_stored_fields_that_are_damaged_are_never_sent(fields):
    cache = with_object(7, StoredObject(1, 1, fields))
    assert answer(cache, request(FRAMED_BINARY, "readBatch", for_object(7))) is None


@every_transport
def test_arguments_may_come_in_any_order(transport):
    fill(cache := new_cache(), 1, 2, range(9))
    swapped = apache.encode(
        transport.protocol,
        [(2, Kind.I64, 2), (9, Kind.BOOL, True), (1, Kind.I32, 1)],
        ("getAssocCount", 1, 4),
    )
    assert parse_reply(
        transport.protocol, answer(cache, transport.wrap(swapped))[4 * transport.framed :]
    ) == (4, 9)


@pytest.mark.parametrize("ids_only", [False, True])
def test_a_page_ends_early_by_its_size_on_the_wire(ids_only):
    fill(cache := new_cache(), 1, 2, range(1000))
    assert cache.trusted(list_key(1, 2)).rows.data_size == 0
    query, seen = m.PageQuery(1, 2, 2000, ids_only=ids_only), []
    while not seen or query.cursor:
        asked = request(FRAMED_BINARY, "readBatch", m.ReadRequest([m.Query(page=query)]))
        [result] = parse_reply(FRAMED_BINARY.protocol, answer(cache, asked, Limits(max_message=4000))[4:])[
            1
        ].results
        seen += result.to_ids or [edge.to_id for edge in result.edges]
        query.cursor = result.cursor
    assert seen == list(range(1000))
