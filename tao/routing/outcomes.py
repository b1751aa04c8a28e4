"""What became of an operation. The same form goes to its sender and into the leader's log."""

from collections.abc import Coroutine
from typing import Any

import msgspec
from msgspec.structs import astuple

from tao.concurrency.promises import Promise, promise_of
from tao.messages.public import ErrorCode
from tao.model.errors import NotMine, OutcomeUnknown, TaoError, error_for
from tao.model.packed import Row
from tao.routing.actions import REFUSED, UNLOGGED

NO_SEQUENCE = -1


class Outcome(msgspec.Struct, array_like=True, omit_defaults=True, gc=False):
    """It is stored as a MessagePack array, so fields may be added only at the end."""

    applied: bool
    id: int
    version: int
    sequence: int  # The slot's, once the operation is done. NO_SEQUENCE if no transaction decided it.
    created: bool = False
    # Of the edge's other direction, if the same transaction made that match.
    inverse_sequence: int = NO_SEQUENCE
    inverse_id: int = 0
    code: int = 0
    message: str = ""
    # An increment's new fields, a pop's edges, or a note.
    data: bytes | None = None
    time: int | None = None
    is_repeat: bool = False  # An earlier attempt had this outcome, and this one did nothing.
    # The entries of unique values that changed with it. A repeat needs them to make its ticket.
    entries: bytes | None = None
    # Only at its sender: the sequences of the slots where its transaction changed entries for it.
    entry_sequences: dict[int, int] | None = None

    def error(self) -> TaoError | None:
        return error_for(self.error_code(), self.message) if self.code else None

    def error_code(self) -> ErrorCode:
        if self.code > 0:
            return ErrorCode(self.code)
        return ErrorCode.OUTCOME_UNKNOWN if self.code == UNLOGGED else ErrorCode.UNAVAILABLE


def undecided(code: int, message: str) -> Outcome:
    return Outcome(False, 0, 0, NO_SEQUENCE, code=code, message=message)


def failed_with(error: TaoError) -> Outcome:
    return undecided(REFUSED if isinstance(error, NotMine) else int(error.code), error.message)


_CRASHED = failed_with(OutcomeUnknown("the write failed inside the server; its log has the cause"))


def decide_later(work: Coroutine[Any, Any, list[Outcome]], count: int) -> Promise:
    """Runs work on this many operations. If it raises a TaoError, that is the outcome of each."""

    async def decide() -> list[Outcome]:
        try:
            return await work
        except TaoError as error:
            return [failed_with(error)] * count

    promise = promise_of(decide(), [_CRASHED] * count)
    promise.add_done_callback(lambda _promise: work.close())  # If `decide` never started, neither did this.
    return promise


def pack_edges(rows: list[Row]) -> bytes:
    """A pop's edges, with their data."""
    return pack([astuple(row) for row in rows])


def unpack_edges(data: bytes | None) -> list[Row]:
    return [Row(*fields) for fields in msgspec.msgpack.decode(data)] if data else []


pack = msgspec.msgpack.Encoder().encode
unpack_outcome = msgspec.msgpack.Decoder(Outcome).decode
unpack_outcomes = msgspec.msgpack.Decoder(list[Outcome]).decode
