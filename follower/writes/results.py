"""The results of one call's writes."""

from collections.abc import Iterable

import msgspec

from tao.messages.public import ErrorCode, WriteResult
from tao.model.errors import TaoError, error_for
from tao.model.tickets import encode_ticket

NOT_APPLIED = (ErrorCode.UNAVAILABLE, ErrorCode.OVERLOADED)


def worst_error(results: Iterable[WriteResult]) -> TaoError | None:
    """An unknown outcome, if there is one. A conflict is no error here."""
    errors = [each.error for each in results if each.error and each.error.code != ErrorCode.CONFLICT]
    worst = max(errors, key=lambda error: error.code == ErrorCode.OUTCOME_UNKNOWN, default=None)
    return None if worst is None else error_for(worst.code, worst.message)


class Written(msgspec.Struct, frozen=True):
    results: list[WriteResult]
    sequences: dict[int, int]
    failed_write: int | None = None  # Of an atomic batch.

    def ticket(self) -> bytes:
        return encode_ticket(self.sequences)

    def only_result(self) -> WriteResult:
        [result] = self.results
        if result.error is not None:
            raise error_for(result.error.code, result.error.message)
        return result

    def raise_if_none_was_tried(self) -> None:
        """Raises the error if no write was attempted, so that any client knows to retry them all."""
        first = self.results[0].error if self.results else None
        if first and all(result.error and result.error.code in NOT_APPLIED for result in self.results):
            raise error_for(first.code, first.message)
