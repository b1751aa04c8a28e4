"""Runs the moves that the catalog has for this shard, one at a time, from wherever they stand."""

import asyncio
import logging
from collections.abc import Callable
from functools import partial

from leader.moves.between_databases import DatabaseMover
from leader.moves.between_shards import ShardMover, Withhold
from leader.moves.recorder import MoveRecorder
from tao.cache.store import Cache
from tao.catalog import move_steps
from tao.catalog.databases import Databases
from tao.catalog.move_steps import Overtaken
from tao.catalog.moves import UNFINISHED, Phase, State, Tier
from tao.concurrency.background import FailureLog, Tasks, Threads
from tao.model.errors import SetupError, TaoError
from tao.routing.router import Router

log = logging.getLogger(__name__)

_RETRY_S = 0.5


class MoveRunner:
    def __init__(
        self,
        epoch: int,
        router: Router,
        databases: Databases,
        cache: Cache,
        serves: Callable[[int], bool],
        withhold: Withhold,
    ) -> None:
        self._epoch = epoch
        self._router = router
        self._watcher = router.watcher
        self._databases = databases
        self._cache = cache
        self._serves = serves
        self._withhold = withhold
        self._tasks = Tasks()
        self._started: set[int] = set()
        self._switching = asyncio.Lock()
        self._closed = False

    def follow_layout(self) -> None:
        moves = [move for move in self._watcher.view.layout.moves if move.shard == self._router.shard]
        self._started &= {move.id for move in moves}
        busy = {State.PAUSED} | {move.state for move in moves if move.id in self._started}
        for move in moves:
            # One that has begun does not wait its turn: the last leader may have left it frozen.
            if move.id not in self._started and (move.attempt or move.state not in busy) and not self._closed:
                self._started.add(move.id)
                self._tasks.spawn(self._run(move.id, move.tier))
                busy.add(move.state)

    def close(self) -> None:
        self._closed = True
        self._tasks.cancel()

    async def _run(self, move_id: int, tier: Tier) -> None:
        threads = Threads(f"move-{move_id}")
        recorder = MoveRecorder(move_id, self._epoch, self._watcher, threads)
        mover = (
            ShardMover(recorder, self._router, self._cache, self._withhold, self._switching)
            if tier is Tier.SHARD
            else DatabaseMover(recorder, self._watcher, self._databases, threads, self._serves)
        )
        failures = FailureLog(log, f"move {move_id}")
        try:
            while True:
                try:
                    move = await recorder.read()
                    if move.state not in UNFINISHED:
                        break
                    if move.state is State.ABORTING and move.phase is Phase.IDLE:
                        await recorder.record(
                            partial(move_steps.finish_abort, move=move, epoch=self._epoch, note=None)
                        )
                    else:
                        await mover.step(move)
                    failures.recovered()
                except Overtaken:
                    await self._watcher.refresh(_RETRY_S)
                except Exception as error:  # A mover that ended here could leave its slots frozen.
                    if not isinstance(error, TaoError | SetupError):
                        log.exception("move %d crashed", move_id)
                    failures.failed(error)
                    await recorder.report(failures.reason)
                    await asyncio.sleep(_RETRY_S)
            log.info("move %d: %s", move_id, move.state)
            self._watcher.poll_soon()
        finally:
            threads.close()
