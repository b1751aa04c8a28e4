"""Sends a stream of writes to the cluster, fast, and with each list's writes in order.

The caller's thread parses while a few lanes send. A list always takes the same lane, and a lane has
one batch under way at a time, which is what keeps the order. Every write must be safe to repeat.
"""

import queue
import threading
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from time import monotonic
from typing import Generic, TypeVar

from tao.cli.patience import PASSING, Patience
from tao.errors import InvalidArgument, TaoError, error_for
from tao.limits import MIB
from tao.slots import SLOT_COUNT, slot_of
from tao.wire.messages import ErrorCode, WriteResult

Write = TypeVar("Write")

_LANES = 3
_FIRST_BATCH = 200
_MAX_BATCH = 4000
_MAX_BATCH_BYTES = MIB
# Far inside the server's deadline, so that a machine that turns several times slower still makes it.
_TARGET_S = 0.4


@dataclass(frozen=True, slots=True)
class Kind(Generic[Write]):
    """What the loader needs to know about edges, or objects."""

    send: Callable[[list[Write]], Sequence[WriteResult]]
    owner: Callable[[Write], int]
    """The id whose writes must stay in order."""
    size: Callable[[Write], int]
    name: Callable[[Write], str]


class Loader(Generic[Write]):
    def __init__(self, kind: Kind[Write], patience_s: float) -> None:
        self._kind = kind
        self._stop = threading.Event()
        self._lanes = [_Lane(kind, patience_s, self._stop) for _ in range(_LANES)]

    @property
    def written(self) -> int:
        """Writes that the cluster has acknowledged."""
        return sum(lane.written for lane in self._lanes)

    def load(self, writes: Iterable[Write]) -> None:
        """If `writes` raises an error, all that came before it is written first."""
        for lane in self._lanes:
            lane.start()
        try:
            try:
                self._deal(writes)
            except Exception:
                self._finish()
                raise
            self._finish()
        finally:
            self._stop.set()

    def _deal(self, writes: Iterable[Write]) -> None:
        lanes, owner, size = self._lanes, self._kind.owner, self._kind.size
        last_owner, lane = 0, lanes[0]
        for write in writes:
            if (id_ := owner(write)) != last_owner:
                last_owner, lane = id_, lanes[slot_of(id_) * _LANES // SLOT_COUNT]
            lane.gathered.append(write)
            lane.gathered_bytes += size(write)
            if len(lane.gathered) >= lane.batch_size or lane.gathered_bytes >= _MAX_BATCH_BYTES:
                lane.hand_over()
                if self._stop.is_set():
                    return

    def _finish(self) -> None:
        for lane in self._lanes:
            lane.hand_over()
        for lane in self._lanes:
            lane.finish()
        for lane in self._lanes:
            if lane.error:
                raise lane.error


class _Lane(Generic[Write]):
    def __init__(self, kind: Kind[Write], patience_s: float, stop: threading.Event) -> None:
        self.gathered: list[Write] = []
        self.gathered_bytes = 0
        self.batch_size = _FIRST_BATCH
        self.written = 0
        self.error: Exception | None = None
        self._kind = kind
        self._stop = stop
        self._patience = Patience(patience_s, stop)
        self._ceiling = _MAX_BATCH
        self._queue: queue.Queue[list[Write] | None] = queue.Queue(maxsize=2)
        self._thread = threading.Thread(target=self._run, name="import-lane", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def hand_over(self) -> None:
        self._queue.put(self.gathered)
        self.gathered, self.gathered_bytes = [], 0

    def finish(self) -> None:
        self._queue.put(None)
        self._thread.join()

    def _run(self) -> None:
        # Goes on taking from the queue after a failure, or the parser would wait on it for ever.
        while (writes := self._queue.get()) is not None:
            try:
                while writes and not self._stop.is_set():
                    size = self.batch_size
                    writes = self._send(writes[:size]) + writes[size:]
            except Exception as error:
                if not self._stop.is_set():
                    self.error = error
                self._stop.set()

    def _send(self, batch: list[Write]) -> list[Write]:
        """Returns the writes that must be sent again."""
        started = monotonic()
        try:
            results = self._kind.send(batch)
        except InvalidArgument:
            if len(batch) == 1:
                raise
            self.batch_size = self._ceiling = len(batch) // 2  # The server's limits may be lower than usual.
            return batch
        except TaoError as error:
            self._back_off(error, len(batch))
            return batch
        again, failure = self._unfinished(batch, results)
        self.written += len(batch) - len(again)
        if len(again) < len(batch):
            self._patience.progressed()
        if failure:
            self._back_off(failure, len(batch))
        else:
            fitting = int(len(batch) * _TARGET_S / max(monotonic() - started, 1e-6))
            self.batch_size = max(1, min(fitting, 2 * self.batch_size, self._ceiling))
        return again

    def _unfinished(
        self, batch: list[Write], results: Sequence[WriteResult]
    ) -> tuple[list[Write], TaoError | None]:
        """Each write that failed, and those after it for the same owner, which must still come last."""
        again: list[Write] = []
        held: set[int] = set()
        failure = None
        for write, result in zip(batch, results, strict=True):
            error = result.error
            # A conflict answers a write that asked only for the edge to exist: it does.
            if error is not None and error.code != ErrorCode.CONFLICT:
                if error.code not in PASSING:
                    raise error_for(error.code, f"{self._kind.name(write)}: {error.message}")
                failure = failure or error_for(error.code, error.message)
                held.add(self._kind.owner(write))
            if held and self._kind.owner(write) in held:
                again.append(write)
        return again, failure

    def _back_off(self, error: TaoError, sent: int) -> None:
        if error.code not in PASSING or not self._patience.pause():
            raise error
        self.batch_size = max(1, min(sent, self.batch_size) // 2)
