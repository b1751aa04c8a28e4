"""What a transaction stores and sends, as MessagePack arrays. Fields may be added only at the end."""

import msgspec

from tao.model.keys import OBJECTS
from tao.model.packed import SMALL_DATA, Row
from tao.model.types.inverses import EdgeKey
from tao.routing.operations import NO_OPTIONS, Operation, Options
from tao.routing.outcomes import Outcome
from tao.storage.rows.objects import ObjectRow

ID_BYTES = 16


class SavedOperation(msgspec.Struct, array_like=True, gc=False):
    action: int
    space: int
    id: int
    to_id: int
    data: bytes | None
    options: Options | None
    call_id: bytes | None
    index: int
    flags: int
    outcome: Outcome | None  # As it will be if the transaction commits. A MIRROR has none yet.
    has_rows_data: bool = False  # `data` is left out, because the resulting row has the same data.

    @classmethod
    def of(cls, each: Operation, outcome: Outcome | None) -> "SavedOperation":
        options = None if each.options is NO_OPTIONS else each.options
        key = each.space, each.id, each.to_id
        return cls(each.action, *key, each.data, options, each.call_id, each.index, each.flags, outcome)

    def operation(self, data: bytes | None) -> Operation:
        each = Operation(self.action, self.space, self.id, self.to_id, data, self.options or NO_OPTIONS)
        each.call_id, each.index, each.flags = self.call_id, self.index, self.flags
        return each


class Intent(msgspec.Struct, array_like=True, tag=1):
    """One slot's share of a prepared transaction. It has the resulting rows, so applying it cannot fail."""

    deciding_slot: int
    sequence: int  # The slot's sequence after the intent was stored.
    operations: list[SavedOperation]
    edges: list[tuple[EdgeKey, Row | None, int]]  # Each with its list's `last_time`.
    objects: list[tuple[int, ObjectRow | None]]
    removals: list[tuple[EdgeKey, int, int]]  # Each with its time, and when it expires.

    def leave_out_repeated_data(self) -> None:
        """Drops data that the rows repeat, since the whole intent must fit in `max_allowed_packet`."""
        large = [each for each in self.operations if each.data is not None and len(each.data) > SMALL_DATA]
        of_rows = self._data_of_rows() if large else {}
        for each in large:
            if each.data == of_rows.get((each.space, each.id, each.to_id)):
                each.data, each.has_rows_data = None, True

    def saved_operations(self) -> list[Operation]:
        of_rows = self._data_of_rows() if any([each.has_rows_data for each in self.operations]) else {}
        return [
            each.operation(of_rows[each.space, each.id, each.to_id] if each.has_rows_data else each.data)
            for each in self.operations
        ]

    def _data_of_rows(self) -> dict[tuple[int, int, int], bytes | None]:
        data: dict[tuple[int, int, int], bytes | None] = {
            edge: row.data for edge, row, _ in self.edges if row
        }
        return data | {(OBJECTS, id_, 0): row.fields for id_, row in self.objects if row}


class Decision(msgspec.Struct, array_like=True, tag=2):
    """The record that a transaction has committed, with what its intents need in order to be applied."""

    prepared: list[int]  # The slots that have an intent.
    # For each slot that the transaction writes: the sequence of the intent, or else of the write.
    sequences: dict[int, int]
    # For each inverse edge: its primary's resulting row, and whether the primary moved ahead of the edges
    # with the same time.
    primaries: list[tuple[EdgeKey, Row | None, bool]]

    def add(self, other: "Decision") -> None:
        self.prepared += other.prepared
        self.sequences |= other.sequences
        self.primaries += other.primaries


# What one write does to the entries of unique values, sorted. True takes an entry, and False frees it.
EntryChanges = list[tuple[EdgeKey, bool]]

# The first two are not strict, because a row that was read from SQL has a number for `hidden`.
unpack_record = msgspec.msgpack.Decoder(Intent | Decision, strict=False).decode
unpack_decision = msgspec.msgpack.Decoder(Decision, strict=False).decode
unpack_entry_changes = msgspec.msgpack.Decoder(EntryChanges).decode
