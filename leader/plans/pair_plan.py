"""What writes do to edges that have an inverse. Like the plan that it extends, it does no I/O."""

from typing import NamedTuple

from msgspec.structs import replace

from leader.plans.edge_plan import EdgePlan, outcome_of
from tao.messages.public import ErrorCode
from tao.model.keys import OBJECTS, list_key
from tao.model.packed import Row
from tao.model.types.edge_types import InversePhase
from tao.model.types.inverses import Inverses, shared_by_pair
from tao.routing.actions import (
    CHANGE_TYPE,
    CHECK,
    IN_TRANSACTION,
    MATCH,
    MIRRORED,
    NOT_PRIMARY,
    REFUSED,
    REORDER,
    RETIMED,
)
from tao.routing.operations import Operation
from tao.routing.outcomes import Outcome, undecided
from tao.storage.rows.fences import FenceOwner
from tao.storage.writes.stored import ListRow, SlotRow, Stored

_MATCHING = InversePhase.MATCHING
_OUT_OF_DATE = undecided(REFUSED, "the edge's type, or its other direction, has changed meanwhile")
_NOT_PRIMARY = undecided(
    NOT_PRIMARY, "the write names an inverse edge, and this node has yet to turn it round"
)


class Matching(NamedTuple):
    """What was read for a MATCH."""

    primary: Row | None
    # The fence's owner when the primary was read. If the owner has changed since, another leader may have
    # matched a later state of the primary.
    owner: FenceOwner | None
    joined: bool  # If false, the pair has not been joined yet, so an absent primary does not mean a removal.
    # If the same leader and database hold the primary, a later write may since have set both directions and
    # left nothing in the outbox. So the transaction reads the primary again. That is valid only while the map
    # is still at `map_version`.
    rereads_primary: bool
    map_version: int


class Joining(NamedTuple):
    """A write's other direction, as it was read while the type's inverse is being filled in."""

    other: Row | None
    other_sequence: int


class PairPlan(EdgePlan):
    """A write's other direction is among the stored rows only if the fence of its `partner_slot` is."""

    def __init__(self, stored: Stored, inverses: Inverses, map_version: int, removal_ttl_s: float) -> None:
        self._stored, self._removal_ttl_s = stored, removal_ttl_s
        self._inverses = inverses
        self._map_version = map_version

    def admit(self, write: Operation, fence: SlotRow) -> Outcome:
        """Applies the write, unless the sender's view of its type is out of date."""
        inverses = self._inverses
        if write.action == MATCH:
            return self._match_as_asked(write, fence)
        if write.action == REORDER:
            return self._reorder(write, fence)
        if not inverses:
            return self.apply(write, fence)
        if write.action == CHANGE_TYPE and (write.space in inverses or write.options.new_type in inverses):
            outcome = outcome_of(False, None, fence)
            outcome.code = int(ErrorCode.INVALID_ARGUMENT)
            outcome.message = "an edge cannot change from or to a type that has an inverse"
            return outcome
        if write.inverse_type(inverses) == OBJECTS:
            return self.apply(write, fence)
        if not write.is_primary(inverses):
            return _NOT_PRIMARY
        if not self.join(write, fence):
            return _OUT_OF_DATE
        if write.flags & IN_TRANSACTION and inverses[write.space].phase is _MATCHING:
            is_whole = write.flags & MIRRORED or write.action == CHECK
            return self.apply(write, fence) if is_whole else _OUT_OF_DATE
        outcome = self.apply(write, fence)
        others = self._partner(write) if inverses[write.space].phase is _MATCHING else None
        row = self._stored.lists[write.key()].edges[write.to_id]
        if others is not None and (row is None or row.data is not None):
            is_retimed = outcome.applied and write.sets_place()
            inverse = self.match(others, write.id, row, is_retimed, self._stored.fences[write.partner_slot])
            outcome.inverse_id, outcome.inverse_sequence = inverse.id, inverse.sequence
        elif outcome.applied:
            self._stored.outbox[write.edge()] = fence.last_sequence
        return outcome

    def join(self, write: Operation, fence: SlotRow) -> bool:
        """While an inverse is being filled in, a pair's first write adopts the edge of the other direction.

        Returns False if the write has to do that, but the other direction was not read.
        """
        if self._inverses[write.space].phase is _MATCHING:
            return True
        stored, edge, found = self._stored, write.edge(), write.found
        if edge in stored.in_outbox or edge in stored.outbox:
            return True
        if found is None:
            return False
        # Both directions share a version from now on, so it must exceed any that the other side has had.
        fence.last_sequence = max(fence.last_sequence, found.other_sequence) + 1
        if found.other is not None:
            version, rows = fence.last_sequence + 1, stored.lists[write.key()]
            own = rows.edges[write.to_id]
            row = own or replace(found.other, to_id=write.to_id, seq=version, id=self._new_id(fence))
            self.store(rows, write.to_id, replace(row, version=version), fence)
        stored.outbox[edge] = fence.last_sequence
        return True

    def _partner(self, write: Operation) -> ListRow | None:
        if write.partner_slot not in self._stored.fences:
            return None
        return self._stored.lists[list_key(write.inverse_type(self._inverses), write.to_id)]

    def _match_as_asked(self, write: Operation, fence: SlotRow) -> Outcome:
        found, rows = write.found, self._stored.lists[write.key()]
        if found.owner != (fence.generation, fence.epoch) or found.map_version != self._map_version:
            return _OUT_OF_DATE
        if not found.joined:
            return outcome_of(False, rows.edges[write.to_id], fence)
        primary = found.primary
        if found.rereads_primary:
            others = self._partner(write)
            if others is None:
                return _OUT_OF_DATE
            latest = others.edges[write.id]
            if latest is None or latest.data is not None:
                primary = latest
            elif primary is None or primary.version != latest.version:
                return _OUT_OF_DATE
        return self.match(rows, write.to_id, primary, write.flags & RETIMED != 0, fence)

    def match(
        self, rows: ListRow, to_id: int, primary: Row | None, is_retimed: bool, fence: SlotRow
    ) -> Outcome:
        old = rows.edges[to_id]
        if primary is None:
            return outcome_of(False, None, fence) if old is None else self.store(rows, to_id, None, fence)
        if old is None or old.time != primary.time or is_retimed:
            seq = fence.last_sequence + 1
        elif shared_by_pair(old) == shared_by_pair(primary):
            return outcome_of(False, old, fence)
        else:
            seq = old.seq
        id_ = self._new_id(fence) if old is None else old.id
        new = Row(to_id, primary.time, seq, id_, primary.version, primary.rank, primary.hidden, primary.data)
        return self.store(rows, to_id, new, fence)

    def _reorder(self, write: Operation, fence: SlotRow) -> Outcome:
        rows = self._stored.lists[write.key()]
        old = rows.edges[write.to_id]
        if old is None:
            return outcome_of(False, None, fence)
        return self.store(rows, write.to_id, replace(old, seq=fence.last_sequence + 1), fence)
