"""What is compared. To add a comparison, write a function like `list_assoc` and name it in COMPARISONS."""

import struct
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from thriftpy2.protocol.binary import TBinaryProtocol
from thriftpy2.thrift import TMessageType
from thriftpy2.transport.memory import TMemoryBuffer

from benchmarks.load import Target
from benchmarks.servers import ASSOC_TYPE, Servers, redis_key, redis_member
from tests.support.raw import idl


@dataclass(frozen=True)
class Comparison:
    title: str
    tao: Target
    baseline: Target


def list_assoc(servers: Servers, limit: int) -> Comparison:
    calls, commands = [], []
    for from_id, to_ids in servers.graph.items():
        page = to_ids[:limit]
        calls.append(_thrift_exchange("listAssoc", (ASSOC_TYPE, from_id, 0, limit), page))
        command = [b"ZREVRANGE", redis_key(from_id), b"0", b"%d" % (limit - 1)]
        commands.append((_resp_array(command), _resp_array([redis_member(to_id) for to_id in page])))
    return Comparison(
        f"Cached listAssoc of {limit}",
        Target("tao", servers.tao.port, servers.tao.pid, calls),
        Target("Redis ZREVRANGE", servers.redis.port, servers.redis.pid, commands),
    )


COMPARISONS: dict[str, Callable[[Servers], Comparison]] = {
    "list50": partial(list_assoc, limit=50),
}


def _thrift_exchange(method: str, arguments: tuple, answer: object) -> tuple[bytes, bytes]:
    service = idl().Tao
    return (
        _framed(method, TMessageType.CALL, getattr(service, f"{method}_args")(*arguments)),
        _framed(method, TMessageType.REPLY, getattr(service, f"{method}_result")(success=answer)),
    )


def _framed(method: str, kind: int, body: object) -> bytes:
    buffer = TMemoryBuffer()
    protocol = TBinaryProtocol(buffer)
    protocol.write_message_begin(method, kind, 0)
    protocol.write_struct(body)
    message = buffer.getvalue()
    return struct.pack(">i", len(message)) + message


def _resp_array(items: list[bytes]) -> bytes:
    return b"*%d\r\n" % len(items) + b"".join(b"$%d\r\n%s\r\n" % (len(item), item) for item in items)
