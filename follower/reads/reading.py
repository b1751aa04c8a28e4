"""One read that must wait, or that is too large to answer at one go.

Its questions are answered from the cache, by a version check, or by fills. It works in steps and awaits
nothing itself, so that the usual miss needs no task.
"""

from collections.abc import Coroutine
from time import monotonic
from typing import Any

from follower.questions.arguments import ReadArguments
from follower.questions.question import Question
from follower.reads.misses import Reads
from tao.cache.fill import Filled
from tao.cache.format.entry import Entry
from tao.concurrency.background import TURN_S, Pacer
from tao.concurrency.promises import Promise
from tao.messages.peer import Fetch
from tao.model.errors import Unavailable, error_for
from tao.model.keys import OBJECTS
from tao.model.limits import MIB, reply_too_large
from tao.native import memory
from tao.wire.codec.writer import Writer

# A call's misses are fetched in groups of this much weight, which bounds the bytes on their way.
_GROUP_WEIGHT = 1024
_ROUNDS = 4
# Growing a buffer may copy it, so a reply that passes the first size gets room for the second at once.
# Memory that is never written costs nothing.
_LARGE_REPLY_BYTES = MIB
_RESERVED_BYTES = 32 * MIB
_JOINED_BYTES_PER_STEP = MIB // 4


class OpenQuestion:
    """A question whose answer cannot be written to the reply yet."""

    def __init__(self, question: Question, writer: Writer, is_counted: bool) -> None:
        self.question = question
        self.writer = writer
        self.is_counted = is_counted  # Among the hot keys.
        self.rounds = 0
        self.pending: Promise | None = None
        self.filled: Entry | None = None  # What the last round gave.
        self.is_check = False  # The cached entry may be used if its check fails.
        self.from_replica: Entry | None = None


