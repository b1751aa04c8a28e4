"""The SQL of one attempt to move one group of slots. Every method blocks, for one bounded chunk."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from sqlalchemy import Connection, Table

from tao.model.errors import Unavailable
from tao.storage.connections.database import Database, Work
from tao.storage.feed.claims import claims_to_hand_over, receive_claims
from tao.storage.moves import move_fences, move_log, slot_rows
from tao.storage.moves.move_fences import SERVING, VACANT
from tao.storage.moves.slot_rows import Key, Span
from tao.storage.rows import write_log
from tao.storage.rows.fences import Fence, FenceState, read_fences
from tao.storage.rows.identity import require_identity
from tao.storage.statements import sql, tables
from tao.storage.statements.steps import perform

_COPYING = (FenceState.LOGGING, FenceState.FROZEN)
_INCOMING = (FenceState.INCOMING,)
_REPLAY_KEYS = 2000

Step = tuple[int, Key | None]  # How many rows it took, and where to go on from. None: nowhere.


@dataclass(frozen=True)
class Copier:
    source: Database
    open_target: Callable[[], Database]  # It may fail, which must not keep the source from being thawed.
    span: Span
    stamp: int

    @property
    def target(self) -> Database:
        return self.open_target()

    def start_logging(self) -> None:
        """Makes writes log their keys. It also unfreezes a group that an earlier attempt left frozen."""
        self._mark(self.source, SERVING, FenceState.LOGGING)

    def claim_target(self, cluster_id: str) -> None:
        fences = self._source_fences()

        def claim(connection: Connection) -> None:
            require_identity(connection, cluster_id, self.target.name)
            move_fences.mark(connection, self.span, self.stamp, VACANT, FenceState.INCOMING)
            move_fences.receive(connection, fences, self.stamp)

        self.target.write(claim)

    def freeze(self) -> None:
        def freeze(connection: Connection) -> None:
            move_fences.hold(connection, self.span, self.stamp, _COPYING)
            move_fences.mark(connection, self.span, self.stamp, _COPYING, FenceState.FROZEN)

        self.source.write(freeze)

    def thaw(self) -> None:
        """Unfreezes the slots, but only if this attempt's stamp is on the fences.

        A later attempt may have switched.
        """
        self._mark(self.source, _COPYING, FenceState.LOGGING)

    def hand_over_fences(self) -> None:
        """Also hands over the claims, by which readers of the change feed find the slots' earlier changes."""
        fences = self._source_fences()
        if any((fence.state, fence.move_id) != (FenceState.FROZEN, self.stamp) for fence in fences):
            raise move_fences.Superseded(self.span)
        claims = self.source.read(lambda db: claims_to_hand_over(db, *self.span))

        def receive(connection: Connection) -> None:
            move_fences.receive(connection, fences, self.stamp)
            receive_claims(connection, claims, *self.span)

        self._write(self.target, _INCOMING, receive)

    def reopen_source(self) -> None:
        self._mark(self.source, SERVING, FenceState.OPEN)

    def close_source(self) -> None:
        self._mark(self.source, (*SERVING, FenceState.CLOSED), FenceState.CLOSED)

    def close_target(self) -> None:
        self._mark(self.target, VACANT, FenceState.CLOSED)

    def last_keys(self) -> dict[Table, Key | None]:
        """The last key of each table. Rows added beyond it are in the log, so the copy can stop there."""
        return self.source.read(
            lambda db: {table: slot_rows.last_key(db, table, self.span) for table in slot_rows.SLOT_TABLES}
        )

    def copy(self, table: Table, after: Key | None, limit: int) -> Step:
        chunk = self.source.read(lambda db: slot_rows.read_chunk(db, table, self.span, after, limit))
        if chunk.rows:
            self._write(self.target, _INCOMING, lambda db: sql.upsert(db, table, chunk.rows))
        return len(chunk.rows), chunk.last

    def replay(self) -> int:
        """Copies some logged keys again. Returns how many, or 0 if they were the last."""
        replay = self.source.read(lambda db: move_log.read_replay(db, self.span, _REPLAY_KEYS))
        if replay.entries:
            self._write(self.target, _INCOMING, lambda db: move_log.apply_replay(db, replay))
            self._write(
                self.source,
                _COPYING,
                lambda db: move_log.forget(db, replay),
            )
        return len(replay.entries) if replay.more else 0

    def write_log_keys(self, side: Database) -> dict[tuple[int, int], int]:
        """The key and size of each row in `side`'s write log whose slots overlap the group."""
        return side.read(lambda db: perform(db, write_log.read_keys(db.dialect, *self.span)))

    def copy_write_log(self, keys: Sequence[tuple[int, int]]) -> None:
        """The rows also stay in the source until they are trimmed, since they may cover other slots."""
        if rows := self.source.read(lambda db: perform(db, write_log.read_rows(db.dialect, keys))):
            self._write(self.target, _INCOMING, lambda db: sql.upsert(db, tables.write_log, rows))

    def writes_so_far(self) -> int:
        return sum(fence.last_sequence for fence in self._source_fences())

    def compare(self, table: Table, after: Key | None, limit: int) -> Step:
        """Compares a chunk on both sides. A row may differ only if its key is in the log."""
        ours, theirs = (
            side.read(lambda db: slot_rows.read_chunk(db, table, self.span, after, limit))
            for side in (self.source, self.target)
        )
        last = min(filter(None, (ours.last, theirs.last)), default=None)
        differing = {slot_rows.key_of(table, row) for row in set(ours.rows) ^ set(theirs.rows)}
        keys = [key for key in differing if last is None or key <= last]
        if keys and (unexplained := self.source.read(lambda db: move_log.not_logged(db, table, keys))):
            raise Unavailable(f"the copy of {table.name} row {unexplained[0]} differs from the original")
        return len(ours.rows), last

    def clear_target(self, table: Table, after: Key | None, limit: int) -> Step:
        return self._delete(self.target, VACANT, table, after, limit)

    def clear_source(self, table: Table, after: Key | None, limit: int) -> Step:
        states = (FenceState.CLOSED, FenceState.OPEN) if table is tables.move_log else (FenceState.CLOSED,)
        return self._delete(self.source, states, table, after, limit)

    def _delete(
        self, side: Database, states: Collection[FenceState], table: Table, after: Key | None, limit: int
    ) -> Step:
        def delete(connection: Connection) -> Key | None:
            move_fences.hold(connection, self.span, self.stamp, states)
            return slot_rows.delete_chunk(connection, table, self.span, after, limit)

        last = side.write(delete)
        return 0 if last is None else limit, last

    def _source_fences(self) -> list[Fence]:
        slots = range(self.span[0], self.span[1] + 1)
        return list(self.source.read(lambda db: read_fences(db, slots)).values())

    def _mark(self, side: Database, was: Collection[FenceState], state: FenceState) -> None:
        side.write(lambda db: move_fences.mark(db, self.span, self.stamp, was, state))

    def _write(self, side: Database, states: Collection[FenceState], work: Work[None]) -> None:
        def fenced(connection: Connection) -> None:
            move_fences.hold(connection, self.span, self.stamp, states)
            work(connection)

        side.write(fenced)
