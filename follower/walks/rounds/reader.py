"""One call's use of this node's cache: its hits, its misses, and the work and memory that it has taken."""

from follower.questions.arguments import ReadArguments
from follower.questions.results import write_object
from follower.reads.misses import Miss, Reads
from follower.walks.rounds.constants import (
    COUNT,
    EDGE,
    OBJECT,
    ROW_AT,
    ROW_FLOOR,
    ROW_ID,
    ROW_SEEN,
    ROW_SIZE,
    ROW_VALUE,
    SEQUENCE_BYTES,
    WORK_OF_LIST,
    WORK_OF_MISS,
)
from follower.walks.rounds.steps import Step, StepPart
from tao.cache.format.constants import HEAD, LOOKUP
from tao.cache.format.entry import Entry
from tao.cache.query import CacheQuery
from tao.model.keys import slot_of_id
from tao.model.limits import reply_too_large
from tao.native import memory
from tao.wire.codec.writer import Writer

# The misses that one call has under way, and the rows that they may bring. Many can end in one turn.
_MAX_MISSES = 1024
_MAX_AWAITED_ROWS = 320 * 1024
_ROWS_PER_OBJECT = _MAX_AWAITED_ROWS // 128  # Each may be as large as max_object_data.
_PREFETCHED = 64


class WalkMiss(Miss):
    step: Step
    source: int  # Its row among the step's sources.
    rows: int  # The most that it may bring.
    # These three are for a list of a hop.
    scan: object
    place: int  # Among the scan's lists.
    is_blocking: bool


