"""One look at one database or replica: two small SELECTs at most, on a thread of its own."""

import asyncio
import logging
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from time import monotonic
from typing import Any, NamedTuple

from sqlalchemy import Connection, literal_column, select, text

from tao.admin.health import pulse
from tao.admin.health.pulse import Pulse
from tao.admin.health.states import HealthState
from tao.concurrency.background import wait_for_all
from tao.model.errors import SetupError, TaoError
from tao.storage.connections.database import Database, DatabaseUnavailable, Locked
from tao.storage.connections.mysql_session import UNKNOWN_DATABASE
from tao.storage.connections.purposes import TIMEOUT_S, Purpose
from tao.storage.connections.urls import is_sqlite
from tao.storage.statements.sql import NowMs
from tao.storage.statements.tables import fence, identity

log = logging.getLogger(__name__)

_ANSWER_S = TIMEOUT_S[Purpose.STATEMENT]
_NO_TABLE = 1146
# No privilege, a wrong or expired password, a refused or blocked host, a locked account, a login method.
_DENIED = {1044, 1045, 1129, 1130, 1142, 1143, 1698, 1820, 1862, 2059, 3118, 4151}
_LOSS_SHOWN_MS = 24 * 3600 * 1000
_VARIABLES = ("@@server_id", "@@read_only", "@@innodb_read_only")
# It waits for a table's or the server's lock as a write would, but locks no row and logs nothing.
_AS_A_WRITE = select(fence.c.slot).where(text("0 = 1")).with_for_update()


class Target(NamedTuple):
    database: str
    is_replica: bool
    region: str | None
    url: str


class Sighting(NamedTuple):
    state: HealthState
    reason: str = ""  # For the log alone: it may name an account.
    pulse: Pulse | None = None
    takes_pulse: bool = False
    lost_commits_ms: int | None = None


_SILENCE = Sighting(HealthState.UNRESPONSIVE, f"no answer in {_ANSWER_S} s")


class Probe:
    def __init__(self, target: Target, cluster_id: str, shared: Database | None = None) -> None:
        """It uses a node's `shared` connection while all is well. After any trouble it logs in by itself."""
        self._target = target
        self._cluster_id = cluster_id
        self._shared = shared
        self._is_well = True
        self._database: Database | None = None
        self._running: asyncio.Future[Sighting | None] | None = None
        self._closed = False

    async def look(self) -> Sighting:
        if self._running is not None:
            await wait_for_all([self._running], monotonic() + _ANSWER_S)
        found = await self._run(self._look) or _SILENCE
        self._is_well = found.state is HealthState.UP
        if self._is_well and self._shared is not None and self._database is not None:
            self._database.close()
        return found

    async def write_pulse(self, found: Sighting) -> None:
        if found.takes_pulse and found.pulse is not None and found.pulse.is_due:
            await self._run(partial(self._write_pulse, found.pulse))

    def close(self) -> None:
        self._closed = True
        self.disconnect()

    def disconnect(self) -> None:
        self._is_well = False
        if self._database is not None:
            self._database.close()

    async def _run(self, work: Callable[[], Sighting | None]) -> Sighting | None:
        """None if it takes too long. A server that hangs holds one thread, and never a second."""
        if self._running is not None and not self._running.done():
            return None
        loop = asyncio.get_running_loop()
        self._running = running = loop.create_future()

        def run() -> None:
            try:
                found = work()
            except Exception as error:  # A driver can raise anything at bytes that are not MySQL's.
                found = Sighting(HealthState.DOWN, repr(error))
            if self._closed:
                self.close()
            with suppress(RuntimeError):  # The loop has closed.
                loop.call_soon_threadsafe(running.set_result, found)

        # Not an executor's thread, which the process would wait for as it exits.
        threading.Thread(target=run, daemon=True).start()
        await wait_for_all([running], monotonic() + _ANSWER_S)
        return running.result() if running.done() else None

    def _look(self) -> Sighting:
        began = monotonic()
        try:
            database = self._open()
            if is_sqlite(database.url) and not Path(database.url.database or "").exists():
                return Sighting(HealthState.DOWN, "its file is missing")  # Connecting would create it.
            found = self._judge(database.run(Purpose.STATEMENT, self._select))
            if found.state is HealthState.UP and not self._target.is_replica and _is_locked(database):
                return found._replace(state=HealthState.LOCKED, takes_pulse=False)
        except SetupError as error:
            return Sighting(HealthState.BAD_URL, str(error))
        except TaoError as error:
            is_late = monotonic() - began >= _ANSWER_S
            return Sighting(HealthState.UNRESPONSIVE if is_late else _state_of(error), error.message)
        if found.state is not HealthState.UP:
            database.close()  # The address may lead to another server next time.
        return found

    def _open(self) -> Database:
        if self._is_well and self._shared is not None:
            return self._shared
        if self._database is None:
            self._database = Database(self._target.database, self._target.url)
        return self._database

    def _select(self, connection: Connection) -> Sequence[Any] | None:
        variables = _VARIABLES if connection.dialect.name == "mysql" else ("0",)
        own = (identity.c.cluster_id, identity.c.name, identity.c.server_id, identity.c.lost_commits_ms)
        return connection.execute(
            select(*own, NowMs(), *pulse.COLUMNS, *map(literal_column, variables))
        ).first()

    def _judge(self, row: Sequence[Any] | None) -> Sighting:
        if row is None or tuple(row[:2]) != (self._cluster_id, self._target.database):
            return Sighting(HealthState.WRONG)
        _cluster, _name, recorded, lost_ms, now_ms, first_ms, last_ms, server, *switches = row
        found = Pulse(int(now_ms), first_ms, last_ms)
        is_primary = recorded == server
        if self._target.is_replica:
            return Sighting(HealthState.PROMOTED) if is_primary else Sighting(HealthState.UP, pulse=found)
        if lost_ms is not None and found.now_ms - lost_ms > _LOSS_SHOWN_MS:
            lost_ms = None
        if any(switch not in (0, "OFF") for switch in switches):
            return Sighting(HealthState.READ_ONLY, pulse=found, lost_commits_ms=lost_ms)
        # A write on a server that no node has taken into use could break its replication.
        return Sighting(HealthState.UP, pulse=found, takes_pulse=is_primary, lost_commits_ms=lost_ms)

    def _write_pulse(self, found: Pulse) -> None:
        try:
            self._open().run(Purpose.STATEMENT, partial(pulse.write_pulse, found=found))
        except TaoError as error:  # Lag then shows as unknown.
            log.debug("cannot write the pulse: %s", error.message)


def _is_locked(database: Database) -> bool:
    if is_sqlite(database.url):
        return False
    try:
        database.run(Purpose.STATEMENT, lambda connection: connection.execute(_AS_A_WRITE).all())
    except Locked:
        return True
    except DatabaseUnavailable as error:
        if error.error_number not in _DENIED:  # An operator's account may have only SELECT.
            raise
    return False


def _state_of(error: TaoError) -> HealthState:
    number = error.error_number if isinstance(error, DatabaseUnavailable) else None
    if number in (UNKNOWN_DATABASE, _NO_TABLE):
        return HealthState.WRONG
    return HealthState.DENIED if number in _DENIED else HealthState.DOWN
