"""Answering a read that must wait, or that is too large to answer at one go.

Its questions are answered from the cache, by a version check, or by fills.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from time import monotonic

from follower.api.reads import Read
from follower.reads.fills import Filled, Fills, Pending
from follower.reads.questions import Question
from follower.reads.stale import StaleReads
from tao.background import Pacer, wait_for_all
from tao.cache.entry import Entry
from tao.cache.query import Query
from tao.cache.store import Cache
from tao.catalog.types import TypeRecord
from tao.errors import TaoError, Unavailable, error_for
from tao.keys import list_key, object_key
from tao.limits import reply_too_large
from tao.wire.peer_messages import Fetch
from tao.wire.writer import Writer

# A call's misses are fetched in waves of this much weight, which bounds the bytes on their way.
WAVE_WEIGHT = 1024
# An edge and its target may get their times from different databases.
CLOCK_SLACK_MS = 10_000

_ROUNDS = 4
_MAX_UNAWAITED_CHECKS = 1000
_IMPATIENT_S = 0.25
# Among more, one is sure to be old, and to need the database anyway.
_MAX_DATED_TARGETS = 64


@dataclass(slots=True)
class _Reading:
    read: Read
    deadline: float
    max_bytes: int
    size: int = 0
    view: Entry = field(default_factory=Entry)
    used_cache: bool = False
    unconfirmed: bool = False


@dataclass(slots=True)
class _Open:
    """A question whose answer cannot yet go into the reply."""

    question: Question
    writer: Writer
    is_counted: bool = False  # Among the hot keys.
    rounds: int = 0
    pending: Pending | None = None
    filled: Entry | None = None  # What the last round gave.
    is_check: bool = False  # The cached entry may be used if its check fails.
    from_replica: Entry | None = None

    @property
    def has_fallback(self) -> bool:
        return self.is_check or self.from_replica is not None


class Reads:
    def __init__(
        self,
        cache: Cache,
        fills: Fills,
        check_wait_s: float,
        is_current: Callable[[], bool],
        types: Callable[[], Mapping[int, TypeRecord]],
        stale: StaleReads | None = None,
    ) -> None:
        self.misses = 0
        self.unconfirmed = 0
        self._cache = cache
        self._fills = fills
        self._check_wait_s = check_wait_s
        self._is_current = is_current
        self._types = types
        self._stale = stale
        self._checks: dict[Pending, float] = {}  # Oldest first.
        self._check_failed_at = -_IMPATIENT_S

    @property
    def checks_failing(self) -> bool:
        now = monotonic()
        oldest = next(iter(self._checks.values()), now)
        return now - oldest > self._check_wait_s or now - self._check_failed_at < _IMPATIENT_S

    async def answer(self, read: Read, reply: Writer, max_bytes: int, deadline: float) -> None:
        """Writes the call's result struct."""
        reading, pacer = _Reading(read, deadline, max_bytes), Pacer()
        read.begin_result(reply)
        wave: list[_Open] = []
        misses: list[_Open] = []
        weight = 0
        for index in range(read.count):
            read.load(index, question := read.new_question())
            if wave and weight + question.weight() > WAVE_WEIGHT:
                await self._finish_wave(reading, wave, misses, reply)
                wave, misses, weight = [], [], 0
            if pacer.is_due():
                await pacer.rest()
                if question.is_intersection() and monotonic() > deadline:
                    raise Unavailable("the intersections took longer than request_timeout_s: ask for fewer")
            if read.is_basic_lookup() and self._has_dates(question.query):
                await self._date_targets(question.query, deadline)
            asked = _Open(question, Writer(reply.compact) if wave else reply, index < read.counted)
            if not self._answer_from_cache(reading, asked):
                misses.append(asked)
            if misses:
                wave.append(asked)
                weight += question.weight()
        if wave:
            await self._finish_wave(reading, wave, misses, reply)
        read.end_result(reply, reading.unconfirmed or (reading.used_cache and not self._is_current()))

    def _answer_from_cache(self, reading: _Reading, asked: _Open) -> bool:
        query = asked.question.query
        while True:
            if not asked.is_counted:
                self._cache.hot.count(query.space, query.id)
            if not reading.read.select(query, reading.view):
                self.misses += 1
                return False
            self._cache.entries.hits += 1
            reading.used_cache = True
            if self._write(reading, asked, reading.view):
                return True

    def _write(self, reading: _Reading, asked: _Open, entry: Entry) -> bool:
        """False if the question has another query to put."""
        before = asked.writer.at
        is_done = asked.question.answer(entry, asked.writer)
        reading.size += asked.writer.at - before
        if reading.size > reading.max_bytes:
            raise reply_too_large(reading.max_bytes)
        asked.rounds, asked.filled = 0, None
        return is_done

    async def _finish_wave(
        self, reading: _Reading, wave: list[_Open], misses: list[_Open], reply: Writer
    ) -> None:
        while misses:
            patient = not self.checks_failing
            for miss in misses:
                self._pursue(reading, miss)
            if self._stale is not None and not reading.read.strong:
                await self._ask_replicas(self._stale, reading, misses)
            await self._wait(misses, reading.deadline, patient)
            waited, misses, pacer = misses, [], Pacer()
            for miss in waited:
                if pacer.is_due():
                    await pacer.rest()
                entry = self._outcome(reading, miss)
                if entry is None or not (
                    self._write(reading, miss, entry) or self._answer_from_cache(reading, miss)
                ):
                    misses.append(miss)
        for asked in wave[1:]:  # The first has written to the reply itself.
            reply.copy(asked.writer.buffer, 0, asked.writer.at)

    def _pursue(self, reading: _Reading, miss: _Open) -> None:
        read, query = reading.read, miss.question.query
        miss.rounds += 1
        assert miss.rounds <= _ROUNDS, "an exact fetch always answers"
        is_cached = miss.rounds == 1 and self._cache.entries.open_kept(reading.view, query.space, query.id)
        entry, min_sequence = reading.view if is_cached else miss.filled, read.min_sequence(query.id)
        miss.is_check, miss.from_replica = False, None
        if is_cached and query.select(reading.view):
            fetch = Fetch(query.key())  # Its version alone may confirm the whole entry.
            miss.is_check = reading.view.as_of >= min_sequence and not read.strong
        else:
            wider = miss.question.wider(entry, self._cache.bounds) if miss.rounds < _ROUNDS else None
            fetch = wider or query.exact()
        fetch.min_sequence, fetch.strong = min_sequence, read.strong
        miss.pending = self._check(fetch) if miss.is_check else self._fills.start(fetch)

    def _check(self, fetch: Fetch) -> Pending | None:
        if len(self._checks) >= _MAX_UNAWAITED_CHECKS and self.checks_failing:
            return None
        pending = self._fills.start(fetch)
        if pending not in self._checks:
            self._checks[pending] = monotonic()
            pending.add_done_callback(self._checked)
        return pending

    def _checked(self, pending: Pending) -> None:
        del self._checks[pending]
        if isinstance(pending.result(), TaoError):
            self._check_failed_at = monotonic()

    async def _ask_replicas(self, stale: StaleReads, reading: _Reading, misses: list[_Open]) -> None:
        """Gives a fallback to each miss whose fill is slow or has failed."""
        needy = {miss.pending for miss in misses if miss.pending and not miss.is_check}
        await wait_for_all(needy, min(reading.deadline, monotonic() + stale.patience_s(self._check_wait_s)))
        stuck = [
            miss
            for miss in misses
            if miss.pending
            and not miss.is_check
            and (not miss.pending.done() or isinstance(miss.pending.result(), Unavailable))
        ]
        if stuck:
            queries = [miss.question.query for miss in stuck]
            floors = [reading.read.min_sequence(query.id) for query in queries]
            for miss, entry in zip(
                stuck, await stale.entries(queries, floors, reading.deadline), strict=True
            ):
                miss.from_replica = entry

    async def _wait(self, misses: list[_Open], deadline: float, patient: bool) -> None:
        checks_until = min(deadline, monotonic() + self._check_wait_s)
        needed = [miss.pending for miss in misses if miss.pending and not miss.has_fallback]
        await wait_for_all(needed, deadline)
        if patient and len(needed) < len(misses):
            await wait_for_all([miss.pending for miss in misses if miss.pending], checks_until)

    def _outcome(self, reading: _Reading, miss: _Open) -> Entry | None:
        """The entry from which the query has selected its rows. None if another fetch is needed."""
        query, read = miss.question.query, reading.read
        result = miss.pending.result() if miss.pending and miss.pending.done() else None
        if isinstance(result, Filled):
            reading.unconfirmed |= not (result.authoritative or read.strong)
            miss.filled = result.entry
            return result.entry_for(query)
        entry = miss.from_replica
        # It is looked up again, since a view does not last through a wait.
        if miss.is_check and self._cache.entries.open_kept(reading.view, query.space, query.id):
            entry = reading.view
        if entry is not None and entry.as_of >= read.min_sequence(query.id) and query.select(entry):
            self.unconfirmed += 1
            reading.unconfirmed = True
            return entry
        if result is not None:
            raise error_for(result.code, result.message)  # A copy: many readers share the result.
        if not miss.is_check:
            raise Unavailable("the leader or its database did not answer in time")
        return None

    def _has_dates(self, query: Query) -> bool:
        """Its targets' dates may spare it a search of a long list."""
        record = self._types().get(query.space)
        if record is None or not record.after_target or not 0 < query.id_count <= _MAX_DATED_TARGETS:
            return False
        entry = self._cache.peek(list_key(query.space, query.id))
        return entry is not None and entry.count > self._cache.bounds.max_prefix and not query.select(entry)

    async def _date_targets(self, query: Query, deadline: float) -> None:
        """No edge of this type is older than its target, so a recent target is in the prefix or nowhere."""
        dates, fills = [], []
        for key in map(object_key, query.to_ids()):
            if (entry := self._cache.trusted(key)) is None:
                fills.append(self._fills.start(Fetch(key)))
            elif entry.has_object:
                dates.append(entry.created_at)
        # The bound only saves work: the list's own shard can answer while a target's is away.
        await wait_for_all(fills, monotonic() + (deadline - monotonic()) / 4)
        for filled in (pending.result() for pending in fills if pending.done()):
            if isinstance(filled, Filled) and filled.entry.has_object:
                dates.append(filled.entry.created_at)
        if len(dates) == query.id_count:
            query.oldest = max(query.oldest, min(dates) - CLOCK_SLACK_MS)