class WalkReader:
    def __init__(self, reads: Reads) -> None:
        self.reads = reads
        self.view = Entry()
        self.query = CacheQuery()
        self.objects = Writer(False)  # As Thrift structs, in the caller's protocol.
        self.sequences = Writer(False)
        self.misses: list[WalkMiss] = []
        self._entries, self._hot = self.reads.cache.entries, self.reads.cache.hot
        self._prefetched_ids = bytearray(16 * _PREFETCHED)
        self.work = 0  # It only rises.

    def begin_call(self, read: ReadArguments, max_bytes: int) -> None:
        self.read, self._max_bytes = read, max_bytes
        self.objects.compact = read.compact
        self.wants_sequences = read.is_part or read.wants_sequences
        self.is_degraded = self.used_cache = self.is_full = False
        self._awaited_rows = self.held_bytes = 0

    def begin_walk(self) -> None:
        self.objects.at = self.sequences.at = 0

    def aim(self, query: CacheQuery, step: Step, source: int) -> None:
        """Gives the query the key of one source, and leaves the rest of it as it is."""
        query.space, query.id = step.space, step.sources.get(source, ROW_ID)
        query.floor = query.seen = 0
        if self.read.is_part:
            query.floor, query.seen = step.sources.get(source, ROW_FLOOR), step.sources.get(source, ROW_SEEN)

    def _prefetch(self, step: Step, start: int) -> None:
        """Most of a hit's time goes in waiting for memory, unless several entries are fetched together."""
        step.prefetched, count = min(step.sources.length, start + _PREFETCHED), 0
        for source in range(start, step.prefetched):
            if step.parts is None or memory.word(step.owners, source) < 0:
                memory.set_word(self._prefetched_ids, count, step.sources.get(source, ROW_ID))
                count += 1
        if count > 1:
            self._entries.table.prefetch_many(step.space, self._prefetched_ids, count)

    def open_list(self, step: Step, source: int) -> bool:
        """Whether the cache has an entry that is as fresh as the call asks. If so, `view` shows it."""
        query, freshness = self.query, self.read.freshness
        self.work += WORK_OF_LIST
        if source >= step.prefetched:
            self._prefetch(step, source)
        self.aim(query, step, source)
        if freshness.needs_database(query):
            return False
        min_sequence = max(freshness.min_sequence(query), query.seen)
        if not self._entries.open_trusted(self.view, query.space, query.id, min_sequence, True):
            return False
        self._entries.open_body(self.view)
        return True

    def note_hit(self) -> None:
        """For `query` and `view`, before the cache is used again."""
        query = self.query
        self._entries.hits += 1
        self._hot.count(query.space, query.id)
        self.used_cache = True
        if self.read.has_namespaces:
            self.read.accept(query, self.view, True)
        if self.wants_sequences:
            slot = slot_of_id(query.id)
            self._note_sequence(slot, max(self.view.as_of, self._entries.sequence(slot)))

    def _note_sequence(self, slot: int, sequence: int) -> None:
        self.sequences.fixed(2, slot)
        self.sequences.fixed(8, sequence)

    def new_miss(self, step: Step, source: int) -> WalkMiss:
        """For the key that `query` has."""
        miss = WalkMiss(self.read.new_question())
        miss.step, miss.source, miss.scan = step, source, None
        miss.rows = _ROWS_PER_OBJECT if step.kind == OBJECT else 1
        self.reads.note_miss(self.read, self.query)
        self._hot.count(self.query.space, self.query.id)
        return miss

    def start(self, miss: WalkMiss) -> None:
        """Fetches that start in one turn of the event loop travel together."""
        self.work += WORK_OF_MISS
        self.aim(miss.question.query, miss.step, miss.source)
        self.reads.start_fetch(miss, self.read)
        self.misses.append(miss)
        self._awaited_rows += miss.rows
        self.is_full = len(self.misses) >= _MAX_MISSES or self._awaited_rows >= _MAX_AWAITED_ROWS

    def take_misses(self) -> list[WalkMiss]:
        misses, self.misses = self.misses, []
        self._awaited_rows, self.is_full = 0, False
        return misses

    def outcome(self, miss: WalkMiss) -> Entry | None:
        """The entry from which the query has selected its rows. None if another fetch has been started."""
        query, entry = miss.question.query, self.reads.outcome(miss, self.read)
        self.work += WORK_OF_MISS
        self.is_degraded |= miss.is_degraded
        if entry is None:
            self.start(miss)
            return None
        if self.read.has_namespaces:
            self.read.accept(query, entry, False)
        if self.wants_sequences:
            self._note_sequence(slot_of_id(query.id), entry.as_of)
        return entry

    def take_part(self, part: StepPart) -> None:
        self.is_degraded |= part.take_reply()
        answers = part.answers
        if answers is None:
            return
        for index in range(part.sequences_size // SEQUENCE_BYTES):
            at = part.sequences_at + SEQUENCE_BYTES * index
            self.reads.note_answer(memory.load(answers, at, 2), memory.load(answers, at + 2, 8))
        if self.wants_sequences:
            self.sequences.copy(answers, part.sequences_at, part.sequences_size)
        self.work += part.sequences_size >> 3
        self.held_bytes += len(answers)

    def look(self, step: Step, source: int) -> None:
        """Finds the object, the count or the edge of one source, or starts its miss."""
        part, query = step.part_of(source), self.query
        self.work += WORK_OF_LIST
        if part is not None:
            self._take_answer(step, source, part)
            return
        if source >= step.prefetched:
            self._prefetch(step, source)
        self._load_look(query, step, source)
        if self.read.select(query, self.view):
            self.note_hit()
            self.take_look(step, source, query, self.view)
        else:
            miss = self.new_miss(step, source)
            step.missed += 1
            self._load_look(miss.question.query, step, source)
            self.start(miss)

    def _load_look(self, query: CacheQuery, step: Step, source: int) -> None:
        query.reset(LOOKUP if step.kind == EDGE else HEAD, 0, 0)
        self.aim(query, step, source)
        if step.kind == EDGE:
            query.add_id(step.to_id)

    def take_look(self, step: Step, source: int, query: CacheQuery, entry: Entry) -> None:
        if step.kind == COUNT:
            step.found.set(source, ROW_VALUE, entry.count)
        elif step.kind == EDGE:
            step.found.set(source, ROW_VALUE, query.length)
            self.work += entry.prefix >> 3
        elif entry.has_object:
            start = self.objects.at + (1 if self.objects.compact else 3)  # The field's header is left out.
            write_object(self.objects, query.id, entry)
            self._end_object(step, source, entry.object_type, start)
        else:
            step.found.set(source, ROW_SIZE, 0)

    def _take_answer(self, step: Step, source: int, part: StepPart) -> None:
        row, start = part.taken, self.objects.at
        part.taken += 1
        if step.kind != OBJECT:
            step.found.set(source, ROW_VALUE, part.found.get(row, ROW_VALUE))
        elif part.found.get(row, ROW_SIZE):
            assert part.answers is not None
            self.read.grant.check_object(step.sources.get(source, ROW_ID), part.found.get(row, ROW_VALUE))
            at = part.objects_at + part.found.get(row, ROW_AT)
            self.objects.copy(part.answers, at, part.found.get(row, ROW_SIZE))
            self._end_object(step, source, part.found.get(row, ROW_VALUE), start)
        else:
            step.found.set(source, ROW_SIZE, 0)

    def _end_object(self, step: Step, source: int, object_type: int, start: int) -> None:
        size = self.objects.at - start
        if self.objects.at > self._max_bytes:
            raise reply_too_large(self._max_bytes)
        step.found.put(source, object_type, start, size, 0, 0)
        self.work += size >> 2
        self.held_bytes += size
