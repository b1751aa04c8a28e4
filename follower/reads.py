"""Answering questions as freshly as the caller asks: from the cache, by a version check, or by fills."""

import asyncio
from collections.abc import AsyncIterator, Mapping, Sequence
from dataclasses import dataclass
from time import monotonic
from typing import Any, TypeVar

from follower.fills import Fills, Pending
from follower.stale import StaleReads
from tao.background import wait_for_all
from tao.cache.questions import WAVE_WEIGHT, Question
from tao.cache.store import Cache, Entry
from tao.errors import TaoError, Unavailable, error_for
from tao.keys import slot_of_key
from tao.wire.peer_messages import Fetch

T = TypeVar("T")

_ROUNDS = 4
_MAX_UNAWAITED_CHECKS = 1000
_IMPATIENT_S = 0.25


@dataclass(slots=True)
class Reading:
    """One request's demands, and whether its answers could be confirmed."""

    deadline: float
    sequences: Mapping[int, int] | None = None  # From tickets.
    strong: bool = False
    used_cache: bool = False
    unconfirmed: bool = False

    def min_sequence(self, slot: int) -> int:
        return self.sequences.get(slot, 0) if self.sequences else 0


@dataclass(slots=True)
class _Miss:
    index: int
    question: Question[Any]
    entry: Entry | None
    pending: Pending | None = None
    fallback: Any = None  # The old answer, if it may be given when its check fails.


class Reads:
    def __init__(
        self, cache: Cache, fills: Fills, check_wait_s: float, stale: StaleReads | None = None
    ) -> None:
        self._stale = stale
        self.misses = 0
        self.unconfirmed = 0
        self._cache = cache
        self._fills = fills
        self._check_wait_s = check_wait_s
        self._checks: dict[Pending, float] = {}  # Oldest first.
        self._check_failed_at = -_IMPATIENT_S

    @property
    def checks_failing(self) -> bool:
        now = monotonic()
        oldest = next(iter(self._checks.values()), now)
        return now - oldest > self._check_wait_s or now - self._check_failed_at < _IMPATIENT_S

    def cached(self, question: Question[T], reading: Reading) -> T | None:
        entry = None if reading.strong else self._cache.trusted(question.key)
        if entry is None:
            return None
        if reading.sequences and self._cache.sequence_of(entry) < reading.min_sequence(entry.slot):
            return None
        answer = question.answer(entry)
        if answer is not None:
            self._cache.hits += 1
            self._cache.hot.count(question.key)
            reading.used_cache = True
        return answer

    async def answer(self, question: Question[T], reading: Reading) -> T:
        answer: T = (await self._wave([question], reading))[0]
        return answer

    async def answers(self, questions: Sequence[Question[T]], reading: Reading) -> AsyncIterator[list[T]]:
        """In order, a wave at a time, so that the caller can stop at a reply that has grown too large."""
        start = weight = 0
        for index, question in enumerate(questions):
            weight += question.weight
            if weight > WAVE_WEIGHT:
                yield await self._wave(questions[start:index], reading)
                await asyncio.sleep(0)  # A long run of hits must not keep other connections waiting.
                start, weight = index, question.weight
        yield await self._wave(questions[start:], reading)

    async def _wave(self, questions: Sequence[Question[Any]], reading: Reading) -> list[Any]:
        answers = [self.cached(question, reading) for question in questions]
        misses = [
            _Miss(index, question, self._cache.peek(question.key))
            for index, question in enumerate(questions)
            if answers[index] is None
        ]
        self.misses += len(misses)
        for miss in misses:
            self._cache.hot.count(miss.question.key)
        for round_ in range(_ROUNDS):
            if not misses:
                break
            patient = not self.checks_failing
            for miss in misses:
                self._pursue(miss, reading, last=round_ == _ROUNDS - 1)
            if self._stale is not None and not reading.strong:
                await self._ask_replicas(self._stale, misses, reading)
            await self._wait(misses, reading.deadline, patient)
            for miss in misses:
                answers[miss.index] = self._outcome(miss, reading)
            misses = [miss for miss in misses if answers[miss.index] is None]
        assert not misses, "an exact fetch always answers"
        return answers

    def _pursue(self, miss: _Miss, reading: Reading, *, last: bool) -> None:
        question = miss.question
        min_sequence = reading.min_sequence(slot_of_key(question.key))
        old_answer = None if miss.entry is None else question.answer(miss.entry)
        if old_answer is not None:
            fetch = Fetch(question.key)  # Its version alone may confirm the whole entry.
        else:
            fetch = (None if last else question.wider(miss.entry, self._cache.bounds)) or question.exact()
        fetch.min_sequence, fetch.strong = min_sequence, reading.strong
        fresh_enough = miss.entry is not None and miss.entry.as_of >= min_sequence and not reading.strong
        miss.fallback = old_answer if fresh_enough else None
        miss.pending = self._fills.start(fetch) if miss.fallback is None else self._check(fetch)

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

    async def _ask_replicas(self, stale: StaleReads, misses: list[_Miss], reading: Reading) -> None:
        """Gives a fallback to each miss whose fill is slow or has failed."""
        needy = [miss.pending for miss in misses if miss.pending and miss.fallback is None]
        await wait_for_all(needy, min(reading.deadline, monotonic() + stale.patience_s(self._check_wait_s)))
        stuck = [
            miss
            for miss in misses
            if miss.pending
            and miss.fallback is None
            and (not miss.pending.done() or isinstance(miss.pending.result(), Unavailable))
        ]
        if stuck:
            floors = [reading.min_sequence(slot_of_key(miss.question.key)) for miss in stuck]
            answers = await stale.answers([miss.question for miss in stuck], floors, reading.deadline)
            for miss, answer in zip(stuck, answers, strict=True):
                miss.fallback = answer

    async def _wait(self, misses: list[_Miss], deadline: float, patient: bool) -> None:
        checks_until = min(deadline, monotonic() + self._check_wait_s)
        needed = [miss.pending for miss in misses if miss.pending and miss.fallback is None]
        await wait_for_all(needed, deadline)
        if patient and len(needed) < len(misses):
            await wait_for_all([miss.pending for miss in misses if miss.pending], checks_until)

    def _outcome(self, miss: _Miss, reading: Reading) -> Any:
        """None if another fetch is needed."""
        result = miss.pending.result() if miss.pending and miss.pending.done() else None
        if result is not None and not isinstance(result, TaoError):
            reading.unconfirmed |= not (result.authoritative or reading.strong)
            miss.entry = result.entry
            return miss.question.answer(result.entry)
        if miss.fallback is not None:
            self.unconfirmed += 1
            reading.unconfirmed = True
            return miss.fallback
        if result is None:
            raise Unavailable("the leader or its database did not answer in time")
        raise error_for(result.code, result.message)  # A copy: many readers share the result.
