import tracemalloc
from contextlib import suppress
from itertools import pairwise

import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from tao.messages import public as m
from tao.messages.schema import Kind
from tao.model.errors import Conflict, InvalidArgument, Unavailable
from tao.model.limits import Limits
from tao.wire.codec.mismatches import UNSIGNED_ADVICE
from tao.wire.codec.parser import Parser, plan_of
from tao.wire.codec.protocols import BINARY, COMPACT, Malformed, MessageKind
from tao.wire.codec.records import Builder, SharedRecord, write_more, write_within
from tao.wire.codec.writer import Writer
from tests.wire import apache

pytestmark = pytest.mark.parametrize("protocol", apache.PROTOCOLS, ids=repr)

I32, I64, STRING, STRUCT, LIST = Kind.I32, Kind.I64, Kind.STRING, Kind.STRUCT, Kind.LIST
TYPE, FROM = (1, I32, 1), (2, I64, 2)
EDGE_WRITE = [(1, I32, 1), (2, I32, 1), (3, I64, 1), (4, I64, 1)]


def seeded(test):
    return seed(1)(settings(max_examples=200, deadline=None, database=None)(test))


def batch(*writes):
    return [(1, STRUCT, [(1, LIST, (STRUCT, writes))])]


@seeded
@given(apache.records())
def test_agrees_with_apache_thrift_both_ways(protocol, record):
    theirs = apache.encode(protocol, apache.plain(record))
    assert protocol.encode(record) == theirs
    decoded = protocol.decode(type(record), theirs)
    assert decoded == record
    assert apache.plain(protocol.decode(type(record), b"pad" + theirs, 3)) == apache.plain(decoded)


@seeded
@given(st.text(max_size=30), st.sampled_from(MessageKind), apache.ints(I32))
def test_headers_agree_with_apache_thrift(protocol, name, kind, seqid):
    theirs = apache.encode(protocol, [], (name, kind, seqid))
    assert protocol.encode_message(name, kind, seqid, m.NodeStatsRequest()) == theirs
    assert protocol.read_header(theirs) == (name, kind, seqid, len(theirs) - 1)


@seeded
@given(apache.records(), apache.strange_fields(), st.randoms())
def test_field_order_and_unknown_fields_do_not_matter(protocol, record, strange, random):
    fields = apache.plain(record) + strange
    random.shuffle(fields)
    assert protocol.decode(type(record), apache.encode(protocol, fields)) == record


@seeded
@given(apache.records(), st.data())
def test_every_truncation_is_malformed(protocol, record, data):
    whole = protocol.encode(record)
    with pytest.raises(Malformed):
        protocol.decode(type(record), whole[: data.draw(st.integers(0, len(whole) - 1))])


@seeded
@given(apache.records(), apache.strange_fields(), st.data())
def test_any_bytes_give_a_valid_value_or_a_clean_error(protocol, record, strange, data):
    whole = apache.encode(protocol, apache.plain(record) + strange)
    for garbage in (data.draw(apache.mutated(whole)), data.draw(st.binary())):
        with suppress(Malformed):
            protocol.read_header(garbage)
        try:
            decoded = protocol.decode(type(record), garbage)
        except (InvalidArgument, Malformed):
            continue
        protocol.encode(decoded)  # Checks every value against its type.


@pytest.mark.parametrize(
    ("cls", "fields", "message"),
    [
        (m.IsAssocArgs, [TYPE, FROM], "toId is missing"),
        (m.GetAssocCountArgs, [TYPE, (2, STRING, b"2")], "fromId must be i64, not string"),
        (m.GetAssocCountArgs, [TYPE, FROM, FROM], "fromId is given twice"),
        (m.MultiGetCountArgs, [TYPE, (2, LIST, (I32, [1]))], "fromIds must be list<i64>, but holds i32"),
        (m.WriteBatchArgs, batch(EDGE_WRITE, EDGE_WRITE[:3]), "request.edges[1].toId is missing"),
        (
            m.WriteBatchArgs,
            batch([(1, I32, 99), *EDGE_WRITE[1:]]),
            "request.edges[0].action is 99, which is no EdgeAction",
        ),
        (m.Value, [], "Value must have exactly one field set, not 0"),
        (m.Value, [(1, I64, 1), (5, Kind.BOOL, True)], "Value must have exactly one field set, not 2"),
        (m.Value, [(3, STRING, b"\xff")], "text is not valid UTF-8"),
        (
            m.ObjectWrite,
            [TYPE, (4, Kind.MAP, (STRING, I64, [(b"a", 1)]))],
            "fields must be map<string, Value>, but holds i64",
        ),
    ],
)
def test_decoding_names_the_argument_at_fault(protocol, cls, fields, message):
    with pytest.raises(InvalidArgument) as raised:
        protocol.decode(cls, apache.encode(protocol, fields))
    assert raised.value.message == message


