"""One read that must wait, or that is too large to answer at one go.

Its questions are answered from the cache, by a version check, or by fills. It works in steps and awaits
nothing itself, so that the usual miss needs no task.
"""

from collections.abc import Coroutine
from time import monotonic
from typing import Any

from follower.questions.arguments import ReadArguments
from follower.questions.forms import ANSWER_HEAD_BYTES, AS_SELECTION
from follower.questions.packing import answer_sequence, begin_answer, end_answer, pack_answer
from follower.questions.question import Question
from follower.reads.misses import Miss, Reads
from follower.reads.parts import ReadPart, new_part
from tao.cache.format.entry import Entry
from tao.cache.query import CacheQuery
from tao.concurrency.background import TURN_S, Pacer
from tao.concurrency.promises import Promise
from tao.model.errors import Unavailable
from tao.model.keys import OBJECTS, slot_of_id
from tao.model.limits import MIB, reply_too_large
from tao.native import memory
from tao.routing.links.other_shards import OtherShard
from tao.wire.codec.writer import Writer

# A call's misses are fetched in groups of this much weight, which bounds the bytes on their way.
_GROUP_WEIGHT = 1024
_STEPS_UNTIMED = 16  # Reading the clock costs as much as a small hit.
# Growing a buffer may copy it, so a reply that passes _LARGE_REPLY_BYTES gets _RESERVED_BYTES at once. Memory
# that is never written costs nothing.
_LARGE_REPLY_BYTES = MIB
_RESERVED_BYTES = 32 * MIB
_JOINED_BYTES_PER_STEP = MIB // 4


class OpenQuestion(Miss):
    """A question whose answer cannot be written to the reply yet."""

    writer: Writer

    def __init__(self, question: Question) -> None:
        Miss.__init__(self, question)
        self.is_counted = False  # Whether it has been counted among the hot keys.
        self.part: ReadPart | None = None  # The part that carries a combination's query to another shard.
        self.position = 0  # In that part.
        self.may_pass_on = True


