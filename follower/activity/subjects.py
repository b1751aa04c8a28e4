"""Which lists and objects a call is about.

They are found by the names of the IDL's fields, so a new call that uses those names needs no code here.
"""

from collections.abc import Iterator
from struct import Struct
from typing import Any, NamedTuple

from follower.questions.forms import QUESTION_BYTES
from tao.messages.peer import OperationsRequest, PartRequest
from tao.messages.public import EdgeWrite, ObjectWrite, WalkQuery, WatchRequest
from tao.messages.schema import Record
from tao.model.keys import OBJECTS, split_key
from tao.routing.operations import unpack_run

# The space and id of a packed question. follower/questions/packing.py has the whole layout.
_PACKED_KEY = Struct(">8xqq")
_SPACE_OF_STEP = Struct(">8xq")  # As follower/walks/rounds/steps.py packs a part of a walk.


class Subject(NamedTuple):
    """A list or an object. A call may name only half of one: a scan has no id, for example."""

    space: int | None  # A list's type, or OBJECTS.
    id: int | None

    def __str__(self) -> str:
        space = "object" if self.space == OBJECTS else self.space
        return ":".join("*" if half is None else str(half) for half in (space, self.id))


def subject_of(item: bytes | EdgeWrite | ObjectWrite | Subject) -> Subject:
    """Takes a key, a write or a subject."""
    if isinstance(item, bytes):
        return Subject(*split_key(item))
    if isinstance(item, EdgeWrite):
        return Subject(item.assoc_type, item.from_id)
    return Subject(OBJECTS, item.id) if isinstance(item, ObjectWrite) else item


def find_subjects(method: str, value: object) -> Iterator[tuple[Subject, Any]]:
    """Goes through a call's arguments, and gives each subject with the record that names it."""
    if isinstance(value, list):
        for each in value if value and isinstance(value[0], Record) else ():
            yield from find_subjects(method, each)
    elif isinstance(value, Record):
        for subject in _named_by(method, value):
            yield subject, value
        for name in value.__struct_fields__:
            yield from find_subjects(method, getattr(value, name))


def _named_by(method: str, record: Any) -> Iterator[Subject]:
    names = record.__struct_fields__
    if isinstance(record, PartRequest):
        for at in range(0, len(record.questions) - QUESTION_BYTES + 1, QUESTION_BYTES):
            yield Subject(*_PACKED_KEY.unpack_from(record.questions, at))
        if record.walk_steps:
            yield Subject(_SPACE_OF_STEP.unpack_from(record.walk_steps)[0], None)
    elif isinstance(record, OperationsRequest):
        for run in record.operations:
            yield from (Subject(each.space, each.id) for each in unpack_run(run))
    elif "key" in names:
        yield subject_of(record.key)
    elif "keys" in names:
        yield from map(subject_of, record.keys or ())
    elif "scan_type" in names:
        is_of_objects = method == "scanObjects" or getattr(record, "objects", False)
        yield Subject(OBJECTS if is_of_objects else record.scan_type, None)
    elif isinstance(record, WatchRequest):
        yield from (Subject(each, None) for each in record.assoc_types)
        if record.object_types:
            yield Subject(OBJECTS, None)
    elif isinstance(record, WalkQuery):
        space = record.steps.hops[0].assoc_type if record.steps.hops else OBJECTS
        yield from (Subject(space, id_) for id_ in record.from_ids)
    elif "from_ids" in names:
        yield from (Subject(record.assoc_type, id_) for id_ in record.from_ids)
    elif "assoc_type" in names or getattr(record, "from_id", None) is not None:
        yield Subject(getattr(record, "assoc_type", None), getattr(record, "from_id", None))
        if "other_type" in names:
            yield Subject(record.other_type, record.other_id)
    elif "id" in names or "object_type" in names:
        yield Subject(OBJECTS, getattr(record, "id", None))
