"""A node that does what a test tells it to, on a real socket."""

import socket
import threading
import time
from contextlib import suppress
from typing import NamedTuple

from tao.messages import public as m
from tao.model.errors import TaoError
from tao.model.slots import SLOT_COUNT
from tao.model.tickets import STRONG_TICKET, encode_ticket
from tao.wire.codec.kinds import FRAMED
from tao.wire.codec.protocols import BINARY
from tao.wire.replies import Call

HANG_UP = object()
SILENCE = object()


class Raw(NamedTuple):
    data: bytes


class Received(NamedTuple):
    name: str
    args: object
    call: Call
    connection: socket.socket

    def reply(self, value):
        return bytes(self.call.failure(value) if isinstance(value, TaoError) else self.call.success(value))


def written(sequences=(), results=None):
    results = [m.WriteResult(True, 1, 1)] if results is None else results
    return m.WriteReply(results, [], STRONG_TICKET if sequences is None else encode_ticket(dict(sequences)))


def refused(error):
    return m.WriteResult(False, 0, 0, error.as_failure())


def map_of(shards, version=1, **facts):
    """{"s0": [node, ...]} as a map, whose shards share the slots evenly. `zone={node: "a"}` sets facts."""
    size = SLOT_COUNT // len(shards)
    slots = [m.SlotRange(index * size, (index + 1) * size - 1, name) for index, name in enumerate(shards)]
    nodes = [
        m.NodeInfo(node.address, name, False, **{fact: values.get(node) for fact, values in facts.items()})
        for name, members in shards.items()
        for node in members
    ]
    return m.ClusterMap(version, slots, nodes, "")


class ScriptedNode:
    """Answers with what `script` lists for the method, in turn, and then with `always` or a default.

    An answer is a value, a TaoError, HANG_UP, SILENCE, Raw bytes, or a function from the call to one.
    Without `clock_offset_ms`, it is a node of the last release, from before attempts and request ids.
    """

    def __init__(self):
        self.script = {}
        self.always = {}
        self.frozen = False
        self.clock_offset_ms = 1_000_000
        self.map = None
        self.received = []
        self.connections = []
        self._listener = socket.create_server(("127.0.0.1", 0), backlog=256)
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def calls(self, name=None):
        """The calls of one method, or all but those that the client makes for itself."""
        own = ("getClusterMap", "setConnectionOptions")
        return [call for call in self.received if (call.name == name if name else call.name not in own)]

    def clock_ms(self):
        return None if self.clock_offset_ms is None else int(1000 * time.monotonic()) + self.clock_offset_ms

    def hang_up(self):
        for connection in self.connections:
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def close(self):
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self.hang_up()

    def _accept(self):
        with suppress(OSError):
            while True:
                connection, _ = self._listener.accept()
                self.connections.append(connection)
                threading.Thread(target=self._serve, args=(connection,), daemon=True).start()

    def _serve(self, connection):
        with suppress(OSError), connection, connection.makefile("rb") as stream:
            while length := stream.read(4):
                message = stream.read(int.from_bytes(length))
                name, _, seqid, offset = BINARY.read_header(message)
                args = BINARY.decode(m.METHODS[name].args, message, offset)
                call = Received(name, args, Call(name, seqid, False, FRAMED, 0), connection)
                self.received.append(call)
                answer = self._answer(call)
                if answer is HANG_UP:
                    return
                if answer is not SILENCE:
                    connection.sendall(answer.data if isinstance(answer, Raw) else call.reply(answer))

    def _answer(self, call):
        if self.frozen:
            return SILENCE
        script = self.script.get(call.name)
        answer = script.pop(0) if script else self.always.get(call.name, self.default)
        return answer(call) if callable(answer) else answer

    def default(self, call):
        match call.name:
            case "getClusterMap":
                known = self.map or map_of({"s0": [self]})
                return m.ClusterMap(
                    known.version, known.slots, known.nodes, known.answered_by or self.address
                )
            case "setConnectionOptions":
                return m.ConnectionOptions(call.args.request.out_of_order, clock_ms=self.clock_ms())
            case "getNodeStats":
                return m.NodeStats(self.address, "s0", True, False, {})
            case "writeBatch":
                return written()
            case "readBatch":
                return m.ReadReply([m.QueryResult(count=0) for _ in call.args.request.queries], False)
            case "getAssoc":
                return call.args.to_id
            case "getAssocCount":
                return 0
        raise AssertionError(f"no answer is scripted for {call.name}")
