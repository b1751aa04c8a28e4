"""An operation is one write, pop or match, in the form that it keeps from its admission to its SQL.

Between nodes, a run of them is a MessagePack array. Each is an array of its action, space, id, to_id, data,
call id, index, expiry, flags, and options or nil.
"""

from typing import Any, Optional

import msgspec
from msgspec.structs import replace

from tao.concurrency.batching import Item
from tao.messages.public import EdgeAction, EdgeWrite, Failure, ObjectAction, ObjectWrite, WriteResult
from tao.model.keys import OBJECTS, join_key, list_key, slot_of_id
from tao.model.resending import RemoteClock
from tao.model.types.inverses import EdgeKey, Inverses
from tao.model.values import to_values, unpack_fields
from tao.model.writes import Write
from tao.routing.actions import (
    CHANGE_TYPE,
    CHECK,
    CHECK_LIST,
    CHECK_OBJECT,
    FIRST_OF_OBJECTS,
    FIRST_STEP,
    FREE_ENTRY,
    MATCH,
    NOTE,
    OWNS_ENTRY,
    POP,
    PUT,
    RECOUNT,
    REINDEX,
    REORDER,
    RETIMED,
    TOUCH,
)
from tao.routing.outcomes import Outcome, pack

# Weight counts operations, and each this many bytes of data as one more.
_BYTES_PER_WEIGHT = 2048
_NAMES_PER_WEIGHT = 16
# A longer list of operations travels in several runs, so that a node can rest between them.
_RUN_WEIGHT = 512
# This is added to the index of a write that is turned round, which gives each direction its own name in the
# log. One leader may hold both directions, and must not answer one with the other's outcome.
_TURNED_INDEX = 2**29


class Options(msgspec.Struct, array_like=True, omit_defaults=True, frozen=True, gc=False):
    """The fields that most operations leave unset, named as in the IDL. Add new fields only at the end."""

    object_type: int | None = None
    time: int | None = None  # An edge's, or an object's `created_at`.
    if_version: int | None = None
    rank: int | None = None
    keep_newer: bool = False
    hidden: bool = False
    new_type: int | None = None
    ttl_ms: int | None = None
    expires_at: int | None = None
    in_namespace: str | None = None
    remove_fields: list[str] | None = None
    # On a run's first operation: the length of the run, which is applied whole or not at all.
    atomic: int = 0
    limit: int = 0
    newest: bool = False
    now_ms: int | None = None  # Stands in for the database's clock when an edge is given its time.
    kept_ms: int = 0  # How long `tao_request` keeps the note, or the outcome of a call with a request id.
    if_exists: bool = False
    entries: bytes | None = None  # The changes to unique values' entries that its transaction makes for it.
    # The write is to fail with CONFLICT and this message, so that its leader logs the failure.
    refusal: str | None = None
    reserves: bool = False  # This HOLD or RELEASE is of a reservation.
    yields: bool = False  # This step is refused if it would overtake a reservation.


NO_OPTIONS = Options()
# Cython's code for `X | None` makes GCC warn.
_Bytes = Optional[bytes]  # noqa: UP045
_Options = Optional[Options]  # noqa: UP045
_unpack = msgspec.msgpack.Decoder(
    list[tuple[int, int, int, int, _Bytes, _Bytes, int, int, int, _Options]]
).decode


