"""`list-cap`: refuses a call that would make a list longer than its type's cap."""

import asyncio
import re
from collections.abc import Mapping, Sequence

from tao.messages.public import EdgeAction, EdgeWrite
from tao.plugins.api import ClientCall, GraphReader, ListKey, Plugin, Refuse

_MAY_ADD = (EdgeAction.PUT, EdgeAction.RESTORE, EdgeAction.CHANGE_TYPE)
_LOOKUPS_AT_ONCE = 64
_BY_ROOM_TAKEN = (None, False, True)  # Absent, hidden and visible.


class ListCap(Plugin):
    """Each setting is TYPE=CAP, such as 1=5000."""

    calls = ("addAssoc", "writeBatch", "writeAtomic")

    def __init__(self, settings: Mapping[str, str]) -> None:
        if not settings:
            raise ValueError("it needs a cap for at least one type, such as --set 1=5000")
        self._caps: dict[int, int] = {}
        for key, value in settings.items():
            if not re.fullmatch(r"-?[0-9]{1,10}", key) or not -(2**31) <= int(key) < 2**31:
                raise ValueError(f"{key!r} is not a type's number: use TYPE=CAP, such as 1=5000")
            if not re.fullmatch(r"[0-9]{1,18}", value):
                raise ValueError(f"the cap of type {key} must be a whole number, 0 or more, not {value!r}")
            self._caps[int(key)] = int(value)
        self.types = frozenset(self._caps)

    async def before_call(self, call: ClientCall, graph: GraphReader) -> None:
        writes: dict[ListKey, list[EdgeWrite]] = {}
        for write in call.edges:
            for assoc_type in {write.assoc_type, _type_after(write)} & self._caps.keys():
                writes.setdefault((assoc_type, write.from_id), []).append(write)
        growing = [key for key, own in writes.items() if any(_may_add(each, key) for each in own)]
        # Most lists have room even if every write adds an edge, and need no look at the database.
        near = [
            key
            for key, count in zip(growing, await graph.counts(growing), strict=True)
            if count + len(writes[key]) + sum(map(len, call.ahead[key])) > self._caps[key[0]]
        ]
        for start in range(0, len(near), _LOOKUPS_AT_ONCE):
            some = near[start : start + _LOOKUPS_AT_ONCE]
            fits = await asyncio.gather(*(self._fits(key, writes[key], call, graph) for key in some))
            if not all(fits):
                assoc_type, from_id = some[fits.index(False)]
                raise Refuse(
                    f"the list of type {assoc_type} from {from_id} may have at most "
                    f"{self._caps[assoc_type]} edges"
                )

    async def _fits(self, key: ListKey, own: list[EdgeWrite], call: ClientCall, graph: GraphReader) -> bool:
        """Plays the calls ahead, and then this one. Playing one that is committed already changes nothing."""
        calls = [*call.ahead[key], own]
        state = await graph.lookup(key, {write.to_id for writes in calls for write in writes})
        is_visible = dict.fromkeys(state.visible, True) | dict.fromkeys(state.hidden, False)
        length, fits = state.length, True
        for writes in calls:
            changed = _play(writes, key, is_visible)
            growth = sum(bool(now) - bool(is_visible.get(to_id)) for to_id, now in changed.items())
            # A call ahead that does not fit is about to be refused, and takes no room.
            if fits := growth <= 0 or length + growth <= self._caps[key[0]]:
                length += growth
                is_visible.update({to_id: now for to_id, now in changed.items() if now is not None})
                for to_id in [to_id for to_id, now in changed.items() if now is None]:
                    is_visible.pop(to_id, None)
        return fits


def _type_after(write: EdgeWrite) -> int:
    is_move = write.action == EdgeAction.CHANGE_TYPE
    return write.new_type if is_move and write.new_type is not None else write.assoc_type


def _may_add(write: EdgeWrite, key: ListKey) -> bool:
    is_hidden = write.action == EdgeAction.PUT and write.hidden
    return write.action in _MAY_ADD and _type_after(write) == key[0] and not is_hidden


def _play(writes: Sequence[EdgeWrite], key: ListKey, before: Mapping[int, bool]) -> dict[int, bool | None]:
    """What becomes of each edge: visible (True), hidden (False) or absent (None)."""
    after: dict[int, bool | None] = {}
    for write in writes:
        old = after.get(write.to_id, before.get(write.to_id))
        if _may_add(write, key):
            new = None if write.action == EdgeAction.RESTORE and old is None else True
        elif write.action in (EdgeAction.REMOVE, EdgeAction.CHANGE_TYPE):
            new = None
        elif write.action == EdgeAction.PUT or (write.action == EdgeAction.HIDE and old):
            new = False
        else:
            new = old
        # A write that may not be applied makes no room, and may leave a hidden edge for a later RESTORE.
        is_conditional = write.if_version is not None or write.keep_newer
        after[write.to_id] = max(old, new, key=_BY_ROOM_TAKEN.index) if is_conditional else new
    return after
