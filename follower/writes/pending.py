"""One call's writes, from their admission to their results. No I/O happens here."""

from hashlib import blake2b
from math import inf
from typing import Any

from msgspec.structs import replace

from follower.writes.validation import check_edge_write, check_object_write, check_size, in_steps
from tao.concurrency.background import Pacer
from tao.messages.public import (
    EdgeWrite,
    ErrorCode,
    Failure,
    ObjectAction,
    ObjectWrite,
    PopRequest,
    Reservation,
    WriteAttempt,
    WriteResult,
)
from tao.model.errors import InvalidArgument, TaoError, Unavailable, error_for
from tao.model.keys import join_key, object_key, slot_of_id
from tao.model.limits import MAX_TRANSACTION_BYTES, MAX_TRANSACTION_WRITES, Limits
from tao.model.slots import SLOT_COUNT, id_in_slot
from tao.model.types.inverses import EdgeKey, Inverses, is_primary
from tao.model.types.unique import UniqueFields
from tao.model.values import from_values, pack_fields, to_values, unpack_fields
from tao.model.writes import Write, failed, needs_this_release
from tao.native import memory
from tao.routing.actions import CHANGE_TYPE, CHECK, PUT, RECOUNT
from tao.routing.operations import NO_OPTIONS, Operation, Options, of_edge, of_object, result_of
from tao.routing.outcomes import NO_SEQUENCE, failed_with
from tao.routing.transactions.reservations import ReservingCommit

_CONFLICT = int(ErrorCode.CONFLICT)
_INVALID = int(ErrorCode.INVALID_ARGUMENT)
_NOT_TRIED = (ErrorCode.UNAVAILABLE, ErrorCode.OVERLOADED)
_ID_TAKEN = Unavailable("the id that was minted is taken: try again")
_CHECK_VALUE = ObjectAction.CHECK_VALUE
_NO_UNIQUE_FIELDS = UniqueFields()
_RESULT_BYTES = 16
_NUMBER_BITS = 2**50 - 1