class Operation(Item):
    """`space` and `id` name its list or object. A note's key also has `to_id`, and is in the slot of `id`."""

    def __init__(
        self, action: int, space: int, id_: int, to_id: int, data: bytes | None, options: Options
    ) -> None:
        self.action = action
        self.space = space
        self.id = id_
        self.to_id = to_id
        self.data = data  # An edge's, an object's packed fields, or a note.
        self.options = options
        self.slot = slot_of_id(id_)
        self.weight = 1 if data is None else 1 + len(data) // _BYTES_PER_WEIGHT
        if options is not NO_OPTIONS:
            self.weight += options.limit + len(options.remove_fields or ()) // _NAMES_PER_WEIGHT
        self.deadline = 0.0
        self._key: bytes | None = None
        # `call_id` and `index` name the operation in every attempt. With no call id, no outcome is logged.
        self.call_id: bytes | None = None
        self.index = self.flags = 0
        self.outcome: Outcome | None = None
        self.members: list[Operation] | None = None  # Its atomic run, if the run has other operations.
        # Only for its sender.
        self.is_in_doubt = False  # This node has sent it, and did not learn what became of it.
        self.may_turn = False  # No earlier attempt was applied in the direction that it names.
        # Only for its leader.
        self.submission: Any = None  # The operations that came with it.
        self.partner_slot = -1  # The slot of the edge's other direction, if the transaction writes that too.
        self.found: Any = None  # What was read for it before it was queued.
        self.logged: Outcome | None = None  # In a transaction: the logged outcome of an earlier attempt.
        self.lock_loads = 0  # The value of `Locks.loads` when the leader checked this operation's locks.
        self.goes_alone = False

    def copy(self) -> "Operation":
        """A copy with only the fields that would be sent to another node."""
        other = Operation(self.action, self.space, self.id, self.to_id, self.data, self.options)
        other.call_id, other.index, other.flags = self.call_id, self.index, self.flags
        other.deadline = self.deadline
        return other

    def add_weight(self, data_bytes: int) -> None:
        self.weight += data_bytes // _BYTES_PER_WEIGHT

    def key(self) -> bytes:
        if self._key is None:
            self._key = join_key(self.space, self.id)
        return self._key

    def second_key(self) -> bytes | None:
        """The key of the list to which a CHANGE_TYPE moves its edge. None for any other action."""
        return list_key(self.options.new_type or 0, self.id) if self.action == CHANGE_TYPE else None

    def edge(self) -> EdgeKey:
        return EdgeKey(self.space, self.id, self.to_id)

    def is_of_object(self) -> bool:
        return self.space == OBJECTS

    def is_of_one_edge(self) -> bool:
        """Whether it is a caller's write that the edge's other direction must follow."""
        return self.action < FIRST_OF_OBJECTS and self.action not in (RECOUNT, CHANGE_TYPE, CHECK_LIST)

    def has_rows(self) -> bool:
        """Whether its key names a list or an object."""
        return self.action != NOTE and self.action < FIRST_STEP

    def only_reads(self) -> bool:
        return self.action in (CHECK, CHECK_LIST, CHECK_OBJECT, OWNS_ENTRY, REINDEX)

    def is_repeatable(self) -> bool:
        return self.call_id is not None or self.action in (
            MATCH,
            REORDER,
            NOTE,
            RECOUNT,
            OWNS_ENTRY,
            FREE_ENTRY,
        )

    def sets_place(self) -> bool:
        """Whether applying it puts its edge ahead of others with the same time."""
        return self.action in (PUT, TOUCH) and (self.options is NO_OPTIONS or not self.options.keep_newer)

    def inverse_type(self, inverses: Inverses) -> int:
        """The type of its edge's other direction. OBJECTS if it has none."""
        if not (self.is_of_one_edge() or self.action == MATCH):
            return OBJECTS
        record = inverses.get(self.space)
        if record is None or record.inverse is None:
            return OBJECTS
        return OBJECTS if record.inverse == self.space and self.id == self.to_id else record.inverse

    def is_primary(self, inverses: Inverses) -> bool:
        """Whether the operation names the primary edge. Call this only if it has an `inverse_type`."""
        record = inverses[self.space]
        return self.id <= self.to_id if record.inverse == self.space else record.is_primary

    def turn(self, inverse_type: int) -> None:
        self.space, self.id, self.to_id = inverse_type, self.to_id, self.id
        self.slot = slot_of_id(self.id)
        self.index, self._key = self.index | _TURNED_INDEX, None

    def is_turned(self) -> bool:
        """Whether its caller named the other direction."""
        return self.index & _TURNED_INDEX != 0

    def named_index(self) -> int:
        """The index that it had before it was turned round."""
        return self.index & ~_TURNED_INDEX

    def as_write(self) -> Write:
        """As the IDL has it, for plugins and for a leader of the last release."""
        given = self.options
        if self.action == MATCH:
            return EdgeWrite(EdgeAction.TOUCH if self.flags & RETIMED else EdgeAction.PUT, *self.edge())
        if self.action < FIRST_OF_OBJECTS:
            return EdgeWrite(
                EdgeAction(self.action),
                self.space,
                self.id,
                self.to_id,
                self.data,
                given.time,
                given.rank,
                given.hidden or None,
                given.new_type,
                given.if_version,
                given.keep_newer or None,
                given.if_exists or None,
            )
        assert self.action < POP
        return ObjectWrite(
            ObjectAction(self.action - FIRST_OF_OBJECTS),
            self.id,
            given.object_type,
            None if self.data is None else to_values(unpack_fields(self.data)),
            given.remove_fields,
            None,
            given.ttl_ms,
            given.expires_at,
            given.if_version,
            given.time,
            given.in_namespace,
            given.if_exists or None,
        )


