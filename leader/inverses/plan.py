"""What writes do to edges that have an inverse. Like the plan that it extends, it does no I/O."""

from collections.abc import Container, Mapping

from msgspec.structs import replace

from leader.edge_plan import EdgePlan, result_of
from tao.cache.packed import Row
from tao.catalog.types import InversePhase
from tao.errors import InvalidArgument
from tao.inverses import EdgeKey, Inverses, counterpart_of_write, is_primary, shared_by_pair
from tao.storage.edges import Head
from tao.storage.fences import Fence, Token
from tao.upstream import failed
from tao.wire.messages import EdgeAction, EdgeWrite, WriteResult


class Matching(EdgeWrite):
    """Makes the edge match its primary."""

    primary: Row | None = None
    # Under which the primary was read. Under any other, another leader may have matched a later state.
    token: Token | None = None
    joined: bool = True  # If not, the primary's absence says nothing yet.


class Joining(EdgeWrite):
    """A write to a primary edge while the inverse is being filled in, with the other direction as it was."""

    other: Row | None = None
    other_sequence: int = 0


class PairPlan(EdgePlan):
    def __init__(
        self,
        heads: dict[bytes, Head],
        rows: dict[bytes, dict[int, Row]],
        now_ms: int,
        corrections: Mapping[bytes, int],
        inverses: Inverses,
        joined: Container[EdgeKey],
    ) -> None:
        super().__init__(heads, rows, now_ms, corrections)
        self.outbox: dict[EdgeKey, int] = {}
        self._inverses = inverses
        self._joined = joined

    def admit(self, write: EdgeWrite, fence: Fence) -> WriteResult | None:
        """None if the sender does not know what this leader does of the type, and must look again."""
        inverses = self._inverses
        if not inverses:
            return self.apply(write, fence)
        if isinstance(write, Matching):
            return self._match(write, fence) if write.token == fence.token else None
        if write.action == EdgeAction.CHANGE_TYPE and (
            write.assoc_type in inverses or write.new_type in inverses
        ):
            return failed(InvalidArgument("an edge cannot change from or to a type that has an inverse"))
        if counterpart_of_write(inverses, write) is None:
            return self.apply(write, fence)
        edge = EdgeKey.of(write)
        if not is_primary(inverses, edge):
            return None
        filling = inverses[write.assoc_type].phase is InversePhase.FILLING
        if filling and edge not in self._joined and edge not in self.outbox:
            if not isinstance(write, Joining):
                return None
            self._join(edge, write, fence)
        result = self.apply(write, fence)
        if result.applied:
            self.outbox[edge] = fence.last_sequence
        return result

    def _join(self, edge: EdgeKey, write: Joining, fence: Fence) -> None:
        # The pair shares its versions from now on, so they must pass any that the other side has had.
        fence.last_sequence = max(fence.last_sequence, write.other_sequence) + 1
        if write.other is not None:
            version = fence.last_sequence + 1
            own = self._rows[edge.list_key].get(edge.to_id)
            row = own or replace(write.other, to_id=edge.to_id, seq=version, id=self._new_id(fence))
            self._store(edge.list_key, edge.to_id, replace(row, version=version), fence)
        self.outbox[edge] = fence.last_sequence

    def _match(self, write: Matching, fence: Fence) -> WriteResult:
        key, primary = EdgeKey.of(write).list_key, write.primary
        old = self._rows[key].get(write.to_id)
        if not write.joined or (primary is None and old is None):
            return result_of(False, old)
        if primary is None:
            return self._store(key, write.to_id, None, fence)
        if old is None or old.time != primary.time or write.action == EdgeAction.TOUCH:
            seq = fence.last_sequence + 1
        elif shared_by_pair(old) == shared_by_pair(primary):
            return result_of(False, old)
        else:
            seq = old.seq
        edge_id = self._new_id(fence) if old is None else old.id
        return self._store(key, write.to_id, replace(primary, to_id=write.to_id, seq=seq, id=edge_id), fence)