class PendingRead:
    """Runs one read call, and writes its result struct."""

    def __init__(
        self, reads: Reads, read: ReadArguments, reply: Writer, max_bytes: int, deadline: float
    ) -> None:
        self._reads = reads
        self._entries, self._hot = self._reads.cache.entries, self._reads.cache.hot
        self._read = read
        self._reply = reply
        self._max_bytes = max_bytes
        self._deadline = deadline
        self._view = Entry()
        self._size = self._asked = self._group_weight = self._collected = 0
        self._joined = 1  # The first of a group writes to the reply itself.
        self._used_cache = self._is_unconfirmed = self._is_dated = False
        self._question: Question | None = None  # The next, if it is loaded.
        self._group: list[OpenQuestion] = []
        self._misses: list[OpenQuestion] = []
        self._awaited: list[OpenQuestion] = []
        self._read.begin_result(self._reply)

    def advance(self) -> Promise | Coroutine[Any, Any, None] | None:
        """Does what it can now, and returns what to wait for. None once the result is written."""
        read = self._read
        turn_ends = monotonic() + TURN_S if read.count > 1 else 0.0
        while True:
            if self._collected < len(self._awaited):
                self._collect(self._awaited[self._collected])
            elif self._misses and (self._asked == read.count or self._is_group_full()):
                return self._fetch_misses()
            elif self._group and not self._misses:
                self._join_group()
            elif self._asked == read.count:
                is_stale = self._used_cache and not self._reads.is_current()
                read.end_result(self._reply, self._is_unconfirmed or is_stale)
                if read.has_namespaces:
                    read.tally.commit()
                return None
            elif read.is_basic_lookup() and not self._is_dated:
                self._is_dated = True
                if self._reads.has_dates(self._next_question().query):
                    query = self._next_question().query
                    return self._reads.date_targets(query, read.token_namespace(), self._deadline)
            else:
                self._ask()
            if turn_ends and monotonic() > turn_ends:
                return self._rest()

    def _rest(self) -> Coroutine[Any, Any, None]:
        is_late = self._asked < self._read.count and monotonic() > self._deadline
        if is_late and self._next_question().is_combination():
            raise Unavailable("combining the lists took longer than request_timeout_s: ask for fewer")
        return Pacer().rest()

    def _next_question(self) -> Question:
        if self._question is None:
            self._question = self._read.new_question() if self._asked else self._read.question
            self._read.load(self._asked, self._question)
        return self._question

    def _is_group_full(self) -> bool:
        """Whether the group of misses is as large as may be, or has been fetched already."""
        return bool(self._awaited) or self._group_weight + self._next_question().weight() > _GROUP_WEIGHT

    def _ask(self) -> None:
        writer = Writer(self._reply.compact) if self._group else self._reply
        asked = OpenQuestion(self._next_question(), writer, self._asked < self._read.counted)
        self._asked, self._question = self._asked + 1, None
        if not self._answer_from_cache(asked):
            self._misses.append(asked)
        if self._misses:
            self._group.append(asked)
            self._group_weight += asked.question.weight()

    def _join_group(self) -> None:
        """Copies some of the group's answers to the reply, and ends the group after the last."""
        stop_at = self._reply.at + _JOINED_BYTES_PER_STEP
        while self._joined < len(self._group) and self._reply.at < stop_at:
            asked = self._group[self._joined]
            self._reply.copy(asked.writer.buffer, 0, asked.writer.at)
            self._joined += 1
        if self._joined == len(self._group):
            self._group, self._awaited, self._group_weight, self._collected, self._joined = [], [], 0, 0, 1

    def _answer_from_cache(self, asked: OpenQuestion) -> bool:
        query = asked.question.query
        while True:
            if not asked.is_counted:
                self._hot.count(query.space, query.id)
            if not self._read.select(query, self._view):
                self._reads.misses += 1
                return False
            self._entries.hits += 1
            self._used_cache = True
            if self._write(asked, self._view, True):
                return True

    def _write(self, asked: OpenQuestion, entry: Entry, is_hit: bool) -> bool:
        """Writes the answer. False if the question needs another query."""
        if self._read.has_namespaces:
            self._read.accept(asked.question.query, entry, is_hit)
        before = asked.writer.at
        is_done = asked.question.answer(entry, asked.writer)
        self._size += asked.writer.at - before
        if self._size > self._max_bytes:
            raise reply_too_large(self._max_bytes)
        if self._size > _LARGE_REPLY_BYTES:
            memory.reserve(self._reply.buffer, min(self._max_bytes, _RESERVED_BYTES))
        asked.rounds, asked.filled = 0, None
        return is_done

    def _fetch_misses(self) -> Promise | Coroutine[Any, Any, None]:
        self._awaited, self._misses, self._collected = self._misses, [], 0
        for miss in self._awaited:
            self._start_fetch(miss)
        return self._reads.wait(self._awaited, self._read, self._deadline)

    def _start_fetch(self, miss: OpenQuestion) -> None:
        read, query, view = self._read, miss.question.query, self._view
        miss.rounds += 1
        assert miss.rounds <= _ROUNDS, "an exact fetch always answers"
        is_cached = miss.rounds == 1 and self._entries.open_kept(view, query.space, query.id)
        entry, min_sequence = view if is_cached else miss.filled, read.min_sequence(query.id)
        miss.is_check, miss.from_replica = False, None
        if is_cached and query.select(view):
            fetch = Fetch(query.key())  # Its version alone may confirm the whole entry.
            may_be_stale = not (read.strong or self._entries.is_restored(view))
            miss.is_check = may_be_stale and view.as_of >= min_sequence
        else:
            wider = miss.question.wider(entry, self._reads.cache.bounds) if miss.rounds < _ROUNDS else None
            fetch = wider or query.exact()
        fetch.min_sequence, fetch.strong = min_sequence, read.strong
        if query.space == OBJECTS:
            fetch.asked_in = read.token_namespace()
        miss.pending = self._reads.check(fetch) if miss.is_check else self._reads.fills.start(fetch)

    def _collect(self, miss: OpenQuestion) -> None:
        self._collected += 1
        entry = self._outcome(miss)
        if entry is None or not (self._write(miss, entry, False) or self._answer_from_cache(miss)):
            self._misses.append(miss)

    def _outcome(self, miss: OpenQuestion) -> Entry | None:
        """The entry from which the query has selected its rows. None if another fetch is needed."""
        query, read = miss.question.query, self._read
        result = miss.pending.result() if miss.pending is not None and miss.pending.done() else None
        if isinstance(result, Filled):
            filled = result
            self._is_unconfirmed |= not (filled.authoritative or read.strong)
            miss.filled = filled.entry
            return miss.filled if query.select(miss.filled) else filled.entry_alone(query)
        entry = miss.from_replica
        # It is looked up again, since a view does not last through a wait.
        if miss.is_check and self._entries.open_kept(self._view, query.space, query.id):
            entry = self._view
        if entry is not None and entry.as_of >= read.min_sequence(query.id) and query.select(entry):
            self._reads.unconfirmed += 1
            self._is_unconfirmed = True
            return entry
        if result is not None:
            raise error_for(result.code, result.message)  # A copy: many readers share the result.
        if not miss.is_check:
            raise Unavailable("the leader or its database did not answer in time")
        return None