def of_edge(write: EdgeWrite) -> Operation:
    options = NO_OPTIONS
    if not (write.time is None and write.rank is None and write.if_version is None) or (
        write.hidden or write.new_type is not None or write.if_exists
    ):
        keep_newer, hidden = bool(write.keep_newer), bool(write.hidden)
        options = Options(None, write.time, write.if_version, write.rank, keep_newer, hidden, write.new_type)
        if write.if_exists:
            options = replace(options, if_exists=True)
    return Operation(write.action, write.assoc_type, write.from_id, write.to_id, write.data, options)


def of_object(write: ObjectWrite, id_: int, fields: bytes | None) -> Operation:
    """`fields` are the write's fields, already packed."""
    options = Options(
        write.object_type,
        write.created_at,
        write.if_version,
        None,
        False,
        False,
        None,
        write.ttl_ms,
        write.expires_at,
        write.in_namespace,
        write.remove_fields,
    )
    if write.if_exists:
        options = replace(options, if_exists=True)
    return Operation(FIRST_OF_OBJECTS + write.action, OBJECTS, id_, 0, fields, options)


def of_match(assoc_type: int, from_id: int, to_id: int) -> Operation:
    return Operation(MATCH, assoc_type, from_id, to_id, None, NO_OPTIONS)


def has_action(operations: list[Operation], action: int) -> bool:
    for each in operations:  # noqa: SIM110 (compiled, a loop is ten times as fast)
        if each.action == action:
            return True
    return False


def result_of(operation: Operation, outcome: Outcome) -> WriteResult:
    """A write's result, in the direction that its caller named."""
    id_ = outcome.inverse_id if operation.is_turned() and outcome.id else outcome.id
    if outcome.code:
        return WriteResult(False, id_, outcome.version, Failure(outcome.error_code(), outcome.message))
    fields = None if outcome.data is None else to_values(unpack_fields(outcome.data))
    return WriteResult(outcome.applied, id_, outcome.version, None, fields, outcome.created)


def pack_run(operations: list[Operation], start: int, clock: RemoteClock, packed: list[bytes]) -> int:
    """Adds a run to `packed`, and returns where the next starts. `clock` is the receiver's."""
    # The deadlines are close together, so the offset for the first will do for all.
    offset_s = clock.to_ms(operations[start].deadline) / 1000 - operations[start].deadline
    run, weight = [], 0
    while start < len(operations) and weight < _RUN_WEIGHT:
        each = operations[start]
        expires_ms = int(1000 * (each.deadline + offset_s))
        run.append(
            (
                each.action,
                each.space,
                each.id,
                each.to_id,
                each.data,
                each.call_id,
                each.index,
                expires_ms,
                each.flags,
                None if each.options is NO_OPTIONS else each.options,
            )
        )
        start += 1
        weight += each.weight
    packed.append(pack(run))
    return start


def unpack_run(packed: bytes) -> list[Operation]:
    operations = []
    for fields in _unpack(packed):
        options = NO_OPTIONS if fields[9] is None else fields[9]
        each = Operation(fields[0], fields[1], fields[2], fields[3], fields[4], options)
        each.call_id, each.index, each.flags = fields[5], fields[6], fields[8]
        each.deadline = fields[7] / 1000
        operations.append(each)
    return operations
