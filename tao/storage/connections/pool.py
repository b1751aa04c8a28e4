"""Runs scripts on one database without blocking the event loop. Callers bound how many run at once.

MySQL is awaited on the loop. SQLite, which has no socket, runs the same scripts on threads.
"""

import asyncio
from time import monotonic
from typing import Any, TypeVar

from sqlalchemy import Connection, Dialect

from tao.concurrency.background import Pacer, Tasks, Threads
from tao.model.errors import Unavailable
from tao.storage.connections.database import Database, is_statements_own, may_retry
from tao.storage.connections.mysql_link import Link, LinkError, can_link
from tao.storage.connections.purposes import RECYCLE_S, WRITER_REUSE_S, Purpose
from tao.storage.connections.urls import is_sqlite
from tao.storage.rows.fences import ReadOnlyServer
from tao.storage.rows.promotion import SELECT_HAS_RESTARTED, SELECT_SERVERS
from tao.storage.statements.steps import LONG_WORK, PAUSE, Last, Prepared, RoundTrip, Script, Steps, perform

T = TypeVar("T")

_ENDINGS = {Purpose.COMMIT: ["COMMIT"], Purpose.SNAPSHOT: ["ROLLBACK"]}


class Connections:
    def __init__(self, database: Database, purpose: Purpose, most: int) -> None:
        self._database = database
        self._purpose = purpose
        self._max_idle_s = WRITER_REUSE_S if purpose is Purpose.COMMIT else RECYCLE_S
        self._ending = _ENDINGS.get(purpose, [])
        self._threads = Threads(f"{purpose.name.lower()}-{database.name}", most)
        self._idle: list[Link] = []
        self._address = -1  # The database's `address_number`, for which the idle links were made.
        self._is_linked = self._closed = self._is_ending_abandoned = False
        self._dialect: Dialect | None = None
        self._tasks = Tasks()

    def close(self) -> None:
        """Scripts under way run to their ends."""
        self._closed = True
        self._drop_idle()

    async def run(self, script: Script[T]) -> T:
        """Fails as `Database.run` does."""
        database, began, attempt = self._database, monotonic(), 1
        while True:
            if self._address != database.address_number:
                self._drop_idle()
                self._address, self._dialect = database.address_number, None
                self._is_linked = not is_sqlite(database.url) and can_link(database.url)
            if not self._is_linked:
                return await self._threads.run(self._run_blocking, script)
            if database.abandoned.is_due() and not self._is_ending_abandoned:
                self._is_ending_abandoned = True
                self._tasks.spawn(self._end_abandoned())
            try:
                return await self._run_linked(script)
            except ReadOnlyServer:
                database.reconnect()
                raise
            except LinkError as error:
                if error.failed_at is None:
                    self._drop_idle()  # Whatever broke this link has most likely broken the idle links too.
                failure = database.failure(error.number, error.reason)
                if not may_retry(error.number, error.failed_at is None and error.sent > 0, attempt, began):
                    database.note_failure(self._purpose, self._purpose is Purpose.COMMIT, failure)
                    raise failure from None
                attempt += 1

    async def _end_abandoned(self) -> None:
        await self._threads.run(self._database.end_abandoned)
        self._is_ending_abandoned = False

    def _run_blocking(self, script: Script[T]) -> T:
        def work(connection: Connection) -> T:
            return perform(connection, script(connection.dialect))

        database = self._database
        return database.write(work) if self._purpose is Purpose.COMMIT else database.run(self._purpose, work)

    async def _run_linked(self, script: Script[T]) -> T:
        address = self._address
        dialect = self._dialect = self._dialect or await self._threads.run(self._database.dialect)
        link = self._take_idle() or await self._open()
        try:
            result = await self._drive(link, script(dialect))
        except LinkError as error:
            # Rolling back takes less than connecting, and a batch with a bad write is tried many times.
            if error.failed_at is not None and await _rolled_back(link):
                self._keep(link, address)
            else:
                self._abandon(link)
                error.failed_at = None  # Some refusals say that the server is ending the connection.
            raise
        except BaseException:
            self._abandon(link)
            raise
        self._keep(link, address)
        return result

    def _abandon(self, link: Link) -> None:
        link.close()
        if link.is_unanswered:
            self._database.abandoned.add(link.session_name)

    async def _drive(self, link: Link, steps: Steps[T]) -> T:
        is_long = False
        results: Any = None
        while True:
            statements, result = (
                await self._threads.run(_resume, steps, results) if is_long else _resume(steps, results)
            )
            if statements is None or isinstance(statements, Last):
                break
            if statements is LONG_WORK:
                is_long, results = True, []
            elif statements is PAUSE:
                results = []
                await Pacer().rest()
            else:
                self._database.statements += 1 if isinstance(statements, Prepared) else len(statements)
                results = await link.run(statements)
        if statements is not None:
            # Before the COMMIT, after which no failure could be told from one that left nothing committed.
            after, result = _resume(steps, [])
            assert after is None, "a script goes on after its last statements"
        if statements or self._ending:
            await self._finish(link, [*(statements or ()), *self._ending])
        self._database.failing.succeeded((self._purpose, bool(statements)))
        value: T = result
        return value

    async def _finish(self, link: Link, statements: list[str]) -> None:
        self._database.statements += len(statements)
        try:
            await link.run(statements)
        except LinkError as error:
            stopped_before = error.failed_at not in (None, len(statements) - 1) and is_statements_own(
                error.number
            )
            if self._purpose is Purpose.COMMIT and error.sent == len(statements) and not stopped_before:
                self._drop_idle()
                unknown = self._database.unconfirmed(error.reason)
                self._database.note_failure(self._purpose, True, unknown)
                raise unknown from None
            raise

    def _take_idle(self) -> Link | None:
        now = monotonic()
        while self._idle:
            link = self._idle.pop()
            # A COMMIT may go with the first statements. Sent on a closed link, its outcome would be unknown.
            if not link.is_open:
                link.close()
            elif now - link.used_at < self._max_idle_s and now - link.opened_at < RECYCLE_S:
                return link
            else:
                self._tasks.spawn(link.quit())
        return None

    def _keep(self, link: Link, address: int) -> None:
        if self._closed or address != self._address:
            self._tasks.spawn(link.quit())
        else:
            self._idle.append(link)

    def _drop_idle(self) -> None:
        while self._idle:
            self._idle.pop().close()

    async def _open(self) -> Link:
        try:
            link = await Link.open(self._database.url, self._purpose)
        except LinkError:
            _raise_if_cancelled()
            raise
        try:
            _raise_if_cancelled()
            if self._database.is_checked:
                await self._check_server(link)
        except BaseException:
            link.close()
            raise
        return link

    async def _check_server(self, link: Link) -> None:
        """As `Database` checks its own new connections."""
        recorded, server = await self._servers(link)
        if self._database.follows_promotion and recorded != server:
            await self._threads.run(self._database.take_into_use)
            if (await self._servers(link))[0] != server:
                raise Unavailable(f"more than one server answers for database {self._database.name}")
        elif self._database.follows_promotion and self._purpose is Purpose.COMMIT:
            rows, _ = await link.run([SELECT_HAS_RESTARTED, "ROLLBACK"])
            if rows and rows[0][0]:
                await self._threads.run(self._database.take_into_use)
        self._database.note_server(server)

    async def _servers(self, link: Link) -> tuple[int | None, int]:
        rows, _ = await link.run([SELECT_SERVERS, "ROLLBACK"])
        recorded, server, *identity = rows[0] if rows else (None, 0)
        self._database.require_identity(tuple(identity))
        return recorded, server


def _raise_if_cancelled() -> None:
    """The driver connects with `wait_for`, which before Python 3.12 can swallow a cancellation."""
    if (task := asyncio.current_task()) is not None and task.cancelling():
        raise asyncio.CancelledError


def _resume(steps: Steps[Any], results: Any) -> tuple[RoundTrip | None, Any]:
    """The next statements, or else the result. StopIteration cannot cross a thread."""
    try:
        return steps.send(results), None
    except StopIteration as done:
        return None, done.value


async def _rolled_back(link: Link) -> bool:
    try:
        await link.run(["ROLLBACK"])
    except (LinkError, asyncio.CancelledError) as error:
        link.close()
        if isinstance(error, asyncio.CancelledError):
            raise
        return False
    return True
