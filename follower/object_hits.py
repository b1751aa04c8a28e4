"""The fast path for a readBatch of one object, in the binary protocol. See follower.hits."""

from collections.abc import Callable
from struct import Struct
from typing import Any

from tao.cache.store import Cache
from tao.keys import object_key
from tao.limits import Limits
from tao.values import unpack_fields
from tao.wire import one_object
from tao.wire.framing import frame
from tao.wire.protocols import BINARY, MessageKind

# More than how many times larger an object's fields can be on the wire than as they are stored.
_FIELDS_GROWTH = 128


def object_answerer(
    cache: Cache,
    calls: dict[str, int],
    limits: Limits,
    is_current: Callable[[], bool | None],
    *,
    framed: bool,
) -> Callable[[bytes], bytes | None]:
    """`is_current` gives None while the node cannot yet say whether it is degraded."""
    max_fields = limits.max_message // _FIELDS_GROWTH
    trusted: Callable[[bytes], Any] = cache.trusted
    head, reply_head = (
        BINARY.encode_header("readBatch", kind, 0)[:-4] for kind in (MessageKind.CALL, MessageKind.REPLY)
    )
    before, after = one_object.BEFORE_ID, one_object.AFTER_ID
    if framed:
        head = (len(head + before + after) + 12).to_bytes(4) + head
    request = Struct(f">{len(head)}s4s{len(before)}sq{len(after)}s")

    def answer(data: bytes) -> bytes | None:
        if len(data) != request.size or (current := is_current()) is None:
            return None
        start, seqid, opening, id_, closing = request.unpack(data)
        if start != head or opening != before or closing != after:
            return None
        if (entry := trusted(key := object_key(id_))) is None:
            return None
        if (stored := entry.stored) is None:
            body = one_object.encode_absent(not current)
        elif len(stored.fields) > max_fields:
            return None
        else:
            body = one_object.encode_found(
                id_,
                stored.object_type,
                stored.created_at,
                entry.version,
                unpack_fields(stored.fields),
                stored.expires_at,
                not current,
            )
        cache.hits += 1
        calls["readBatch"] += 1
        cache.hot.count(key)
        reply = b"".join((reply_head, seqid, body))
        return frame(reply) if framed else reply

    return answer
