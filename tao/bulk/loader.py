"""Sends a stream of writes to the cluster, fast, and with each list's writes in order.

The caller's thread parses while a few threads send. A list always has the same sender, and a sender has one
batch under way at a time, which keeps the order. Every write must be safe to repeat: the client resends
only within one call's time and only to new nodes, and an import waits out longer outages.

A leader reads and writes a row for each slot and each list in a batch. So a window of the input is first
sorted by slot and list, and a batch is a run of that: few slots, few lists, mostly one shard.
"""

import queue
import threading
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from time import monotonic
from typing import Generic, TypeVar

from tao.bulk.refusals import Refusals
from tao.bulk.retry_budget import TRANSIENT, RetryBudget
from tao.messages.public import ErrorCode, WriteResult
from tao.model.errors import InvalidArgument, TaoError, error_for
from tao.model.limits import MIB
from tao.model.slots import SLOT_COUNT, slot_of

Write = TypeVar("Write")

_SENDERS = 3
# The window starts small, so that the cluster has work while the next is parsed, which is far quicker.
_FIRST_WINDOW_BYTES = MIB // 32
_MAX_WINDOW_BYTES = 8 * MIB
_WINDOW_GROWTH = 8
_FIRST_BATCH = 200
_MAX_BATCH = 4000
_MAX_BATCH_BYTES = MIB
# Far less than the server's deadline, so that a machine that turns slower still makes it.
_TARGET_S = 0.8
# If so few are slow, the time goes on distance or on other people's writes, and fewer would not help.
_MIN_TIMED_BATCH = 100


@dataclass(frozen=True, slots=True)
class WriteKind(Generic[Write]):
    """What the loader needs to know about edges, or objects."""

    send: Callable[[list[Write]], Sequence[WriteResult]]
    owner: Callable[[Write], int]
    """The id whose writes must stay in order."""
    size: Callable[[Write], int]
    name: Callable[[Write], str]
    refusal_codes: Collection[ErrorCode] = (ErrorCode.INVALID_ARGUMENT,)
    """The errors that refuse one row, while the others go on."""


