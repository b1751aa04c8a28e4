"""Bad bytes, sent to a real node: each gets a prompt error or a closed connection, and others are served."""

import random
import socket
from contextlib import suppress

import pytest

from tao.messages.schema import Kind
from tao.model.limits import MIB
from tao.wire.codec.protocols import BINARY, MessageKind
from tao.wire.framing import TRANSPORTS
from tests.follower.server.serving import parse_reply, request
from tests.wire import apache

every_transport = pytest.mark.parametrize("transport", TRANSPORTS, ids=str)
PROMPT_S = 10


@pytest.fixture
def sock(server, assoc_type):
    """A raw connection. Afterwards, an older one must still work, and nothing must have gone wrong inside."""
    logged = len(server.log)
    with server.thrift(PROMPT_S) as bystander, connect(server) as connection:
        assert bystander.getAssocCount(assoc_type, 1) == 0
        yield connection
        assert bystander.addAssoc(assoc_type, 1, 2, "")
    assert "Traceback" not in server.log[logged:]


def varint(number):
    return bytes([number]) if number < 0x80 else bytes([number & 0x7F | 0x80]) + varint(number >> 7)


def connect(server):
    return socket.create_connection((server.host, server.port), PROMPT_S)


def replies(sock, transport):
    splitter = apache.new_splitter()
    while data := sock.recv(MIB):
        splitter.feed(data)
        for message in iter(splitter.next_message, None):
            yield parse_reply(transport.protocol, message)[1]


def unknown_list(transport, kind, count, elements):
    """A call whose one field is a list that claims `count` elements."""
    if transport.protocol is BINARY:
        field = b"\x0f\x00\x09" + bytes([kind]) + count.to_bytes(4, signed=True)
    else:
        field = bytes([0x99, 0xF0 | (kind if kind == Kind.STRUCT else 0)]) + varint(count % 2**32)
    header = transport.protocol.encode_header("isAssoc", MessageKind.CALL, 1)
    return transport.wrap(header + field + elements + b"\0")


@every_transport
def test_wrong_types_get_an_error_and_the_connection_goes_on(sock, transport, assoc_type):
    fields = [(1, Kind.I32, 1), (2, Kind.STRING, b"me")]
    sock.sendall(transport.wrap(apache.encode(transport.protocol, fields, ("getAssocCount", 1, 1))))
    sock.sendall(request(transport, "getAssocCount", assoc_type, 1))
    answers = replies(sock, transport)
    assert [next(answers), next(answers)] == ["INVALID_ARGUMENT: fromId must be i64, not string", 0]


@every_transport
def test_a_truncated_write_holds_nobody_up_and_is_not_applied(server, sock, transport, assoc_type):
    sock.sendall(request(transport, "addAssoc", assoc_type, 7, 8, b"data")[:-1])
    with server.thrift(PROMPT_S) as other:
        assert other.getAssocCount(assoc_type, 7) == 0
        sock.shutdown(socket.SHUT_WR)
        assert list(replies(sock, transport)) == []
        assert other.getAssocCount(assoc_type, 7) == 0


@every_transport
@pytest.mark.parametrize("sent", [100, None], ids=["start", "whole"])
def test_an_oversized_message_is_told_the_limit(sock, transport, sent):
    sock.sendall(request(transport, "addAssoc", 1, 1, 1, bytes(16 * MIB))[:sent])
    (answer,) = replies(sock, transport)
    assert answer == f"INVALID_ARGUMENT: message is larger than the limit of {16 * MIB} bytes"


@every_transport
def test_deep_nesting(sock, transport):
    opening = b"\x0c\x00\x09" if transport.protocol is BINARY else b"\x9c"
    header = transport.protocol.encode_header("isAssoc", MessageKind.CALL, 1)
    sock.sendall(transport.wrap(header + opening * 100_000 + bytes(100_001)))
    assert list(replies(sock, transport)) == [
        "INVALID_ARGUMENT: message is nested deeper than the limit of 32"
    ]


@every_transport
@pytest.mark.parametrize(("kind", "count"), [(1, 2**31 - 1), (Kind.STRUCT, 2**31 - 1), (Kind.STRUCT, -1)])
def test_a_count_that_cannot_be_true(sock, transport, kind, count):
    sock.sendall(unknown_list(transport, kind, count, b""))
    (answer,) = replies(sock, transport)
    assert answer.startswith("INVALID_ARGUMENT")


@every_transport
def test_millions_of_empty_structs_are_not_counted_through(sock, transport):
    sock.sendall(unknown_list(transport, Kind.STRUCT, 15 * MIB, bytes(15 * MIB)))
    assert "too many values" in next(replies(sock, transport))


def test_another_protocol_is_hung_up_on(sock):
    sock.sendall(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n")
    assert sock.recv(100) == b""


@every_transport
def test_damaged_requests_never_hang_a_connection(server, sock, transport, assoc_type):
    rng = random.Random(4)
    whole = request(transport, "filterAssoc", assoc_type, 1, [1, 2, 3])
    for _ in range(100):
        damaged = bytearray(whole)
        damaged[rng.randrange(len(whole))] = rng.randrange(256)
        with connect(server) as connection, suppress(ConnectionError):
            connection.sendall(damaged)
            connection.shutdown(socket.SHUT_WR)
            while connection.recv(MIB):  # A hang would time out here.
                pass
