"""A pattern gives exactly what the parser would, also for bytes that it was not made from."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tao.messages import public as m
from tao.wire.codec.parser import Parser, plan_of
from tao.wire.codec.patterns import Patterns
from tao.wire.codec.protocols import BINARY, COMPACT, UNLIMITED
from tao.wire.codec.records import Builder

PAGE = m.PageQuery(-7, 2**61, 50, m.Order.BY_RANK, min_rank=-(2**31), ids_only=True)
CALLS = [
    ("listAssoc", (1, -(2**63), 0, 50)),
    ("filterAssoc", (1, 2**55, [3, -4, 2**40])),
    ("readBatch", (m.ReadRequest([m.Query(graph_object=m.ObjectQuery(2**61))], m.Freshness(strong=False)),)),
    ("readBatch", (m.ReadRequest([m.Query(page=m.PageQuery(1, 2, 3, cursor=b"text"))]),)),
    ("readBatch", (m.ReadRequest([m.Query(page=PAGE), m.Query(count=m.CountQuery(300, 2**20))]),)),
]


def parsed(parse, plan, message, compact):
    parser = Parser(32, UNLIMITED)
    parser.reader.open(bytearray(b"ahead" + message), 5, 5 + len(message), compact)
    try:
        return Builder(parser, UNLIMITED).build(plan, parse(parser))
    except Exception:
        return None


@pytest.mark.parametrize("protocol", [BINARY, COMPACT], ids=["binary", "compact"])
@pytest.mark.parametrize(("name", "args"), CALLS)
def test_a_change_of_any_bit_has_the_parsers_result(protocol, name, args):
    record, compact = m.METHODS[name].args(*args), protocol is COMPACT
    plan, message = plan_of(type(record)), protocol.encode(record)
    for bit in range(8 * len(message)):
        patterns, changed = Patterns(plan), bytearray(message)
        changed[bit // 8] ^= 1 << bit % 8
        assert parsed(patterns.parse, plan, message, compact) is not None
        expected = parsed(lambda parser: parser.parse(plan), plan, changed, compact)
        assert parsed(patterns.parse, plan, changed, compact) == expected


@given(st.lists(st.tuples(st.integers(-(2**31), 2**31 - 1), st.integers(-(2**63), 2**63 - 1)), max_size=20))
def test_a_run_of_calls_keeps_no_number_of_an_earlier_one(numbers):
    method = m.METHODS["readBatch"]
    patterns = Patterns(plan := plan_of(method.args))
    for assoc_type, from_id in numbers:
        record = method.args(m.ReadRequest([m.Query(count=m.CountQuery(assoc_type, from_id))]))
        for protocol in (BINARY, COMPACT):
            assert parsed(patterns.parse, plan, protocol.encode(record), protocol is COMPACT) == record
