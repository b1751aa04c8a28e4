"""Which replies are too large for a client.

Apache Thrift's libraries refuse a frame that is a little under the default `max_message`, and that ruins
their connection. So the node refuses such a reply first, provided that the caller can ask for less.
"""

from dataclasses import replace
from typing import Any

from tao.messages.public import GetAssocsArgs, ReadAtomicArgs, ReadBatchArgs
from tao.model.errors import InvalidArgument
from tao.model.limits import KIB, THRIFT_FRAME, Limits, reply_too_large

# A scan's reply is large only when it has one item.
_OF_ONE_ITEM = ("getAssocData", "findObject", "scanAssocs", "scanObjects")


def sure_reply_size(max_message: int) -> int:
    """No reply of up to this size is refused. Raising `max_message` means raising clients' limits too."""
    return max_message if max_message > Limits().max_message else min(max_message, THRIFT_FRAME)


def limits_of_hits(limits: Limits) -> Limits:
    """Lowers the fast path's limit, so that `refusal_of_reply` judges any reply that may overflow a frame."""
    must_fit_frame = sure_reply_size(limits.max_message) == THRIFT_FRAME
    return replace(limits, max_message=THRIFT_FRAME - KIB) if must_fit_frame else limits


def refusal_of_reply(
    name: str, arguments: Any, message_size: int, frame_size: int, max_message: int
) -> InvalidArgument | None:
    if message_size > max_message:
        return reply_too_large(max_message)
    if sure_reply_size(max_message) == THRIFT_FRAME < frame_size and not _is_of_one_item(name, arguments):
        return InvalidArgument(
            f"the reply would be over Thrift's default frame size ({THRIFT_FRAME} bytes):"
            " ask for less, or raise max_message"
        )
    return None


def _is_of_one_item(name: str, arguments: Any) -> bool:
    """Refusing such a call would make the edge or object unreadable."""
    if isinstance(arguments, GetAssocsArgs):
        return len(arguments.request.to_ids) == 1
    if isinstance(arguments, ReadBatchArgs | ReadAtomicArgs):
        first, *others = arguments.request.queries
        return not others and (first.lookup is None or len(first.lookup.to_ids) == 1)
    return name in _OF_ONE_ITEM
