"""One exception for each error code of the service."""

from typing import ClassVar

from tao.messages.public import ErrorCode, Failure


class TaoError(Exception):
    """A call failed. The message names the argument, limit or component at fault."""

    code: ClassVar[ErrorCode]
    write_index: int | None = None  # The write that failed an atomic batch, counting edges and then objects.

    def __init__(self, message: str) -> None:
        super().__init__(message)
        self.message = message

    def __str__(self) -> str:
        return f"{self.code.name}: {self.message}"

    def as_failure(self) -> Failure:
        return Failure(code=self.code, message=self.message)


class InvalidArgument(TaoError):
    """Missing, wrongly typed, negative or past a limit."""

    code = ErrorCode.INVALID_ARGUMENT


class Unavailable(TaoError):
    """Certainly not applied, now or later. Safe to retry."""

    code = ErrorCode.UNAVAILABLE


class Overloaded(TaoError):
    """Shed or rate-limited, and not applied. Retry after a pause."""

    code = ErrorCode.OVERLOADED


class OutcomeUnknown(TaoError):
    """The write may or may not take effect."""

    code = ErrorCode.OUTCOME_UNKNOWN


class Conflict(TaoError):
    """A condition did not hold, a unique value is taken, or a transaction's reads kept changing."""

    code = ErrorCode.CONFLICT


class Denied(TaoError):
    """Not authenticated, or not allowed."""

    code = ErrorCode.DENIED


class CursorExpired(TaoError):
    """A watch cannot go on without a gap: its cursor is older than the log, or commits were lost."""

    code = ErrorCode.CURSOR_EXPIRED


class NotMine(Unavailable):
    """Between nodes: this one does not lead the slot just now, so the sender should look again."""

    def __init__(self, message: str, map_version: int = 0) -> None:
        super().__init__(message)
        self.map_version = map_version


class SetupError(Exception):
    """Something that an operator must put right. The message is one line, and says how."""


_BY_CODE = {
    error.code: error
    for error in (InvalidArgument, Unavailable, Overloaded, OutcomeUnknown, Conflict, Denied, CursorExpired)
}


def error_for(code: ErrorCode, message: str) -> TaoError:
    return _BY_CODE[code](message)
