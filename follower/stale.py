"""Answering a miss from a replica while its primary is down. The operator must have opted in."""

from collections.abc import Awaitable, Callable, Sequence
from time import monotonic
from typing import Any

from tao.cache.questions import Question
from tao.cache.store import Cache
from tao.wire.peer_messages import CachedEntry, Fetch, Snapshot

FetchFromReplicas = Callable[[Sequence[Fetch], float], Awaitable[list[Snapshot | None]]]

# How long the primary gets before a replica is asked. Once it has failed, the next misses do not wait.
_PATIENCE_S = 0.5
_IMPATIENT_FOR_S = 1.0


class StaleReads:
    def __init__(self, cache: Cache, fetch: FetchFromReplicas) -> None:
        self._cache = cache
        self._fetch = fetch
        self._failed_at = -_IMPATIENT_FOR_S

    def patience_s(self, brief_s: float) -> float:
        return brief_s if monotonic() - self._failed_at < _IMPATIENT_FOR_S else _PATIENCE_S

    async def answers(
        self, questions: Sequence[Question[Any]], floors: Sequence[int], deadline: float
    ) -> list[Any]:
        """None where no replica has an answer that reflects the sequence in `floors`."""
        self._failed_at = monotonic()
        fetches = [question.exact() for question in questions]
        snapshots = await self._fetch(fetches, deadline)
        return [
            self._answer(question, fetch, snapshot) if snapshot and snapshot.as_of >= floor else None
            for question, fetch, snapshot, floor in zip(questions, fetches, snapshots, floors, strict=True)
        ]

    def _answer(self, question: Question[Any], fetch: Fetch, snapshot: Snapshot) -> Any:
        # Kept only where there is no entry, and distrusted: it is checked as soon as it can be.
        self._cache.adopt(CachedEntry(fetch, snapshot))
        fill = self._cache.begin_fill(fetch)
        fill.spoiled = True
        return question.answer(self._cache.finish_fill(fill, snapshot))