class Loader(Generic[Write]):
    def __init__(self, kind: WriteKind[Write], retry_for_s: float, refusals: Refusals | None = None) -> None:
        self._kind = kind
        self._stop = threading.Event()
        # Single writes that the cluster found invalid. The others go on.
        self.refusals = refusals or Refusals()
        self._senders = [_Sender(kind, retry_for_s, self._stop, self.refusals) for _ in range(_SENDERS)]
        self._window: defaultdict[int, list[Write]] = defaultdict(list)
        self._window_bytes = _FIRST_WINDOW_BYTES

    @property
    def written(self) -> int:
        """Writes that the cluster has acknowledged."""
        return sum(sender.written for sender in self._senders)

    def load(self, writes: Iterable[Write]) -> None:
        """If `writes` raises an error, all that came before it is written first.

        After a success it may be called again, and keeps the sizes that it has found.
        """
        self._stop.clear()
        for sender in self._senders:
            sender.start()
        try:
            try:
                self._gather(writes)
            except Exception:
                self._finish()
                raise
            self._finish()
        finally:
            self._stop.set()

    def _gather(self, writes: Iterable[Write]) -> None:
        window, owner, size = self._window, self._kind.owner, self._kind.size
        room = self._window_bytes
        for write in writes:
            window[owner(write)].append(write)
            room -= size(write)
            if room <= 0:
                self._hand_out()
                if self._stop.is_set():
                    return
                room = self._window_bytes = min(_WINDOW_GROWTH * self._window_bytes, _MAX_WINDOW_BYTES)

    def _hand_out(self) -> None:
        shares: list[list[Write]] = [[] for _ in self._senders]
        for slot, owner in sorted((slot_of(owner), owner) for owner in self._window):
            shares[slot * _SENDERS // SLOT_COUNT] += self._window[owner]
        self._window.clear()
        for sender, share in zip(self._senders, shares, strict=True):
            sender.take(share)

    def _finish(self) -> None:
        self._hand_out()
        for sender in self._senders:
            sender.finish()
        for sender in self._senders:
            if sender.error:
                raise sender.error


class _Sender(Generic[Write]):
    def __init__(
        self, kind: WriteKind[Write], retry_for_s: float, stop: threading.Event, refusals: Refusals
    ) -> None:
        self.written = 0
        self.error: Exception | None = None
        self._kind = kind
        self._stop = stop
        self._refusals = refusals
        self._retries = RetryBudget(retry_for_s, stop)
        self._batch_size = _FIRST_BATCH
        self._ceiling = _MAX_BATCH
        self._queue: queue.Queue[list[Write] | None] = queue.Queue(maxsize=1)

    def start(self) -> None:
        self._thread = threading.Thread(target=self._run, name="import-sender", daemon=True)
        self._thread.start()

    def take(self, writes: list[Write]) -> None:
        self._queue.put(writes)

    def finish(self) -> None:
        self._queue.put(None)
        self._thread.join()

    def _run(self) -> None:
        # Goes on taking from the queue after a failure, or the parser would wait on it for ever.
        while (writes := self._queue.get()) is not None:
            try:
                while writes and not self._stop.is_set():
                    batch = self._first_batch(writes)
                    writes[: len(batch)] = self._send(batch)
            except Exception as error:
                if not self._stop.is_set():
                    self.error = error
                self._stop.set()

    def _first_batch(self, writes: list[Write]) -> list[Write]:
        batch = writes[: self._batch_size]
        totals = list(accumulate(map(self._kind.size, batch)))
        return batch[: bisect_left(totals, _MAX_BATCH_BYTES) + 1]

    def _send(self, batch: list[Write]) -> list[Write]:
        """Returns the writes that must be sent again."""
        started = monotonic()
        try:
            results = self._kind.send(batch)
        except InvalidArgument:
            if len(batch) == 1:
                raise
            self._batch_size = self._ceiling = len(batch) // 2  # The server's limits may be lower than usual.
            return batch
        except TaoError as error:
            self._back_off(error, len(batch))
            return batch
        again, failure = self._unfinished(batch, results)
        if len(again) < len(batch):
            self._retries.progressed()
        if failure:
            self._back_off(failure, len(batch))
        else:
            self._pace(len(batch), monotonic() - started)
        return again

    def _pace(self, sent: int, took_s: float) -> None:
        # A short batch waits its turn like a full one, so its time cannot be scaled up.
        most = 2 * sent if sent == self._batch_size else self._batch_size
        fitting = int(self._batch_size * _TARGET_S / max(took_s, 1e-6))
        self._batch_size = min(max(fitting, _MIN_TIMED_BATCH), most, self._ceiling)

    def _unfinished(
        self, batch: list[Write], results: Sequence[WriteResult]
    ) -> tuple[list[Write], TaoError | None]:
        """Counts those that are done with, and gives the rest.

        The rest are each write that may yet succeed, and those after it for the same owner, which must still
        come last.
        """
        again: list[Write] = []
        held: set[int] = set()
        failure = None
        for write, result in zip(batch, results, strict=True):
            error = result.error
            if error is not None and error.code in self._kind.refusal_codes:
                self._refusals.add(f"{self._kind.name(write)}: {error.message}")
                continue
            # A conflict answers a write that asked only for the edge to exist: it does.
            if error is not None and error.code != ErrorCode.CONFLICT:
                if error.code not in TRANSIENT:
                    raise error_for(error.code, f"{self._kind.name(write)}: {error.message}")
                failure = failure or error_for(error.code, error.message)
                held.add(self._kind.owner(write))
            if held and self._kind.owner(write) in held:
                again.append(write)
            else:
                self.written += 1
        return again, failure

    def _back_off(self, error: TaoError, sent: int) -> None:
        if error.code not in TRANSIENT or not self._retries.pause():
            raise error
        self._batch_size = max(1, min(sent, self._batch_size) // 2)