class PendingRead:
    """Runs one read call, and writes its result struct. With a part, it writes just that part's answers."""

    def __init__(
        self,
        reads: Reads,
        read: ReadArguments,
        reply: Writer,
        max_bytes: int,
        deadline: float,
        part: ReadPart | None,
    ) -> None:
        self.reply = reply
        self.is_degraded = False
        self._reads = reads
        self._entries, self._hot = self._reads.cache.entries, self._reads.cache.hot
        self._read = read
        self._part = part
        self._count = self._read.count if self._part is None else self._part.count
        self._is_packed = self._part is not None or self._read.is_part
        self._max_bytes = max_bytes
        self._deadline = deadline
        self._view = self._read.view
        self._steps = self._size = self._asked = self._group_weight = self._collected = 0
        self._joined = 1  # A group's first question writes straight to the reply.
        self._used_cache = self._is_dated = self._has_rested = False
        self._question: Question | None = None  # The next, if it is loaded.
        self._spare: OpenQuestion | None = OpenQuestion(self._read.question)
        self._group: list[OpenQuestion] = []
        self._misses: list[OpenQuestion] = []
        self._awaited: list[OpenQuestion] = []
        if self._part is None:
            self._read.begin_result(self.reply)

    def advance(self) -> Promise | Coroutine[Any, Any, None] | None:
        """Does what it can now, and returns what to wait for. None once the result is written."""
        if self._count > 1 and self._reads.is_turn_spent and not self._has_rested:
            return self._rest()
        self._has_rested = False
        turn_ends = monotonic() + TURN_S if self._count > 1 else 0.0
        while True:
            if self._collected < len(self._awaited):
                self._collect(self._awaited[self._collected])
            elif self._misses and (self._asked == self._count or self._is_group_full()):
                return self._fetch_misses()
            elif self._group and not self._misses:
                self._join_group()
            elif self._asked == self._count:
                self._end()
                return None
            elif not self._is_dated:
                self._is_dated, question = True, self._next_question()
                if question.is_basic_lookup() and self._reads.has_dates(question.query):
                    return self._reads.date_targets(
                        question.query, self._read.token_namespace(), self._deadline
                    )
            else:
                self._ask()
            self._steps += 1
            if turn_ends and (self._steps >= _STEPS_UNTIMED or self._size > _LARGE_REPLY_BYTES):
                self._steps = 0
                if monotonic() > turn_ends:
                    self._reads.spend_turn()
                    return self._rest()

    def _note_staleness(self) -> None:
        """Call it before each wait too. A node may catch up meanwhile, but its hits stay as they were."""
        self.is_degraded = self.is_degraded or (self._used_cache and not self._reads.is_current())

    def _end(self) -> None:
        self._note_staleness()
        if self._part is None:
            self._read.end_result(self.reply, self.is_degraded)
            if self._read.has_namespaces:
                self._read.tally.commit()

    def _rest(self) -> Coroutine[Any, Any, None]:
        is_late = self._asked < self._count and monotonic() > self._deadline
        if is_late and self._next_question().is_combination():
            raise Unavailable("combining the lists took longer than request_timeout_s: ask for fewer")
        self._has_rested = True
        self._note_staleness()
        return Pacer().rest()

    def _index(self) -> int:
        """The next question's place in the call."""
        return self._asked if self._part is None else self._part.index(self._asked)

    def _next_question(self) -> Question:
        if self._question is None:
            if self._spare is None:
                self._spare = OpenQuestion(self._read.new_question())
            self._question = self._spare.question
            self._read.load(self._index(), self._question)
        return self._question

    def _is_group_full(self) -> bool:
        """Whether the group of misses is as large as may be, or has been fetched already."""
        return bool(self._awaited) or self._group_weight + self._next_question().weight() > _GROUP_WEIGHT

    def _ask(self) -> None:
        question, asked = self._next_question(), self._spare
        assert asked is not None
        asked.writer = Writer(self.reply.compact) if self._group else self.reply
        asked.is_counted = self._index() < self._read.counted
        self._asked, self._question = self._asked + 1, None
        if question.is_combination() or question.query.id_count > _STEPS_UNTIMED:
            self._steps = _STEPS_UNTIMED
        if not self._answer_from_cache(asked):
            self._misses.append(asked)
        if self._misses:
            self._spare = None
            self._group.append(asked)
            self._group_weight += question.weight()

    def _join_group(self) -> None:
        """Copies some of the group's answers to the reply, and ends the group after the last."""
        stop_at = self.reply.at + _JOINED_BYTES_PER_STEP
        while self._joined < len(self._group) and self.reply.at < stop_at:
            asked = self._group[self._joined]
            self.reply.copy(asked.writer.buffer, 0, asked.writer.at)
            self._joined += 1
        if self._joined == len(self._group):
            self._group, self._awaited, self._group_weight, self._collected, self._joined = [], [], 0, 0, 1

    def _answer_from_cache(self, asked: OpenQuestion) -> bool:
        query = asked.question.query
        while self._shard_for(asked) is None:
            if not asked.is_counted:
                self._hot.count(query.space, query.id)
            if not self._read.select(query, self._view):
                self._reads.note_miss(self._read, query)
                return False
            self._entries.hits += 1
            self._used_cache = True
            if self._write(asked, self._view, True):
                return True
        return False

    def _shard_for(self, asked: OpenQuestion) -> OtherShard | None:
        """Only a combination's queries are passed on from here. `SplitRead` has passed on the others."""
        if asked.question.is_combination() and asked.may_pass_on and self._reads.may_pass_on(self._read):
            return self._reads.shard_for(self._read, asked.question.query)
        return None

    def _write(self, asked: OpenQuestion, entry: Entry, is_hit: bool) -> bool:
        """Writes the answer. False if the question needs another query."""
        if self._read.has_namespaces:
            self._read.accept(asked.question.query, entry, is_hit)
        if self._read.is_watched:
            self._watch(asked.question.query, entry, is_hit)
        before = asked.writer.at
        if self._is_packed:
            is_done = pack_answer(asked.question, entry, asked.writer, self._read.compact)
        else:
            is_done = asked.question.answer(entry, asked.writer)
        self._note_written(asked, before, is_done)
        return is_done

    def _watch(self, query: CacheQuery, entry: Entry, is_hit: bool) -> None:
        self._read.witness.note(query.space, query.id, entry, is_hit)
        if not (is_hit or self._reads.fills.router.owns(slot_of_id(query.id))):
            self._read.witness.doubt()

    def _note_written(self, asked: OpenQuestion, before: int, is_done: bool) -> None:
        self._size += asked.writer.at - before - (ANSWER_HEAD_BYTES if self._is_packed and is_done else 0)
        if self._size > self._max_bytes:
            raise reply_too_large(self._max_bytes)
        if self._size > _LARGE_REPLY_BYTES:
            memory.reserve(self.reply.buffer, min(self._max_bytes, _RESERVED_BYTES))
        asked.rounds, asked.filled = 0, None

    def _fetch_misses(self) -> Promise | Coroutine[Any, Any, None]:
        self._note_staleness()
        self._awaited, self._misses, self._collected = self._misses, [], 0
        parts: dict[OtherShard, ReadPart] = {}
        for miss in self._awaited:
            miss.is_check, miss.from_replica, miss.part = False, None, None
            shard, query = self._shard_for(miss), miss.question.query
            if shard is None:
                self._reads.start_fetch(miss, self._read)
            else:
                miss.part = parts.get(shard) or parts.setdefault(shard, new_part([], shard))
                miss.position = miss.part.count
                self._reads.set_floors(self._read, query)
                miss.part.add(0, AS_SELECTION, query)
        for miss in self._awaited if parts else ():
            if miss.part is not None:
                self._reads.passed_on += 1
                miss.pending = miss.part.send(self._read, self._deadline)
        return self._reads.wait(self._awaited, self._read, self._deadline)

    def _collect(self, miss: OpenQuestion) -> None:
        self._collected += 1
        if miss.part is not None and miss.from_replica is None:
            is_done = self._take_selection(miss, miss.part)
        else:
            entry = self._reads.outcome(miss, self._read)
            self.is_degraded |= miss.is_degraded
            is_done = entry is not None and (self._write(miss, entry, False) or self._answer_from_cache(miss))
        if not is_done:
            self._misses.append(miss)

    def _take_selection(self, miss: OpenQuestion, part: ReadPart) -> bool:
        """Goes on with a combination whose query was passed on. False if it needs another fetch."""
        if part.call is None or not part.call.ended.done():
            raise Unavailable("the leader or its database did not answer in time")
        if part.answers is None:
            self.is_degraded |= part.take_reply()
        if part.answers is None:
            miss.may_pass_on = False
            return False
        self._read.witness.doubt()
        at, question, before = part.answer_at(miss.position), miss.question, miss.writer.at
        self._reads.note_answer(slot_of_id(question.query.id), answer_sequence(part.answers, at))
        if self._is_packed:
            begin_answer(miss.writer, 0, OBJECTS)
        is_done = question.combine(part.answers, at + ANSWER_HEAD_BYTES, miss.writer)
        if self._is_packed:
            end_answer(miss.writer, before, is_done)
        self._note_written(miss, before, is_done)
        return is_done or self._answer_from_cache(miss)
