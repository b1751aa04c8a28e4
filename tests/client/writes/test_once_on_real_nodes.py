"""What real nodes make of resends, expiries and request ids."""

import socket
from contextlib import closing
from uuid import uuid4

import pytest

import tao
from tao.client.requests.calls import frame_end
from tao.wire.codec.protocols import BINARY, MessageKind
from tests.client.scripted import HANG_UP, SILENCE, Raw, ScriptedNode
from tests.support import wait_until


class Relay(ScriptedNode):
    """Passes each call on to a real node, and can lose its reply or hold the call back."""

    def __init__(self, node):
        super().__init__()
        self._node = node

    def default(self, call):
        message = BINARY.encode_message(call.name, MessageKind.CALL, call.call.seqid, call.args)
        with socket.create_connection((self._node.host, self._node.port)) as upstream:
            upstream.sendall(len(message).to_bytes(4) + message)
            reply = bytearray()
            while not frame_end(reply, 0, len(reply)):
                reply += upstream.recv(65536) or pytest.fail("the node hung up")
        return Raw(bytes(reply))

    def lose_reply(self, call):
        self.default(call)
        return HANG_UP


@pytest.fixture
def relay(server):
    with closing(Relay(server)) as relay:
        yield relay


def test_a_write_whose_reply_was_lost_takes_effect_once(connect, relay, assoc_type):
    client = connect(relay, discover=False)
    relay.script = {"writeBatch": [relay.lose_reply, relay.default] * 3, "popAssocs": [relay.lose_reply]}
    id_ = client.add_object(assoc_type)
    assert [each.id for each in client.scan_objects(assoc_type)] == [id_]
    assert client.increment(id_, "n") == 1
    assert client.put_assoc(assoc_type, 1, 5, if_version=0).created
    client.add_assoc(assoc_type, 1, 6)
    assert [edge.to_id for edge in client.pop_assocs(assoc_type, 1)] == [5]
    assert client.list_assoc(assoc_type, 1, 0, 9) == [6]


def test_a_write_that_arrives_after_its_call_ended_is_not_applied(connect, relay, assoc_type):
    relay.always["writeBatch"] = SILENCE
    client = connect(relay, discover=False, timeout_s=0.4)
    # Connecting could use up the write's short time, and then it would never be sent.
    wait_until(client.node_stats, "a connection", ignoring=tao.Unavailable)
    with pytest.raises(tao.OutcomeUnknown):
        client.add_assoc(assoc_type, 1, 5)
    relay.default(relay.calls("writeBatch")[0])
    assert not connect(relay, discover=False).is_assoc(assoc_type, 1, 5, strong=True)


def test_a_request_id_gives_any_client_the_first_result(connect, server, assoc_type):
    one, other, job = connect(server), connect(server), uuid4().hex

    def twice(name, *args):
        first = getattr(one, name)(*args, request_id=job + name)
        one.add_assoc(assoc_type, 1, 9)  # A second clear or pop would find this.
        assert getattr(other, name)(*args, request_id=job + name) == first
        return first

    id_ = twice("add_object", assoc_type)
    assert twice("increment", id_, "n") == 1
    assert [edge.to_id for edge in twice("pop_assocs", assoc_type, 1)] == [9]
    assert twice("clear_assocs", assoc_type, 1) == 1
    assert other.list_assoc(assoc_type, 1, 0, 9) == [9]
    one.add_assoc(assoc_type, id_, 5)
    assert twice("purge", id_) == 1
    with pytest.raises(tao.InvalidArgument):
        other.increment(id_, "m", request_id=job + "increment")
