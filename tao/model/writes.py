"""Facts about a write: its keys and its type."""

from tao.messages.public import EdgeAction, EdgeWrite, ObjectWrite, WriteResult
from tao.model.errors import TaoError
from tao.model.keys import list_key, object_key

Write = EdgeWrite | ObjectWrite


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
