"""Answers about hot lists, kept in the client for a moment so that a celebrity cannot swamp one node.

- An answer is kept only if its node calls the list hot. Asking for that hint takes the slower general
  call, so only a read that this client has just repeated asks for it.
- An answer's life is counted from before it was asked for, so no delay can lengthen it.
- A write gives its slots new stamps, and an answer counts only under the stamp from before it was asked
  for. So a read that overlaps a write is not kept either.

Threads share this without a lock: a race can only cost a read.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from copy import copy
from itertools import count
from math import inf
from time import monotonic
from typing import Any, NamedTuple, TypeVar, cast

from tao.client.requests.attempts import ReadKind, RoutedRead, slot_for
from tao.client.requests.steps import Steps
from tao.messages.public import EdgeWrite, ReadReply
from tao.model.slots import SLOT_COUNT

R = TypeVar("R")

MAX_KEPT = 1024
MAX_LENGTH = 1000  # Of one answer, in ids or bytes.
_MAX_WATCHED = 8192


class _Kept(NamedTuple):
    answer: Any
    expires_at: float
    stamp: int


class LocalCache:
    def __init__(self, life_s: float, clock: Callable[[], float] = monotonic) -> None:
        self._life_s = life_s
        self._now = clock
        self._kept: dict[object, _Kept] = {}
        # For other reads: from when, and for one life, a repeat asks for the hint.
        self._watched: dict[object, float] = {}
        self._new_stamp = count(1).__next__
        self._stamps = [0] * SLOT_COUNT

    def read(self, kind: ReadKind[R], args: tuple[Any, ...], slot: int) -> Steps[R]:
        key, now, stamp = (kind.basic, args), self._now(), self._stamps[slot]
        try:
            kept = self._kept.get(key)
        except TypeError:  # An argument that is no number. The codec will say which.
            return cast("R", (yield RoutedRead(kind, args, (slot,), False, None)))
        if kept is not None and now < kept.expires_at and kept.stamp == stamp:
            answer: R = copy(kept.answer)
            return answer
        if kept is None and not self._is_repeat(key, now):
            return cast("R", (yield RoutedRead(kind, args, (slot,), False, None)))
        hinted: ReadKind[ReadReply] = ReadKind(None, kind.queries, lambda reply, *_: reply, want_hot=True)
        reply: ReadReply = yield RoutedRead(hinted, args, (slot,), False, None)
        answer = kind.answer(reply, *args)
        is_small = not isinstance(answer, list | bytes) or len(answer) <= MAX_LENGTH
        self._kept.pop(key, None)
        if reply.results[0].hot and not reply.degraded and is_small and self._has_room(now):
            self._kept[key] = _Kept(copy(answer), now + self._life_s, stamp)
        else:
            self._watch(key, now + self._life_s)
        return answer

    @contextmanager
    def writing(self, edges: Iterable[EdgeWrite]) -> Iterator[None]:
        # Both ends, since the type may have an inverse.
        slots = {slot_for(id_) for edge in edges for id_ in (edge.from_id, edge.to_id)}
        self._restamp(slots)  # Also beforehand, for a call that is cancelled and never resumed.
        try:
            yield
        finally:
            self._restamp(slots)

    @contextmanager
    def writing_anywhere(self) -> Iterator[None]:
        self.clear()
        try:
            yield
        finally:
            self.clear()

    def clear(self) -> None:
        self._stamps[:] = [self._new_stamp()] * SLOT_COUNT

    def _restamp(self, slots: Iterable[int]) -> None:
        for slot in slots:
            self._stamps[slot] = self._new_stamp()

    def _is_repeat(self, key: object, now: float) -> bool:
        since_s = now - self._watched.get(key, -inf)
        if since_s > self._life_s:
            self._watch(key, now)
        return 0 <= since_s <= self._life_s

    def _watch(self, key: object, start: float) -> None:
        if len(self._watched) >= _MAX_WATCHED:
            self._watched.clear()
        self._watched[key] = start

    def _has_room(self, now: float) -> bool:
        if len(self._kept) >= MAX_KEPT:
            self._kept = {key: kept for key, kept in self._kept.copy().items() if now < kept.expires_at}
        return len(self._kept) < MAX_KEPT
