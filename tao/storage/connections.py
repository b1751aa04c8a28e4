"""Runs scripts on one database without blocking the event loop. Callers bound how many run at once.

MySQL is awaited on the loop. SQLite, which has no socket, runs the same scripts on threads.
"""

import asyncio
from collections.abc import Sequence
from functools import partial
from time import monotonic
from typing import Any, TypeVar

from sqlalchemy import Connection, Dialect

from tao.background import Lane, Tasks
from tao.errors import OutcomeUnknown, Unavailable
from tao.storage.database import Database, is_statements_own, may_retry
from tao.storage.fences import ReadOnlyServer
from tao.storage.mysql_link import Link, LinkError, can_link
from tao.storage.promotion import SELECT_SERVERS
from tao.storage.purposes import RECYCLE_S, WRITER_IDLE_S, Purpose
from tao.storage.steps import LONG_WORK, Last, Rows, Script, Steps, perform
from tao.storage.urls import is_sqlite

T = TypeVar("T")

_ENDINGS = {Purpose.WRITE: "COMMIT", Purpose.SNAPSHOT: "ROLLBACK"}


class Connections:
    def __init__(self, database: Database, purpose: Purpose, most: int) -> None:
        self._database = database
        self._purpose = purpose
        self._max_idle_s = WRITER_IDLE_S - 0.5 if purpose is Purpose.WRITE else RECYCLE_S
        self._lane = Lane(f"{purpose.name.lower()}-{database.name}", most)
        self._idle: list[Link] = []
        self._address = -1  # The database's `address_number`, for which the idle links were made.
        self._is_linked = self._closed = False
        self._dialect: Dialect | None = None
        self._tasks = Tasks()

    def close(self) -> None:
        """Scripts under way run to their ends."""
        self._closed = True
        self._drop_idle()

    async def run(self, script: Script[T]) -> T:
        """Fails as `Database.run` does."""
        try:
            return await self._run_with_retries(script)
        finally:
            # The driver connects with `wait_for`, which before Python 3.12 can swallow a cancellation.
            if (task := asyncio.current_task()) is not None and task.cancelling():
                raise asyncio.CancelledError

    async def _run_with_retries(self, script: Script[T]) -> T:
        database, began, attempt = self._database, monotonic(), 1
        while True:
            if self._address != database.address_number:
                self._drop_idle()
                self._address, self._dialect = database.address_number, None
                self._is_linked = not is_sqlite(database.url) and can_link(database.url)
            if not self._is_linked:
                return await self._lane.run(self._run_blocking, script)
            try:
                return await self._run_linked(script)
            except ReadOnlyServer:
                database.reconnect()
                raise
            except LinkError as error:
                if error.failed_at is None:
                    self._drop_idle()  # Whatever broke this one has most likely broken them.
                failure = database.failure(error.number, error.reason)
                if not may_retry(error.number, error.failed_at is None and error.sent > 0, attempt, began):
                    raise failure from None
                attempt += 1

    def _run_blocking(self, script: Script[T]) -> T:
        def work(connection: Connection) -> T:
            return perform(connection, script(connection.dialect))

        database = self._database
        return database.write(work) if self._purpose is Purpose.WRITE else database.run(self._purpose, work)

    async def _run_linked(self, script: Script[T]) -> T:
        address = self._address
        dialect = self._dialect = self._dialect or await self._lane.run(self._database.dialect)
        link = self._take_idle() or await self._open()
        try:
            result = await self._drive(link, script(dialect))
        except LinkError as error:
            # Rolling back takes less than connecting, and a batch with a bad write is tried many times.
            if error.failed_at is not None and await _rolled_back(link):
                self._keep(link, address)
            else:
                link.close()
                error.failed_at = None  # Some refusals say that the server is ending the connection.
            raise
        except BaseException:
            link.close()
            raise
        self._keep(link, address)
        return result

    async def _drive(self, link: Link, steps: Steps[T]) -> T:
        ending, is_long = _ENDINGS.get(self._purpose), False
        results: Any = None
        while True:
            resume = partial(_resume, steps, results)
            statements, result = await self._lane.run(resume) if is_long else resume()
            if statements is None or isinstance(statements, Last):
                break
            if statements is LONG_WORK:
                is_long, results = True, []
            else:
                results = await self._send(link, statements)
        if statements is not None:
            # Before the COMMIT, after which no failure could be told from one that left nothing committed.
            after, result = _resume(steps, [])
            assert after is None, "a script goes on after its last statements"
        if last := [*(statements or ()), *filter(None, [ending])]:
            await self._finish(link, last)
        value: T = result
        return value

    async def _send(self, link: Link, statements: Sequence[str]) -> list[Rows]:
        self._database.statements += len(statements)
        return await link.run(statements)

    async def _finish(self, link: Link, statements: list[str]) -> None:
        try:
            await self._send(link, statements)
        except LinkError as error:
            stopped_before = error.failed_at not in (None, len(statements) - 1) and is_statements_own(
                error.number
            )
            if self._purpose is Purpose.WRITE and error.sent == len(statements) and not stopped_before:
                self._drop_idle()
                name = self._database.name
                raise OutcomeUnknown(f"database {name} did not confirm the commit: {error.reason}") from None
            raise

    def _take_idle(self) -> Link | None:
        now = monotonic()
        while self._idle:
            link = self._idle.pop()
            if now - link.used_at < self._max_idle_s and now - link.opened_at < RECYCLE_S:
                return link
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
        link = await Link.open(self._database.url, self._purpose)
        try:
            if self._database.follows_promotion:
                await self._vet(link)
        except BaseException:
            link.close()
            raise
        return link

    async def _vet(self, link: Link) -> None:
        """Before a link's first use, so that nothing is done with a lost server's counters."""
        recorded, server = await _servers(link)
        if recorded != server:
            await self._lane.run(self._database.take_into_use)
            if (await _servers(link))[0] != server:
                raise Unavailable(f"more than one server answers for database {self._database.name}")
        self._database.note_server(server)


def _resume(steps: Steps[Any], results: Any) -> tuple[Sequence[str] | None, Any]:
    """The next statements, or else the result. StopIteration cannot cross a thread."""
    try:
        return steps.send(results), None
    except StopIteration as done:
        return None, done.value


async def _servers(link: Link) -> tuple[int | None, int]:
    [(recorded, server)], _ = await link.run([SELECT_SERVERS, "ROLLBACK"])
    return recorded, server


async def _rolled_back(link: Link) -> bool:
    try:
        await link.run(["ROLLBACK"])
    except (LinkError, asyncio.CancelledError) as error:
        link.close()
        if isinstance(error, asyncio.CancelledError):
            raise
        return False
    return True
