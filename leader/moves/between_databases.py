"""Moving one group of slots to another database: copy, catch up, compare, freeze, switch, clean."""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from math import inf
from time import monotonic

from sqlalchemy import Table

from leader.moves.copier import Copier, Step
from leader.moves.recorder import MoveRecorder
from tao.catalog import move_steps
from tao.catalog.databases import Databases
from tao.catalog.moves import Move, Phase, State
from tao.catalog.watcher import CatalogWatcher
from tao.concurrency.background import Threads
from tao.model.errors import OutcomeUnknown, SetupError, TaoError, Unavailable
from tao.storage.connections.database import Database
from tao.storage.moves import slot_rows
from tao.storage.moves.slot_rows import DATA_TABLES, SLOT_TABLES, Key
from tao.storage.rows.write_log import in_pages
from tao.storage.statements import tables

log = logging.getLogger(__name__)

# A group is what freezes together, and what is copied again after a failure.
_GROUP_SLOTS = 1024
_GROUP_ROWS = 50_000
_ALL_TABLES = (*SLOT_TABLES, tables.move_log)
_FENCES_WAIT_S = 2.0
_FROZEN_S = 0.35
_THAWED_S = 0.12  # Longer than a refused writer pauses, so that each gets a turn.

_LogKey = tuple[int, int]


class DatabaseMover:
    def __init__(
        self,
        recorder: MoveRecorder,
        watcher: CatalogWatcher,
        databases: Databases,
        threads: Threads,
        serves: Callable[[int], bool],
    ) -> None:
        self._recorder = recorder
        self._watcher = watcher
        self._databases = databases
        self._threads = threads
        self._serves = serves

    async def step(self, move: Move) -> None:
        """Takes the group to its end, from wherever an earlier attempt left it."""
        recorder, epoch = self._recorder, self._recorder.epoch
        source = self._database(move.source)
        group_end = None
        if move.phase is Phase.IDLE:
            await recorder.pace(0)
            span = (move.next_slot, min(move.last_slot, move.next_slot + _GROUP_SLOTS - 1))
            group_end = await self._threads.run(
                source.read, lambda db: slot_rows.group_end(db, span, _GROUP_ROWS)
            )
        move = await recorder.record(lambda db: move_steps.begin_attempt(db, move, epoch, group_end))
        copier = Copier(
            source, partial(self._database, move.target), (move.next_slot, move.group_end), move.stamp
        )
        if move.phase is Phase.COPY and move.state is State.ABORTING:
            note = await self._undo(copier)
            await recorder.record(lambda db: move_steps.finish_abort(db, move, epoch, note))
            return
        if move.phase is Phase.COPY:
            copied = await self._copy(copier)
            while (switched := await self._switch(copier, move, copied)) is None:
                await recorder.report("writes come faster than they can be copied, and are being slowed")
                await asyncio.sleep(_THAWED_S)
                await self._catch_up_write_log(copier, copied)
            move = switched
        if move.phase is Phase.CLEAN:
            _say(move, "deleting the old rows")
            await self._threads.run(copier.close_source)
            await self._in_chunks(copier.clear_source, _ALL_TABLES, abortable=False)
            await recorder.report()
            await recorder.record(lambda db: move_steps.finish_group(db, move, epoch))

    async def _copy(self, copier: Copier) -> set[_LogKey]:
        """Returns the keys of the write log's rows that the target has."""
        first, last = copier.span
        # The target takes the source's generations, which are current only once the fences are raised.
        if not await self._watcher.polled.until(
            lambda: all(map(self._serves, range(first, last + 1))), _FENCES_WAIT_S
        ):
            raise Unavailable(f"the leader has yet to raise its fences in database {copier.source.name}")
        await self._threads.run(copier.start_logging)
        await self._threads.run(copier.claim_target, self._watcher.view.layout.cluster_id)
        await self._in_chunks(copier.clear_target, _ALL_TABLES)
        ends = await self._threads.run(copier.last_keys)
        await self._in_chunks(copier.copy, SLOT_TABLES, ends=ends, counted=True)
        await self._catch_up(copier)
        await self._in_chunks(copier.compare, DATA_TABLES, ends=ends)
        # The write log is copied last, since its rows live for only half a minute. The target may already
        # have some rows from earlier groups.
        copied = set(await self._threads.run(copier.write_log_keys, copier.target))
        await self._catch_up_write_log(copier, copied)
        await self._catch_up(copier)
        await self._catch_up_write_log(copier, copied)
        return copied

    async def _catch_up(self, copier: Copier) -> None:
        """Replays the log until it is short, or is not shrinking. This is never throttled."""
        while True:
            await self._recorder.pace(0)
            before = await self._threads.run(copier.writes_so_far)
            replayed = await self._threads.run(copier.replay)
            if not replayed or await self._threads.run(copier.writes_so_far) - before > replayed / 2:
                return

    async def _catch_up_write_log(self, copier: Copier, copied: set[_LogKey]) -> None:
        """Copies the missing rows until they are few, or are not getting fewer. This is never throttled."""
        before = inf
        while True:
            await self._recorder.pace(0)
            chunks = await self._threads.run(_missing_log_keys, copier, copied)
            for chunk in chunks:
                await self._threads.run(copier.copy_write_log, chunk)
                copied.update(chunk)
                await self._recorder.pace(0)
            if not 1 < len(chunks) < before / 2:
                return
            before = len(chunks)

    async def _switch(self, copier: Copier, move: Move, copied: set[_LogKey]) -> Move | None:
        """Gives the group to the target. Returns None if too much was left to copy during the freeze."""
        _say(move, "freezing and switching")
        sent = False
        try:
            if not await self._threads.run(_freeze_and_finish, copier, copied):
                return None
            sent = True
            move = await self._recorder.record(
                lambda db: move_steps.switch(db, move, self._recorder.epoch, move.group_end)
            )
        except TaoError as error:
            # A switch that may have committed keeps the source frozen, until the next attempt has looked.
            if not (sent and isinstance(error, OutcomeUnknown)):
                with contextlib.suppress(TaoError):
                    await self._threads.run(copier.thaw)
            raise
        await self._watcher.refresh(_FENCES_WAIT_S)
        return move

    async def _undo(self, copier: Copier) -> str | None:
        await self._threads.run(copier.reopen_source)
        await self._in_chunks(copier.clear_source, [tables.move_log], abortable=False)
        try:
            await self._threads.run(copier.close_target)
            await self._in_chunks(copier.clear_target, _ALL_TABLES, abortable=False)
        except (TaoError, SetupError) as error:  # A usual reason to abort, so it must not prevent one.
            return f"copied rows may remain, for `tao check --repair` to delete: {error}"
        return None

    async def _in_chunks(
        self,
        work: Callable[[Table, Key | None, int], Step],
        of_tables: Iterable[Table],
        *,
        ends: Mapping[Table, Key | None] | None = None,
        abortable: bool = True,
        counted: bool = False,
    ) -> None:
        for table in of_tables:
            after = None
            while True:
                rows, after = await self._threads.run(work, table, after, self._recorder.chunk_rows)
                if counted:
                    self._recorder.copied(rows)
                await self._recorder.pace(rows, abortable=abortable)
                if after is None or (ends is not None and after >= (ends[table] or after)):
                    break

    def _database(self, name: str) -> Database:
        return self._databases.named(name, self._watcher.view.layout)


