"""What the attempts of one batch have said about each of its writes, taken together."""

from tao.messages.public import ErrorCode, Failure, WriteReply, WriteResult
from tao.model.tickets import merge_tickets

_REFUSALS = (ErrorCode.UNAVAILABLE, ErrorCode.OVERLOADED, ErrorCode.DENIED)


def is_unknown(result: WriteResult) -> bool:
    return result.error is not None and result.error.code == ErrorCode.OUTCOME_UNKNOWN


def _is_refused(result: WriteResult) -> bool:
    return result.error is not None and result.error.code in _REFUSALS


class Outcomes:
    """A definite result is kept for good. An unknown result is replaced only by a definite result."""

    def __init__(self, first: WriteReply, earlier_doubt: str | None) -> None:
        self._results = first.edges + first.objects
        self._edge_count = len(first.edges)
        self._ticket = first.ticket
        self._failed_write: int | None = None
        if earlier_doubt is not None:
            self.doubt_refusals(earlier_doubt)
        self.add(first)

    def add(self, reply: WriteReply) -> None:
        self._is_worth_resending = False
        for index, (old, new) in enumerate(zip(self._results, reply.edges + reply.objects, strict=True)):
            if _is_refused(old) or (is_unknown(old) and not _is_refused(new)):
                self._results[index] = new
            # A write that is denied now would be denied again.
            is_denied = new.error is not None and new.error.code == ErrorCode.DENIED
            self._is_worth_resending |= is_unknown(self._results[index]) and not is_denied
        self._ticket = merge_tickets(self._ticket, reply.ticket)
        self._failed_write = reply.failed_write

    def doubt_refusals(self, reason: str) -> None:
        """Marks refused writes as unknown, after an attempt with no results that may have applied them."""
        unknown = Failure(ErrorCode.OUTCOME_UNKNOWN, reason)
        self._results = [
            WriteResult(False, 0, 0, unknown) if _is_refused(result) else result for result in self._results
        ]

    def open_doubt(self) -> str | None:
        """Why a write is still in doubt, if another attempt could settle that."""
        if not self._is_worth_resending:
            return None
        return next(result.error.message for result in self._results if result.error and is_unknown(result))

    def reply(self) -> WriteReply:
        edges, objects = self._results[: self._edge_count], self._results[self._edge_count :]
        return WriteReply(edges, objects, self._ticket, self._failed_write)