class PendingWrites:
    """Call `begin`, then `add_next` for each write. The results are ready once all have outcomes."""

    def __init__(
        self, writes: list[Write], is_atomic: bool, request_id: bytes | None, attempt: WriteAttempt | None
    ) -> None:
        self.writes = writes  # Edges come before objects.
        self.is_atomic = is_atomic
        self.request_id = request_id
        self.attempt = attempt
        self.pop: PopRequest | None = None  # In place of writes.
        self.namespace: str | None = None  # That of the caller's token.
        self.deadline = expiry_of(attempt)
        self.error: TaoError | None = None  # An error that fails the whole call.
        self.operations: list[Operation] = []
        self.call_id = b""
        self.flags = self.kept_ms = 0
        self.unique = _NO_UNIQUE_FIELDS
        self.is_transaction = False  # It is atomic, and needs a coordinator.
        self.reserving: ReservingCommit | None = None
        self.needs_this_release = False  # Every node must be of this release.
        self._unpacked: list[WriteResult] | None = None
        self._anchor: int | None = None  # An atomic batch mints its ids in this id's slot.

    def size(self) -> int:
        """In writes and fields, which each take about as long to prepare."""
        size = len(self.writes)
        for write in self.writes:
            if type(write) is ObjectWrite:
                size += len(write.fields or ()) + len(write.remove_fields or ())
        return size

    def keys(self, inverses: Inverses) -> set[bytes]:
        """The keys that the call may change."""
        keys = set()
        for write in self.writes:
            if type(write) is ObjectWrite:
                if write.id is not None:
                    keys.add(object_key(write.id))
                continue
            assert isinstance(write, EdgeWrite)
            keys.add(join_key(write.assoc_type, write.from_id))
            if write.action == CHANGE_TYPE:
                keys.add(join_key(write.new_type or 0, write.from_id))
            elif inverses and write.action != RECOUNT and (record := inverses.get(write.assoc_type)):
                keys.add(join_key(record.inverse or 0, write.to_id))
        return keys

    def has_recount(self) -> bool:
        for write in self.writes:  # noqa: SIM110 (compiled, a loop is faster)
            if type(write) is EdgeWrite and write.action == RECOUNT:
                return True
        return False

    def is_wide(self, inverses: Inverses) -> bool:
        """Whether it is an atomic batch that the last release would refuse."""
        slots = set()
        for write in self.writes if self.is_atomic else ():
            if isinstance(write, ObjectWrite):
                if write.action == _CHECK_VALUE:
                    return True
            elif write.assoc_type in inverses and not is_primary(inverses, EdgeKey.of(write)):
                return True
            if (id_ := _id_of(write)) is not None:
                slots.add(slot_of_id(id_))
        return len(slots) > 1

    def reservation(self) -> Reservation | None:
        """The reservation that an atomic batch asks for, or None.

        A call with a request id gets none: it must give its first result again, and a batch that yields is
        not logged.
        """
        if self.attempt is None or not self.is_atomic or self.request_id is not None:
            return None
        return self.attempt.reservation

    def has_inverse(self, inverses: Inverses) -> bool:
        for write in self.writes if inverses else ():
            if type(write) is EdgeWrite and write.assoc_type in inverses:
                return True
        return False

    def excess(self) -> str | None:
        """Why the call is too large to be a transaction, or None. Call this once it has its operations."""
        if len(self.writes) > MAX_TRANSACTION_WRITES:
            return f"{len(self.writes)} writes, and may have {MAX_TRANSACTION_WRITES}"
        size = sum([len(each.data or b"") for each in self.operations])
        return (
            f"{size} bytes of data, and may have {MAX_TRANSACTION_BYTES}"
            if size > MAX_TRANSACTION_BYTES
            else None
        )

    def begin(self, call_id: bytes, flags: int, kept_ms: int) -> None:
        self.call_id, self.flags, self.kept_ms = call_id, flags, kept_ms
        self._anchor = None
        self.operations.clear()
        if self.is_atomic:
            for write in self.writes:
                self._anchor = _id_of(write)
                if self._anchor is not None:
                    break

    def add_next(self, limits: Limits, fields: bytes | None) -> None:
        """`fields` has the write's fields, if the caller has already packed them."""
        index = len(self.operations)
        try:
            operation = self._operation_for(self.writes[index], index, limits, fields)
        except InvalidArgument as error:
            self.refuse_next(error)
            return
        if self.is_atomic and len(self.writes) > 1:
            operation.members = self.operations
            if not index:
                operation.options = replace(operation.options, atomic=len(self.writes))
        self.add(operation)

    def add(self, operation: Operation) -> None:
        operation.call_id, operation.index, operation.flags = self.call_id, len(self.operations), self.flags
        if self.kept_ms:
            operation.options = replace(operation.options, kept_ms=self.kept_ms)
        self.operations.append(operation)

    def refuse_next(self, error: InvalidArgument) -> None:
        if self.is_atomic and self.error is None:
            self.error = InvalidArgument(f"{self._name_of(len(self.operations))}: {error.message}")
        refused = Operation(PUT, 0, 0, 0, None, NO_OPTIONS)
        refused.outcome = failed_with(error)
        self.operations.append(refused)

    def collect_unsent(self, unsent: list[Operation]) -> None:
        """Adds the operations that are to be sent next."""
        if self.error is None:
            for each in self.operations:
                if each.outcome is None:
                    unsent.append(each)

    def result_bytes(self) -> int:
        """Roughly how many bytes the results take in the outcomes."""
        size = 0
        for each in self.operations:
            data = None if each.outcome is None else each.outcome.data
            size += _RESULT_BYTES if data is None else _RESULT_BYTES + len(data)
        return size

    async def unpack_in_steps(self) -> None:
        """Does the slow part of `results` beforehand."""
        unpacked, pacer = [], Pacer()
        for each in self.operations if self.error is None and self.pop is None else ():
            if pacer.is_due():
                await pacer.rest()
            assert each.outcome is not None
            unpacked.append(result := result_of(each, replace(each.outcome, data=None)))
            if each.outcome.data is not None:
                result.fields = {}
                for some in in_steps(unpack_fields(each.outcome.data)):
                    result.fields |= to_values(some)
                    if pacer.is_due():
                        await pacer.rest()
        self._unpacked = unpacked

    def was_applied(self) -> bool:
        """For a call with one write. Its error is raised."""
        if self.error is not None:
            raise self.error
        outcome = self.operations[0].outcome
        assert outcome is not None
        if outcome.code:
            raise error_for(outcome.error_code(), outcome.message)
        return outcome.applied

    def results(self) -> list[WriteResult]:
        """One result for each write.

        Raises if no write was attempted, so that any client retries them all.
        """
        if self.error is not None:
            raise self.error
        results: list[WriteResult] = []
        was_tried = not self.operations
        for each in self.operations:
            outcome = each.outcome
            assert outcome is not None
            if self.is_atomic and outcome.code == _INVALID and outcome.sequence == NO_SEQUENCE:
                raise InvalidArgument(outcome.message)
            if outcome.code == _CONFLICT and outcome.id and _is_minted(self.writes[len(results)]):
                results.append(failed(_ID_TAKEN))
            else:
                results.append(self._unpacked[len(results)] if self._unpacked else result_of(each, outcome))
            error = results[-1].error
            was_tried = was_tried or error is None or error.code not in _NOT_TRIED
        if not was_tried and (error := results[0].error) is not None:
            raise error_for(error.code, error.message)
        return results

    def fail_together(self, results: list[WriteResult]) -> int | None:
        """If one write failed an atomic batch, gives its error to all results, and returns its index."""
        failures = [index for index, result in enumerate(results) if result.error] if self.is_atomic else []
        error = results[failures[0]].error if len(failures) == 1 else None
        if error is None or error.code == ErrorCode.OUTCOME_UNKNOWN:
            return None
        failure, culprit = (
            Failure(error.code, f"{self._name_of(failures[0])}: {error.message}"),
            results[failures[0]],
        )
        results[:] = [WriteResult(False, 0, 0, failure)] * len(results)
        results[failures[0]] = replace(culprit, error=failure)
        return failures[0]

    def sequences(self) -> dict[int, int]:
        """For each slot concerned, a sequence that includes the writes."""
        sequences: dict[int, int] = {} if self.reserving is None else dict(self.reserving.sequences)
        for each in self.operations:
            outcome = each.outcome
            if outcome is not None and outcome.sequence != NO_SEQUENCE:
                _raise_to(sequences, each.slot, outcome.sequence)
                if outcome.inverse_sequence != NO_SEQUENCE:
                    _raise_to(sequences, slot_of_id(each.to_id), outcome.inverse_sequence)
                for slot, sequence in outcome.entry_sequences.items() if outcome.entry_sequences else ():
                    _raise_to(sequences, slot, sequence)
        return sequences

    def _operation_for(self, write: Any, index: int, limits: Limits, fields: bytes | None) -> Operation:
        if isinstance(write, EdgeWrite):
            check_edge_write(write, limits)
            operation = of_edge(write)
        else:
            check_object_write(write)
            if fields is None and write.fields is not None:
                fields = pack_fields(from_values(write.fields))
            check_size(0 if fields is None else len(fields), limits)
            operation = self._operation_on_object(write, index, fields)
        if operation.options is not NO_OPTIONS and (
            write.if_exists or operation.options.keep_newer or operation.only_reads()
        ):
            self.needs_this_release = self.needs_this_release or needs_this_release(write)
        if self.is_atomic:
            if operation.action == RECOUNT:
                raise InvalidArgument("RECOUNT cannot be part of an atomic batch")
            if self._anchor is None:
                self._anchor = operation.id
        return operation

    def _operation_on_object(self, write: Any, index: int, fields: bytes | None) -> Operation:
        if write.action == _CHECK_VALUE:
            [(name, value)] = from_values(write.fields).items()
            entry = self.unique.ready(write.object_type, name).entry_of(value)
            return Operation(CHECK, *entry, None, Options(if_version=write.if_version))
        id_ = write.id
        if id_ is None:
            id_ = mint_id(self.call_id, index, self._anchor if write.near_id is None else write.near_id)
        return of_object(write, id_, fields)

    def _name_of(self, index: int) -> str:
        if isinstance(self.writes[index], ObjectWrite):
            return f"objects[{index - sum([isinstance(write, EdgeWrite) for write in self.writes])}]"
        return f"edges[{index}]"


