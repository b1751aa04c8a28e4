"""What writes do to edges that have an inverse. Like the plan that it extends, it does no I/O."""

from collections.abc import Container, Iterable, Mapping

from msgspec.structs import replace

from leader.writes.edge_plan import EdgePlan, result_of
from tao.messages.public import EdgeAction, EdgeWrite, WriteResult
from tao.model.errors import InvalidArgument
from tao.model.inverses import EdgeKey, Inverses, counterpart_of_write, is_primary, sets_place, shared_by_pair
from tao.model.packed import Row
from tao.model.types.edge_types import InversePhase
from tao.model.writes import Write, failed
from tao.storage.rows.edges import Head
from tao.storage.rows.fences import Fence, FenceOwner

_MATCHING = InversePhase.MATCHING


class Matching(EdgeWrite):
    """A write that makes an inverse edge match its primary."""

    primary: Row | None = None
    # The fence's owner when the primary was read. If it has changed, a later state may have been matched.
    owner: FenceOwner | None = None
    joined: bool = True  # If not, the primary's absence says nothing yet.
    # If the same leader and database hold the primary, a later write may since have set both directions and
    # left nothing in the outbox. So the transaction reads the primary again. The map must not have changed.
    rereads_primary: bool = False
    map_version: int = 0


class Joining(EdgeWrite):
    """A write to a primary edge while the inverse is being filled in, with the other direction as it was."""

    other: Row | None = None
    other_sequence: int = 0


class Paired(WriteResult):
    """The result of a write whose transaction also wrote the other direction."""

    inverse: WriteResult | None = None


def partner_of(inverses: Inverses, write: Write) -> EdgeKey | None:
    """The other direction, if a transaction that also holds its slot is to read it."""
    if isinstance(write, Matching):
        return counterpart_of_write(inverses, write) if write.rereads_primary else None
    if not isinstance(write, EdgeWrite) or (record := inverses.get(write.assoc_type)) is None:
        return None
    return counterpart_of_write(inverses, write) if record.phase is _MATCHING else None


class PairPlan(EdgePlan):
    def __init__(
        self,
        heads: dict[bytes, Head],
        rows: dict[bytes, dict[int, Row]],
        now_ms: int,
        corrections: Mapping[bytes, int],
        inverses: Inverses,
        joined: Container[EdgeKey],
        fences: Mapping[int, Fence],
        map_version: int,
    ) -> None:
        """`rows` has the partners of the writes, if `fences` has their slots."""
        super().__init__(heads, rows, now_ms, corrections)
        self.outbox: dict[EdgeKey, int] = {}
        self._inverses = inverses
        self._joined = joined
        self._fences = fences
        self._map_version = map_version

    def admit(self, write: EdgeWrite, fence: Fence) -> WriteResult | None:
        """Applies the write.

        None if the sender's view of the type or the fence is out of date, and it must retry.
        """
        inverses = self._inverses
        if not inverses:
            return self.apply(write, fence)
        if isinstance(write, Matching):
            is_current = write.owner == fence.owner and write.map_version == self._map_version
            return self._match_as_asked(write, fence) if is_current else None
        if write.new_type is not None and (write.assoc_type in inverses or write.new_type in inverses):
            return failed(InvalidArgument("an edge cannot change from or to a type that has an inverse"))
        if (other := counterpart_of_write(inverses, write)) is None:
            return self.apply(write, fence)
        edge = EdgeKey.of(write)
        if not is_primary(inverses, edge):
            return None
        filling = inverses[write.assoc_type].phase is not _MATCHING
        if filling and edge not in self._joined and edge not in self.outbox:
            if not isinstance(write, Joining):
                return None
            self._join(edge, write, fence)
        result = self.apply(write, fence)
        if not filling and (other_fence := self._fences.get(other.slot)) is not None:
            row = self._rows[edge.list_key].get(edge.to_id)
            if row is None or row.data is not None:
                inverse = self._match(other, row, result.applied and sets_place(write), other_fence)
                return Paired(
                    result.applied, result.id, result.version, result.error, None, result.created, inverse
                )
        if result.applied:
            self.outbox[edge] = fence.last_sequence
        return result

    def join_first(self, writes: Iterable[Write]) -> None:
        """A join raises the version. If a refused atomic run undid it, no condition could ever be met."""
        for write in writes:
            if isinstance(write, Joining) and (record := self._inverses.get(write.assoc_type)) is not None:
                edge = EdgeKey.of(write)
                is_due = (
                    record.phase is not _MATCHING and edge not in self._joined and edge not in self.outbox
                )
                if is_due and edge.slot in self._fences and is_primary(self._inverses, edge):
                    self._join(edge, write, self._fences[edge.slot])

    def _join(self, edge: EdgeKey, write: Joining, fence: Fence) -> None:
        # The pair shares its versions from now on, so they must pass any that the other side has had.
        fence.last_sequence = max(fence.last_sequence, write.other_sequence) + 1
        if write.other is not None:
            version = fence.last_sequence + 1
            own = self._rows[edge.list_key].get(edge.to_id)
            row = own or replace(write.other, to_id=edge.to_id, seq=version, id=self._new_id(fence))
            self._store(edge.list_key, edge.to_id, replace(row, version=version), fence)
        self.outbox[edge] = fence.last_sequence

    def _match_as_asked(self, write: Matching, fence: Fence) -> WriteResult | None:
        edge, primary = EdgeKey.of(write), write.primary
        if not write.joined:
            return result_of(False, self._rows[edge.list_key].get(edge.to_id))
        if (partner := partner_of(self._inverses, write)) is not None:
            if partner.slot not in self._fences:
                return None
            latest = self._rows[partner.list_key].get(partner.to_id)
            if latest is None or latest.data is not None:
                primary = latest
            elif primary is None or primary.version != latest.version:
                return None
        return self._match(edge, primary, write.action == EdgeAction.TOUCH, fence)

    def _match(self, edge: EdgeKey, primary: Row | None, is_retimed: bool, fence: Fence) -> WriteResult:
        key, to_id = edge.list_key, edge.to_id
        old = self._rows[key].get(to_id)
        if primary is None:
            return result_of(False, None) if old is None else self._store(key, to_id, None, fence)
        if old is None or old.time != primary.time or is_retimed:
            seq = fence.last_sequence + 1
        elif shared_by_pair(old) == shared_by_pair(primary):
            return result_of(False, old)
        else:
            seq = old.seq
        edge_id = self._new_id(fence) if old is None else old.id
        return self._store(key, to_id, replace(primary, to_id=to_id, seq=seq, id=edge_id), fence)
