"""Facts about a write: its keys and its type."""

from tao.messages.public import EdgeAction, EdgeWrite, ObjectAction, ObjectWrite, WriteResult
from tao.model.errors import TaoError
from tao.model.keys import list_key, object_key

Write = EdgeWrite | ObjectWrite

_EDGE_CHECKS = (EdgeAction.CHECK, EdgeAction.CHECK_LIST)
_OBJECT_CHECKS = (ObjectAction.CHECK, ObjectAction.CHECK_VALUE)


def is_check(write: Write) -> bool:
    """Whether it only has a condition, and can change nothing."""
    return write.action in (_EDGE_CHECKS if isinstance(write, EdgeWrite) else _OBJECT_CHECKS)


def needs_this_release(write: Write) -> bool:
    """Whether a node of the last release would refuse it, or ignore a part of it."""
    if isinstance(write, EdgeWrite) and write.keep_newer and write.action == EdgeAction.REMOVE:
        return True
    return bool(write.if_exists) or is_check(write)


def keys_of_write(write: Write) -> tuple[bytes, ...]:
    if isinstance(write, ObjectWrite):
        return (object_key(write.id or 0),)
    key = list_key(write.assoc_type, write.from_id)
    if write.new_type is not None and write.action == EdgeAction.CHANGE_TYPE:
        return key, list_key(write.new_type, write.from_id)
    return (key,)


def type_of_write(write: Write) -> int | None:
    """None for a write to an object that does not name its type."""
    return write.assoc_type if isinstance(write, EdgeWrite) else write.object_type


def failed(error: TaoError) -> WriteResult:
    return WriteResult(False, 0, 0, error.as_failure())
