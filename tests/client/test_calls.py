"""The packed calls agree with the general codec."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tao import InvalidArgument
from tao.client import calls
from tao.wire import replies
from tao.wire.protocols import BINARY

I32 = st.integers(-(2**31), 2**31 - 1)
I64 = st.integers(-(2**63), 2**63 - 1)
CASES = [
    (calls.IS_ASSOC, (I32, I64, I64), st.booleans()),
    (calls.GET_ASSOC, (I32, I64, I64), I64),
    (calls.GET_ASSOC_COUNT, (I32, I64), I32),
    (calls.LIST_ASSOC, (I32, I64, I32, I32), st.lists(I64)),
    (calls.LIST_ASSOC_BY_RANK, (I32, I64, I32, I32, I32), st.lists(I64)),
    (calls.GET_ASSOC_TIME_RANGE, (I32, I64, I64, I64, I32), st.lists(I64)),
]


def reply_to(call, value):
    message = replies.Call(BINARY, call.name, 1).success(value)
    return len(message).to_bytes(4) + message


@given(st.sampled_from(CASES), st.integers(0, 2**31 - 1), st.data())
def test_packed_and_general_calls_agree(case, sequence_id, data):
    packed, arguments, results = case
    args, value = data.draw(st.tuples(*arguments)), data.draw(results)
    assert packed.encode(sequence_id, args) == calls.Call(packed.name).encode(sequence_id, args)
    decoded = packed.decode(reply_to(packed, value))
    assert (decoded, type(decoded)) == (value, type(value))


def test_a_list_that_is_cut_short_is_not_a_shorter_list():
    reply = reply_to(calls.LIST_ASSOC, [1, 2, 3])
    for missing in range(1, 33):
        with pytest.raises(calls.BadReply):
            calls.LIST_ASSOC.decode(reply[:-missing])


@pytest.mark.parametrize("limit", [2**31, 1.5, "1", None])
def test_a_bad_argument_is_named(limit):
    with pytest.raises(InvalidArgument, match="limit"):
        calls.LIST_ASSOC.encode(1, (1, 2, 0, limit))
