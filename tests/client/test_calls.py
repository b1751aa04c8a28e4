"""Every call's bytes, both ways, against the general codec."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tao import Client, InvalidArgument, Object
from tao.client.requests import calls
from tao.client.requests.attempts import slot_for
from tao.messages import public
from tao.model.slots import slot_of
from tao.wire import replies
from tao.wire.codec.kinds import FRAMED
from tao.wire.codec.protocols import BINARY, MessageKind
from tao.wire.framing import frame
from tests.client.examples import CALLS, arguments_of, records_of, results_of


def reply_to(call, value):
    return bytes(replies.Call(call.name, 1, False, FRAMED, 0).success(value))


@pytest.mark.parametrize("call", CALLS, ids=lambda call: call.name)
@given(sequence_id=st.integers(0, 2**31 - 1), data=st.data())
def test_a_call_agrees_with_the_general_codec(call, sequence_id, data):
    args, value = data.draw(arguments_of(call)), data.draw(results_of(call))
    record = public.METHODS[call.name].args(*args)
    expected = frame(BINARY.encode_message(call.name, MessageKind.CALL, sequence_id, record))
    assert call.encode(sequence_id, args) == expected
    decoded = call.decode(reply_to(call, value))
    assert (decoded, type(decoded)) == (value, type(value))


@given(st.integers(-(2**63), 2**63 - 1) | st.booleans(), st.none() | records_of(public.GraphObject))
def test_the_call_for_one_object_agrees_with_a_batch(id_, found):
    codec, request = (
        calls.ObjectCodec(Object),
        public.ReadRequest([public.Query(graph_object=public.ObjectQuery(id_))]),
    )
    assert codec.encode(7, (id_,)) == calls.READ_BATCH.encode(7, (request,))
    reply = public.ReadReply([public.QueryResult(graph_object=found)], False)
    # Unlike equality, repr tells True from 1.
    assert repr(codec.decode(reply_to(codec, reply))) == repr(found and Object.from_wire(found))


def test_the_call_for_one_object_refuses_a_bad_id_and_a_reply_with_no_result():
    codec = calls.ObjectCodec(Object)
    for id_ in (2**63, -(2**63) - 1, 1.5, "1", None):
        with pytest.raises(InvalidArgument, match=r"graphObject\.id"):
            codec.encode(1, (id_,))
    with pytest.raises(calls.BadReply, match="0 results"):
        codec.decode(reply_to(codec, public.ReadReply([], False)))


def test_a_list_that_is_cut_short_is_not_a_shorter_list():
    reply = reply_to(calls.LIST_ASSOC, [1, 2, 3])
    for missing in range(1, len(reply) + 1):
        calls.LIST_ASSOC.decode(reply)  # Leaves the missing bytes in the buffer that is used again.
        with pytest.raises(calls.BadReply):
            calls.LIST_ASSOC.decode(reply[:-missing])


@pytest.mark.parametrize("limit", [2**31, 1.5, "1", None])
def test_a_bad_argument_is_named(limit):
    with pytest.raises(InvalidArgument, match="limit"):
        calls.LIST_ASSOC.encode(1, (1, 2, 0, limit))


def test_a_call_that_is_encoded_during_another_does_not_disturb_it():
    class Seven:
        def __index__(self):
            calls.IS_ASSOC.encode(2, (4, 5, 6))
            return 7

    assert calls.LIST_ASSOC.encode(1, (1, 2, Seven(), 9)) == calls.LIST_ASSOC.encode(1, (1, 2, 7, 9))


@given(st.integers(-(2**64), 2**64) | st.sampled_from([-(2**63), -1, 0, 2**63 - 1, 2**63]))
def test_the_client_puts_an_id_in_the_slot_that_nodes_do(id_):
    assert slot_for(id_) == slot_of(id_)


def test_a_write_in_the_wrong_list_of_a_batch_is_named(server):
    edge, graph_object = (
        public.EdgeWrite(public.EdgeAction.PUT, 1, 1, 1),
        public.ObjectWrite(public.ObjectAction.PUT, 1, 1),
    )
    with Client(server.address) as client:
        for batch, named in [(([graph_object], []), "edges"), (([], [edge]), "objects")]:
            with pytest.raises(InvalidArgument, match=rf"{named}\[0\] must be"):
                client.write_batch(*batch)
