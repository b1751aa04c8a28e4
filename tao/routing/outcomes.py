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
    sequence: int  # The slot's sequence after the operation. NO_SEQUENCE if no transaction decided it.
    created: bool = False
    # These two describe the edge's other direction, once that has been made to match.
    inverse_sequence: int = NO_SEQUENCE
    inverse_id: int = 0
    code: int = 0
    message: str = ""
    # An increment's new fields, a pop's edges, a note, the entries that a write needs, or a step's result.
    data: bytes | None = None
    time: int | None = None
    is_repeat: bool = False  # An earlier attempt had this outcome, and this one did nothing.
    # The entries of unique values that changed with the write. A resend needs them to make its ticket.
    entries: bytes | None = None
    # Set only at the sender: the sequences of the slots in which those entries changed.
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
    """Runs `work`, which decides `count` operations.

    If it raises a TaoError, each gets that as its outcome.
    """

    async def decide() -> list[Outcome]:
        try:
            return await work
        except TaoError as error:
            return [failed_with(error)] * count

    promise = promise_of(decide(), [_CRASHED] * count)
    promise.add_done_callback(lambda _promise: work.close())  # `work` never starts if `decide` does not.
    return promise


def pack_edges(rows: list[Row]) -> bytes:
    """A pop's edges, with their data."""
    return pack([astuple(row) for row in rows])


def unpack_edges(data: bytes | None) -> list[Row]:
    return [Row(*fields) for fields in msgspec.msgpack.decode(data)] if data else []


pack = msgspec.msgpack.Encoder().encode
unpack_outcome = msgspec.msgpack.Decoder(Outcome).decode
unpack_outcomes = msgspec.msgpack.Decoder(list[Outcome]).decode
