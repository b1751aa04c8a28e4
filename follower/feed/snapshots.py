"""The first stage of a watch with a snapshot: every existing row, as a PUT.

The watch's places are taken before the scan begins. So whatever changes during the scan, whether the scan
shows it or not, comes again from the log.
"""

from collections.abc import Sequence
from dataclasses import replace
from zlib import crc32

from follower.feed.cursors import Cursor, ScanPlace, later, scan_end
from follower.reads.scans import Scans
from tao.messages.peer import FeedPlace
from tao.messages.public import ChangeKind, FeedChange, ScanRequest
from tao.model.errors import InvalidArgument
from tao.model.feed.kept_types import is_of_objects, type_of_space
from tao.model.keys import slot_of_id


def begin_snapshot(spaces: Sequence[int]) -> ScanPlace:
    return ScanPlace(crc32(repr(list(spaces)).encode()), spaces[0], [0])


async def next_rows(
    scans: Scans, cursor: Cursor, spaces: Sequence[int], slots: range, limit: int, deadline: float
) -> tuple[list[FeedChange], Cursor]:
    """One step of the scan. After the last row of the last type, the new cursor has no snapshot."""
    at = cursor.snapshot
    assert at is not None
    of_objects = is_of_objects(at.space)
    if at.types_hash != begin_snapshot(spaces).types_hash or at.space not in spaces:
        raise InvalidArgument(
            "the cursor is inside a snapshot of other types, which cannot change until it ends"
        )
    if len(at.key) not in (1, 2 if of_objects else 5):
        raise InvalidArgument("the cursor is not one that this cluster's change feed gave")
    key, changes = max(at.key, [slots.start]), []
    if key[0] < slots.stop:
        request = ScanRequest(type_of_space(at.space), limit)
        found, last_slot = await scans.step(request, of_objects, key, deadline, slots)
        if found.seen is not None and (found.edges or found.objects):
            cursor = _having_seen(cursor, found.seen)
        key = found.after or [last_slot + 1]
        for each in found.objects:
            end = scan_end((slot_of_id(each.id), each.id))
            changes.append(FeedChange(ChangeKind.PUT, False, end, None, each, True))
        for edge, seq in zip(found.edges, found.seqs or [], strict=True):
            end = scan_end((slot_of_id(edge.from_id), edge.from_id, edge.time, seq, edge.to_id))
            changes.append(FeedChange(ChangeKind.PUT, False, end, edge, None, True))
    if key[0] < slots.stop:
        return changes, replace(cursor, snapshot=at._replace(key=key))
    following = spaces[spaces.index(at.space) + 1 :]
    return changes, replace(cursor, snapshot=at._replace(space=following[0], key=[0]) if following else None)


def _having_seen(cursor: Cursor, seen: FeedPlace) -> Cursor:
    """Adds the scan's witness to the cursor, which must fail if a commit that the rows showed is lost."""
    slot, places = seen.slots[0], list(cursor.places)
    for index, place in enumerate(places):
        if place.stream == seen.stream and place.slots >> slot & 1:
            places[index] = place._replace(witness=later(place.witness, seen.witness))
            return replace(cursor, places=places)
    others = [each for each in cursor.seen_ahead if each[1] != seen.stream]
    return replace(
        cursor, seen_ahead=[*others, (slot, seen.stream, seen.witness.number, seen.witness.offset)]
    )
