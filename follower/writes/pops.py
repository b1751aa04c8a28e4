"""One pop, from its admission to its edges. No I/O happens here.

The list's leader usually removes the edges itself. If the leader only offers them, each edge is removed by an
ordinary write, on condition that its version is unchanged. The pop is then repeated for as many edges as had
changed. Every attempt of a call gets the same outcomes from the log, and so numbers its operations in the
same way.
"""

from follower.writes.pending import PendingWrites
from tao.messages.public import Edge, ErrorCode, PopRequest
from tao.model.errors import OutcomeUnknown, TaoError
from tao.model.keys import list_key
from tao.model.packed import Row
from tao.model.types.inverses import Inverses
from tao.routing.actions import POP, REMOVE, RESENT
from tao.routing.operations import Operation, Options
from tao.routing.outcomes import Outcome, unpack_edges


class PendingPop(PendingWrites):
    def __init__(self, request: PopRequest) -> None:
        super().__init__([], False, request.request_id, request.attempt)
        self.pop = self._request = request
        self._rows: list[Row] = []
        self._offered: list[Row] = []
        self._round: list[Operation] = []

    def size(self) -> int:
        return 1

    def keys(self, inverses: Inverses) -> set[bytes]:
        """Leaves out the lists of the inverse edges, which are not known yet."""
        return {list_key(self._request.assoc_type, self._request.from_id)}

    def begin(self, call_id: bytes, flags: int, kept_ms: int) -> None:
        PendingWrites.begin(self, call_id, flags, kept_ms)
        self._round = []
        self._pop(self._request.limit)

    def take_outcomes(self) -> None:
        """Call this after each delivery, until there is nothing more to send."""
        outcomes = [each.outcome for each in self._round if each.outcome is not None]
        offered, self._offered, self._round = self._offered, [], []
        if self.error is not None or not outcomes:
            return
        if offered:
            self._rows += [row for row, outcome in zip(offered, outcomes, strict=True) if outcome.applied]
        errors = [outcome.error() for outcome in outcomes if outcome.code not in (0, ErrorCode.CONFLICT)]
        if errors:
            self._stop(max(filter(None, errors), key=lambda error: isinstance(error, OutcomeUnknown)))
        elif offered:
            self._pop(sum([not outcome.applied for outcome in outcomes]))
        else:
            self._take_edges(outcomes[0])

    def edges(self) -> list[Edge]:
        if self.error is not None:
            raise self.error
        return [row.as_edge(self._request.assoc_type, self._request.from_id) for row in self._rows]

    def _pop(self, limit: int) -> None:
        if limit:
            self._add_to_round(POP, 0, Options(limit=limit, newest=bool(self._request.newest)))

    def _take_edges(self, outcome: Outcome) -> None:
        if outcome.applied:
            self._rows += unpack_edges(outcome.data)
            return
        self._offered = unpack_edges(outcome.data)
        for row in self._offered:
            self._add_to_round(REMOVE, row.to_id, Options(if_version=row.version))

    def _add_to_round(self, action: int, to_id: int, options: Options) -> None:
        operation = Operation(action, self._request.assoc_type, self._request.from_id, to_id, None, options)
        self.add(operation)
        self._round.append(operation)

    def _stop(self, error: TaoError) -> None:
        """Ends the pop after an error. If edges have certainly been removed, the caller gets those instead.

        But if another attempt may have removed more edges, the outcome is unknown, because a short answer
        would lose them.
        """
        if not self._rows or isinstance(error, OutcomeUnknown):
            self.error = error
        elif self.flags & RESENT or self.request_id is not None:
            self.error = OutcomeUnknown(f"the pop was made only in part: {error.message}")
