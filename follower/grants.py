"""What the holder of one credential may do, on the general path and on the fast one."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

from follower.hits import Answer
from follower.needs import ABOUT_THE_NODE, OTHER, cost_of, types_of
from follower.rates import Bucket
from tao.catalog.tokens import TokenRecord
from tao.errors import Denied, Overloaded
from tao.wire.framing import Transport
from tao.wire.protocols import BINARY
from tao.wire.replies import Call
from tao.wire.varints import zigzag

# Their first argument is the only type that they touch.
_READS_OF_ONE_TYPE = (
    b"getAssoc",
    b"getAssocCount",
    b"getAssocData",
    b"getAssocTimeRange",
    b"isAssoc",
    b"listAssoc",
    b"listAssocByRank",
)


class Grant:
    def __init__(self, token: TokenRecord, buckets: Sequence[Bucket] = ()) -> None:
        self.token = token
        self._buckets = buckets

    def check_call(self, call: Call) -> None:
        """What can be refused before the arguments are decoded."""
        if self.token.read_only and call.writes:
            raise Denied(f"token {self.token.name} is read-only")
        for bucket in self._buckets:
            if not bucket.has_room() and call.name not in ABOUT_THE_NODE:
                raise Overloaded(
                    f"{bucket.owner} is over its rate of {bucket.rate_per_s} operations a second"
                )

    def check_arguments(self, method: str, args: Any) -> None:
        """A batch is allowed, and paid for, as a whole."""
        if method in ABOUT_THE_NODE:
            return
        if (allowed := self.token.types) is not None:
            for touched in types_of(method, args):
                if touched not in allowed:
                    what = "objects" if touched is OTHER else f"type {touched}"
                    raise Denied(f"token {self.token.name} has no access to {what}")
        for bucket in self._buckets:
            bucket.left -= cost_of(method, args)

    def guard(self, answer: Answer, transport: Transport) -> Answer:
        """Leaves to the general path whatever it would refuse. With no limits, it is `answer` itself."""
        if self.token.types is not None:
            answer = _only(_reads_of(self.token.types, transport), answer)
        for bucket in self._buckets:
            answer = _metered(bucket, answer)
        return answer


def _only(is_allowed: Callable[[bytes], object], answer: Answer) -> Answer:
    return lambda data: answer(data) if is_allowed(data) else None


def _metered(bucket: Bucket, answer: Answer) -> Answer:
    def metered(data: bytes) -> bytes | None:
        if not bucket.has_room() or (reply := answer(data)) is None:
            return None
        bucket.left -= 1
        return reply

    return metered


@lru_cache(maxsize=1024)
def _reads_of(types: frozenset[int], transport: Transport) -> Callable[[bytes], object]:
    """Matches the start of a read of one of these types. The fast path takes no repeated argument."""

    def any_of(options: Any) -> bytes:
        return b"(?:" + (b"|".join(map(re.escape, options)) or b"(?!)") + b")"

    if transport.protocol is BINARY:
        names = any_of(len(name).to_bytes(4) + name for name in _READS_OF_ONE_TYPE)
        numbers = any_of(type_.to_bytes(4, signed=True) for type_ in types)
        pattern = rb"\x80\x01\x00\x01" + names + rb".{4}\x08\x00\x01" + numbers
    else:
        names = any_of(bytes([len(name)]) + name for name in _READS_OF_ONE_TYPE)
        pattern = rb"\x82\x21[\x80-\xff]{0,4}[\x00-\x7f]" + names + rb"\x15" + any_of(map(zigzag, types))
    return re.compile((b".{4}" if transport.framed else b"") + pattern, re.DOTALL).match
