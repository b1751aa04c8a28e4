"""Atomic batches: what they may hold, and how the failure of one write is told."""

from collections.abc import Sequence

from msgspec.structs import replace

from follower.writes.results import Written
from follower.writes.validation import check_write
from tao.concurrency.background import Pacer
from tao.messages.public import EdgeWrite, ErrorCode, Failure, ObjectWrite, WriteResult
from tao.model.errors import InvalidArgument
from tao.model.limits import Limits
from tao.model.slots import slot_of
from tao.model.writes import Write, is_recount


async def checked_for_one_slot(writes: Sequence[Write], limits: Limits) -> list[Write]:
    """The writes, with any object that needs an id placed near the others."""
    anchor, pacer = next((id_ for id_ in map(_id_of, writes) if id_ is not None), None), Pacer()
    checked: list[Write] = []
    for index, write in enumerate(writes):
        if pacer.is_due():
            await pacer.rest()
        try:
            await check_write(write, limits)
            if is_recount(write):
                raise InvalidArgument("RECOUNT cannot be part of an atomic batch")
            if (id_ := _id_of(write)) is None:
                write = replace(write, near_id=anchor)
            elif anchor is not None and slot_of(id_) != slot_of(anchor):
                raise InvalidArgument(
                    f"an atomic batch keeps to one slot, and ids {anchor} and {id_} share none"
                )
        except InvalidArgument as error:
            raise InvalidArgument(f"{_name_of(writes, index)}: {error.message}") from None
        checked.append(write)
    return checked


def as_one_outcome(writes: Sequence[Write], results: list[WriteResult], sequences: dict[int, int]) -> Written:
    """If one write has failed, the others get its code, and a message that names it."""
    failures = [(index, result.error) for index, result in enumerate(results) if result.error]
    if len(failures) != 1 or failures[0][1].code == ErrorCode.OUTCOME_UNKNOWN:
        return Written(results, sequences)
    [(index, error)] = failures
    failure = Failure(error.code, f"{_name_of(writes, index)}: {error.message}")
    told = [WriteResult(False, 0, 0, failure)] * len(results)
    told[index] = replace(results[index], error=failure)
    return Written(told, sequences, index)


def _id_of(write: Write) -> int | None:
    if isinstance(write, EdgeWrite):
        return write.from_id
    return write.near_id if write.id is None else write.id


def _name_of(writes: Sequence[Write], index: int) -> str:
    if isinstance(writes[index], ObjectWrite):
        return f"objects[{index - sum(isinstance(write, EdgeWrite) for write in writes)}]"
    return f"edges[{index}]"