def _freeze_and_finish(copier: Copier, copied: set[_LogKey]) -> bool:
    """Freezes the slots, replays the rest of the move log, and copies the rest of the write log.

    It is one job, so nothing delays the waiting writers.
    """
    copier.freeze()
    thaw_at = monotonic() + _FROZEN_S
    while copier.replay():
        if monotonic() > thaw_at:
            copier.thaw()
            return False
    # The freeze waited for every transaction on these slots, so one reading finds all of their rows.
    chunks = _missing_log_keys(copier, copied)
    # Copying the write log has its own time limit. Otherwise a slow replay could use up every attempt.
    thaw_at = monotonic() + _FROZEN_S
    for chunk in chunks:
        if monotonic() > thaw_at:
            copier.thaw()
            return False
        copier.copy_write_log(chunk)
        copied.update(chunk)
    copier.hand_over_fences()
    return True


def _missing_log_keys(copier: Copier, copied: set[_LogKey]) -> list[list[_LogKey]]:
    """The write log's keys that are yet to be copied, in chunks. Also drops trimmed keys from `copied`."""
    keys = copier.write_log_keys(copier.source)
    copied.intersection_update(keys)
    return list(in_pages({key: size for key, size in keys.items() if key not in copied}))


def _say(move: Move, what: str) -> None:
    log.info("move %d, slots %d-%d: %s", move.id, move.next_slot, move.group_end, what)
