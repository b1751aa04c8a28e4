"""Records a move's steps and progress in the catalog, and obeys the operator's pause, abort and throttle."""

from collections.abc import Callable
from time import monotonic

from sqlalchemy import Connection

from tao.catalog import move_steps
from tao.catalog.move_steps import Overtaken
from tao.catalog.moves import Move, State, read_move
from tao.catalog.watcher import CatalogWatcher
from tao.concurrency.background import Threads
from tao.model.errors import TaoError
from tao.storage.connections.engines import Purpose

_CHUNK_ROWS = 2000
_REPORT_EVERY_S = 0.5
_IDLE_S = 1.0


class MoveRecorder:
    def __init__(self, move_id: int, epoch: int, watcher: CatalogWatcher, threads: Threads) -> None:
        self.epoch = epoch
        self._id = move_id
        self._watcher = watcher
        self._threads = threads
        self._unreported = 0
        self._reported_at = self._paced_at = monotonic()

    @property
    def orders(self) -> Move | None:
        """The move as the operator last left it. None once it is over."""
        return next((move for move in self._watcher.view.layout.moves if move.id == self._id), None)

    @property
    def chunk_rows(self) -> int:
        rate = self.orders and self.orders.rows_per_s
        return max(1, min(_CHUNK_ROWS, rate // 4)) if rate else _CHUNK_ROWS

    async def read(self) -> Move:
        return await self._threads.run(self._watcher.catalog.read, lambda db: read_move(db, self._id))

    async def record(self, step: Callable[[Connection], Move]) -> Move:
        return await self._threads.run(self._watcher.catalog.write, step)

    async def report(self, note: str | None = None) -> None:
        rows, self._unreported, self._reported_at = self._unreported, 0, monotonic()
        try:
            await self._threads.run(
                self._watcher.catalog.run,
                Purpose.STATEMENT,
                lambda db: move_steps.report(db, self._id, rows, note),
            )
        except TaoError:  # Copying needs no catalog.
            self._unreported += rows

    def copied(self, rows: int) -> None:
        self._unreported += rows

    async def pace(self, rows: int, *, abortable: bool = True) -> None:
        """Sleeps as long as the throttle requires for these rows, and while the move is paused."""
        if self._unreported and monotonic() - self._reported_at > _REPORT_EVERY_S:
            await self.report()
        while True:
            orders = self.orders
            if orders is None or (abortable and orders.state is State.ABORTING):
                raise Overtaken(f"move {self._id} is being aborted")
            wait_s = self._paced_at + rows / orders.rows_per_s - monotonic() if orders.rows_per_s else 0
            if orders.state is not State.PAUSED and wait_s <= 0:
                break
            await self._watcher.polled.wait(_IDLE_S if orders.state is State.PAUSED else wait_s)
        self._paced_at = monotonic()
