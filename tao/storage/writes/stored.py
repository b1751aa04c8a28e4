"""The rows that one transaction concerns: as it found or expects them, and as its writes leave them."""

from collections.abc import Sequence
from typing import Any

from tao.model.packed import Row
from tao.model.types.inverses import EdgeKey
from tao.storage.feed.entries import FeedRow
from tao.storage.rows.fences import Fence
from tao.storage.rows.objects import ObjectRow

NoteKey = tuple[int, int, int, int]  # The primary key of `tao_request`.
RecordKey = tuple[int, bytes]  # A slot, and a transaction's id.

_NO_SPACES: frozenset[int] = frozenset()


class SlotRow:
    """A slot's fence."""

    def __init__(
        self, slot: int, generation: int, epoch: int, state: int, last_sequence: int, last_edge_number: int
    ) -> None:
        self.slot = slot
        self.generation = generation
        self.epoch = epoch
        self.state = state
        self.last_sequence = self.old_sequence = last_sequence
        self.last_edge_number = self.old_edge_number = last_edge_number

    def copy(self) -> "SlotRow":
        return SlotRow(
            self.slot, self.generation, self.epoch, self.state, self.last_sequence, self.last_edge_number
        )

    def as_fence(self) -> Fence:
        return Fence(
            self.slot, self.generation, self.epoch, self.state, 0, self.last_sequence, self.last_edge_number
        )


class ListRow:
    """A list's own row, and those of its edges that were looked for. None stands for an absent edge."""

    def __init__(self, slot: int, assoc_type: int, from_id: int, count: int, version: int) -> None:
        self.slot = slot
        self.assoc_type = assoc_type
        self.from_id = from_id
        self.count = self.old_count = count
        self.version = self.old_version = version
        self.last_time = 0  # The latest time that a leader gave an edge here. 0 if that is not known.
        self.is_known = True  # If false, `count` is only the amount to add to the stored count.
        self.is_changed = self.is_recounted = False
        self.edges: dict[int, Row | None] = {}
        self.old_edges: dict[int, Row | None] = {}  # The earlier rows of the edges that have changed.

    def copy(self) -> "ListRow":
        other = ListRow(self.slot, self.assoc_type, self.from_id, self.count, self.version)
        other.last_time, other.edges = self.last_time, dict(self.edges)
        return other


# Each write's list, and its row before and after. The list is None for a write to an object.
Journal = list[tuple[ListRow | None, Any, Any]]


class Stored:
    def __init__(self, now_ms: int, is_read: bool) -> None:
        self.now_ms = now_ms  # By the database's clock.
        self.is_read = is_read  # If not, the rows are guesses, which the transaction must check.
        self.fences: dict[int, SlotRow] = {}
        self.lists: dict[bytes, ListRow] = {}
        self.objects: dict[int, ObjectRow | None] = {}
        self.old_objects: dict[int, ObjectRow | None] = {}  # The earlier rows of the changed objects.
        self.in_outbox: set[EdgeKey] = set()
        # The outbox rows to write, with their versions. None deletes a row.
        self.outbox: dict[EdgeKey, int | None] = {}
        self.notes: dict[NoteKey, bytes] = {}
        self.new_notes: dict[NoteKey, int] = {}  # Those to write, and when they expire.
        self.removals: dict[EdgeKey, int] = {}  # The times of removals with `keep_newer`.
        self.new_removals: dict[EdgeKey, int] = {}  # Those to write, and when they expire.
        self.records: dict[RecordKey, bytes | None] = {}  # The rows of `tao_transaction` to write, or delete.
        self.feed_spaces: frozenset[int] = _NO_SPACES  # The types that the change feed keeps.
        self.journal: Journal = []  # The writes to those types.
        self.prepared_journal: Journal = []  # The writes to those types that transactions have only prepared.
        self.feed_rows: Sequence[FeedRow] = ()
