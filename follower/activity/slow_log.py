"""What a line of the slow log says about a call's arguments. It never has an edge's or an object's data."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

from follower.activity.subjects import Subject, find_subjects, subject_of
from tao.messages.peer import SlotSpan
from tao.model.keys import OBJECTS

_MAX_NAMED = 5
_MAX_SEARCHED = 100  # A long batch may name one list all the way through.
_DETAILS = ("object_type", "field", "scan_type", "offset", "limit")
_COUNTED = ("queries", "edges", "objects", "from_ids", "to_ids", "fetches")


def describe_call(method: str, args: Any, missed: Sequence[bytes]) -> dict[str, object]:
    """Names the call's first list or object in full, then a few others, and a few of the keys that missed."""
    found: list[tuple[Subject, Any]] = []
    with suppress(Exception):  # The call may have failed for a malformed key, and must still be answered.
        found += islice(find_subjects(method, args), _MAX_SEARCHED)
    request = getattr(args, "request", args)
    first, record = found[0] if found else (Subject(None, None), request)
    fields = _name_in_full(first)
    for name in _DETAILS:
        if (value := getattr(record, name, getattr(request, name, None))) is not None:
            fields[name] = value
    if isinstance(span := getattr(request, "span", None), SlotSpan):
        fields["slots"] = f"{span.first_slot}-{span.last_slot}"
    for name in _COUNTED:
        if (items := getattr(request, name, None)) and isinstance(items, list):
            fields[name] = len(items)
    if others := _name_a_few(subject for subject, _ in found if subject != first):
        fields["others"] = others
    if missed:
        fields["missed"] = _name_a_few(map(subject_of, missed[:_MAX_SEARCHED]))
    return fields


def _name_in_full(subject: Subject) -> dict[str, object]:
    if subject.space == OBJECTS:
        named = {"object_id": subject.id}
    else:
        named = {"assoc_type": subject.space, "from_id": subject.id}
    return {name: value for name, value in named.items() if value is not None}


def _name_a_few(subjects: Iterable[Subject]) -> str:
    names = list(dict.fromkeys(map(str, subjects)))
    return ",".join(names if len(names) <= _MAX_NAMED else [*names[:_MAX_NAMED], "..."])