def expiry_of(attempt: WriteAttempt | None) -> float:
    return inf if attempt is None else attempt.expires_ms / 1000


def mint_id(call_id: bytes, index: int, near_id: int | None) -> int:
    """A positive id that looks random, and is the same in each attempt of a call.

    With 2**49 in a slot a clash is rare, and the leader refuses one.
    """
    digest, minted = call_id + join_key(0, index), 0
    while minted <= 0:
        digest = blake2b(digest, digest_size=16).digest()
        slot = (
            memory.load_from_bytes(digest, 8, 2) & SLOT_COUNT - 1 if near_id is None else slot_of_id(near_id)
        )
        minted = id_in_slot(slot, memory.load_from_bytes(digest, 0, 8) & _NUMBER_BITS)
    return minted


def _id_of(write: Write) -> int | None:
    if isinstance(write, EdgeWrite):
        return write.from_id
    return write.near_id if write.id is None else write.id


def _is_minted(write: Write) -> bool:
    return (
        isinstance(write, ObjectWrite)
        and write.id is None
        and write.action == ObjectAction.ADD
        and not write.if_version
    )


def _raise_to(sequences: dict[int, int], slot: int, sequence: int) -> None:
    if sequence > sequences.get(slot, -1):
        sequences[slot] = sequence