@pytest.mark.parametrize(
    ("record", "message"),
    [
        (m.IsAssocArgs(1, 2**63, 1), f"fromId must be i64, not {2**63}{UNSIGNED_ADVICE}"),
        (m.EdgeWrite(1, 1, 1, 1, time=2**63), f"time must be i64, not {2**63}"),
        (m.IsAssocArgs(-(2**31) - 1, 1, 1), "assocType must be i32, not -2147483649"),
        (m.IsAssocArgs(1, "1", 1), "fromId must be i64, not str"),
        (m.IsAssocArgs(1, 1.5, 1), "fromId must be i64, not float"),
        (m.IsAssocArgs(1, 10**5000, 1), "fromId must be i64, not a number that large"),
        (m.IsAssocArgs(1, None, 1), "fromId is missing"),
        (m.AddAssocArgs(1, 1, 1, "é"), "data must be binary, not str"),
        (m.AddAssocArgs(1, 1, 1, 5), "data must be binary, not 5"),
        (m.FilterAssocArgs(1, 1, [1, 2**64]), f"toIds[1] must be i64, not {2**64}"),
        (m.FilterAssocArgs(1, 1, b"12345678"), "toIds must be list<i64>, not bytes"),
        (m.EdgeWrite(99, 1, 1, 1), "action must be EdgeAction, not 99"),
        (m.Freshness(strong="no"), "strong must be bool, not str"),
        (m.ReadRequest([m.CountQuery(1, 1)]), "queries[0] must be Query, not CountQuery"),
        (m.ReadRequest([m.Query()]), "queries[0] must have exactly one field set, not 0"),
        (m.ObjectWrite(1, fields={1: m.Value(1)}), "fields has a key that must be string, not 1"),
        (m.ObjectWrite(1, fields={"a": m.Value(text=b"")}), "fields['a'].text must be string, not bytes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_encoding_refuses_what_does_not_fit(protocol, record, message):
    with pytest.raises(InvalidArgument) as raised:
        protocol.encode(record)
    assert raised.value.message == message


def test_zero_for_an_enum_means_its_default_if_it_has_one(protocol):
    page = apache.encode(protocol, [TYPE, FROM, (3, I32, 10), (4, I32, 0)])
    assert protocol.decode(m.PageQuery, page).order is m.Order.NEWEST_FIRST
    with pytest.raises(InvalidArgument, match="action is 0"):
        protocol.decode(m.EdgeWrite, apache.encode(protocol, [(1, I32, 0), *EDGE_WRITE[1:]]))


@seeded
@given(apache.records(), st.integers(1, 5))
def test_building_in_steps_gives_the_same_record(protocol, record, step):
    parser, plan, encoded = Parser(32, 10**6), plan_of(type(record)), bytearray(protocol.encode(record))
    parser.reader.open(encoded, 0, len(encoded), protocol.compact)
    builder = Builder(parser, step)
    built = builder.build(plan, parser.parse(plan))
    while builder.unfinished:
        builder.resume()
    assert built == record


@seeded
@given(apache.records(), st.integers(1, 40))
def test_writing_in_steps_gives_the_same_bytes(protocol, record, step):
    writer = Writer(protocol.compact)
    unfinished = write_within(writer, plan_of(type(record)), record, step)
    while unfinished:
        write_more(writer, unfinished, step)
    assert writer.to_bytes() == protocol.encode(record)


def test_a_step_ends_inside_nested_containers_and_keeps_what_it_wrote(protocol):
    fields = {f"field {number}": m.Value(text="x") for number in range(300)}
    write = m.ObjectWrite(m.ObjectAction.PUT, 1, 1, fields=fields)
    record, writer = m.WriteRequest([], [write] * 3, request_id=b"last"), Writer(protocol.compact)
    unfinished, ends = write_within(writer, plan_of(m.WriteRequest), record, 100), [0]
    while unfinished:
        ends.append(writer.at)
        write_more(writer, unfinished, 100)
    assert writer.to_bytes() == protocol.encode(record)
    assert len(ends) > 100 and all(100 < end - start < 200 for start, end in pairwise(ends))


@seeded
@given(st.lists(apache.records(m.FeedChange), max_size=3), st.integers(1, 40))
def test_shared_records_give_the_bytes_of_their_records_in_each_protocol(protocol, changes, step):
    plain, shared = (
        m.WatchReply(each * 2, b"c", b"s", True) for each in (changes, [*map(SharedRecord, changes)])
    )
    for each in (protocol, BINARY, COMPACT):
        writer = Writer(each.compact)
        unfinished = write_within(writer, plan_of(m.WatchReply), shared, step)
        while unfinished:
            write_more(writer, unfinished, step)
        assert writer.to_bytes() == each.encode(plain)


def test_a_shared_record_of_another_type_is_refused_although_it_has_been_encoded(protocol):
    shared = SharedRecord(m.ObjectQuery(1))
    protocol.encode(m.Query(graph_object=shared))
    with pytest.raises(InvalidArgument, match="count"):
        protocol.encode(m.Query(count=shared))


def test_parsing_an_integer_field_takes_five_words_in_a_buffer_that_doubles(protocol):
    fields = {str(number): m.Value(integer=number) for number in range(3000)}
    encoded, parser = bytearray(protocol.encode(m.GraphObject(1, 1, 1, 1, fields))), Parser(9, 10**6)
    parser.reader.open(encoded, 0, len(encoded), protocol.compact)
    tracemalloc.start()
    try:
        parser.parse(plan_of(m.GraphObject))
        assert tracemalloc.get_traced_memory()[0] < 2 * 5 * 8 * len(fields)
    finally:
        tracemalloc.stop()


def test_nesting_is_bounded(protocol):
    limits = Limits(max_nesting=5)
    protocol.decode(m.NodeStatsRequest, apache.encode(protocol, apache.nested(5)), limits=limits)
    with pytest.raises(Malformed, match="limit of 5"):
        protocol.decode(m.NodeStatsRequest, apache.encode(protocol, apache.nested(6)), limits=limits)


def test_a_huge_list_of_nothing_is_refused_without_counting_to_it(protocol):
    void_list = {BINARY: b"\x0f\x00\x63\x01\x7f\xff\xff\xff\0", COMPACT: b"\x99\xf0\xff\xff\xff\xff\x07\0"}
    with pytest.raises(Malformed):
        protocol.decode(m.NodeStatsRequest, void_list[protocol])


def test_the_number_of_values_can_be_bounded(protocol):
    known = apache.encode(protocol, [TYPE, (2, LIST, (I64, range(101)))])
    unknown = apache.encode(protocol, [TYPE, (9, LIST, (STRUCT, [[]] * 101))])
    for encoded in (known, unknown):
        with pytest.raises(InvalidArgument, match="too many values"):
            protocol.decode(m.MultiGetCountArgs, encoded, max_values=100)


def test_bytes_after_the_end_are_malformed(protocol):
    with pytest.raises(Malformed, match="after its end"):
        protocol.decode(m.NodeStatsRequest, b"\0\0")


@pytest.mark.parametrize(
    ("text", "error", "message"), [("CONFLICT: a: b", Conflict, "a: b"), ("oops", Unavailable, "oops")]
)
def test_an_application_exception_carries_its_code(protocol, text, error, message):
    encoded = protocol.encode_exception("isAssoc", 7, text)
    assert encoded == apache.encode(protocol, [(1, STRING, text.encode()), (2, I32, 0)], ("isAssoc", 3, 7))
    found = protocol.decode_exception(encoded, protocol.read_header(encoded)[3]).as_error()
    assert (type(found), found.message) == (error, message)
