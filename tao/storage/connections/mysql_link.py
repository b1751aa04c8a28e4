"""One connection to MySQL on the event loop, by asyncmy."""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import suppress
from time import monotonic
from typing import Any, Self, cast

from asyncmy.errors import MySQLError
from sqlalchemy import URL

from tao.model.errors import SetupError
from tao.storage.connections.abandoned import naming_statement, new_session_name
from tao.storage.connections.async_login import PASSED_OPTIONS, log_in
from tao.storage.connections.mysql_session import FIRST_STATEMENT, READ_VARIABLES, Server, explain_login
from tao.storage.connections.mysql_tls import TLS_FAILED, tls_mode, without_tls_options
from tao.storage.connections.purposes import CONNECT_TIMEOUT_S, TIMEOUT_S, Purpose
from tao.storage.statements.steps import Prepared, RoundTrip, Rows

_OVERRIDDEN_OPTIONS = {"charset", "connect_timeout", "read_timeout", "write_timeout", "autocommit"}
_QUERY_BYTES = 1_000_000  # Statements are joined up to this size. One alone may be larger.
_CLIENT_ERRORS = range(2000, 3000)
# A proxy's unknown command, a statement that cannot be prepared, and max_prepared_stmt_count.
_CANNOT_PREPARE = {1047, 1235, 1295, 1461}
_SERVER_LOST = 2013
_TIMER_PRECISION_S = 0.001


class LinkError(Exception):
    """`failed_at` is the index of the statement that the server refused; it ran none after that.

    If it is None, the connection is broken, and any statement before `sent` may have run.
    """

    def __init__(self, number: int | None, reason: str, failed_at: int | None = None, sent: int = 0) -> None:
        super().__init__(reason)
        self.number, self.reason, self.failed_at, self.sent = number, reason, failed_at, sent


def can_link(url: URL) -> bool:
    """False if the URL has an option that only PyMySQL knows."""
    return without_tls_options(url).query.keys() <= PASSED_OPTIONS | _OVERRIDDEN_OPTIONS


class Link:
    def __init__(self, connection: Any, purpose: Purpose) -> None:
        self.opened_at = self.used_at = monotonic()
        self.session_name = new_session_name()
        self.is_unanswered = False  # Whether the server may still be running the last statements.
        self._connection = connection
        self._timeout_s = TIMEOUT_S[purpose]
        self._server: Server | None = None
        self._prepared: dict[str, Any] = {}  # None: the server would not prepare it.
        self._loop = asyncio.get_running_loop()
        self._has_timed_out = False
        self._waiting: asyncio.Task[Any] | None = None
        self._give_up_at = 0.0
        self._timer: asyncio.TimerHandle | None = None

    @classmethod
    async def open(cls, url: URL, purpose: Purpose) -> Self:
        link = cls(await _log_in(url), purpose)
        try:
            _, variables = await link.run([FIRST_STATEMENT, READ_VARIABLES])
            link._server = Server(variables)
            await link._set_up(link._server.session_statements(purpose))
        except BaseException:
            link.close()
            raise
        return link

    async def _set_up(self, statements: list[str]) -> None:
        try:
            await self.run([*statements, naming_statement(self.session_name)])
        except LinkError as error:
            if error.failed_at != len(statements):
                raise

    def close(self) -> None:
        """The server rolls back whatever is open."""
        self._connection.close()

    async def quit(self) -> None:
        """For one that works, so that the server does not count it as aborted."""
        try:
            with suppress(Exception):
                await asyncio.wait_for(self._connection.ensure_closed(), CONNECT_TIMEOUT_S)
        finally:
            self.close()

    @property
    def is_open(self) -> bool:
        """As far as is known. The driver has no public way to ask."""
        return not self._connection._stream_broken

    async def run(self, statements: RoundTrip) -> list[Rows]:
        """Each statement's rows. They travel together, unless they are large."""
        results: list[Rows] = []
        connection, task = self._connection, asyncio.current_task(self._loop)
        assert task is not None
        queries = [(statements.statement, 1)] if isinstance(statements, Prepared) else _queries(statements)
        for query, sent in queries:
            if self._server is not None and len(query) > self._server.max_statement_bytes:
                raise LinkError(*self._server.too_large(len(query)), len(results))
            self._waiting, self._give_up_at, self.is_unanswered = task, monotonic() + self._timeout_s, True
            if self._timer is None:
                self._timer = self._loop.call_later(self._timeout_s, self._check_time)
            try:
                if isinstance(statements, Prepared):
                    results.append(await self._run_prepared(statements))
                    break
                # The driver's cursors would double the cost, and it has no other public way to the rows.
                await connection.query(query)
                results.append(connection._result.rows or ())
                while len(results) < sent:
                    if not connection._result.has_next:
                        raise OSError("the server answered only some of the statements")
                    await connection.next_result()
                    results.append(connection._result.rows or ())
            except asyncio.CancelledError:
                if not self._has_timed_out or task.uncancel():
                    raise
                raise LinkError(*_describe(TimeoutError()), None, sent) from None
            except Exception as error:
                number, reason = _describe(error)
                is_refusal = number is not None and number not in _CLIENT_ERRORS
                self.is_unanswered = not is_refusal
                raise LinkError(number, reason, len(results) if is_refusal else None, sent) from None
            finally:
                self._waiting = None
        self.used_at, self.is_unanswered = monotonic(), False
        return results

    async def _run_prepared(self, prepared: Prepared) -> Rows:
        if prepared.statement not in self._prepared:
            try:
                self._prepared[prepared.statement] = await self._connection.prepare(prepared.statement)
            except MySQLError as error:
                if _describe(error)[0] not in _CANNOT_PREPARE:
                    raise
                self._prepared[prepared.statement] = None
        if (statement := self._prepared[prepared.statement]) is None:
            await self._connection.query(prepared.as_text())
            return cast(Rows, self._connection._result.rows)
        return cast(Rows, (await statement.execute(prepared.arguments)).rows)

    def _check_time(self) -> None:
        """One timer serves many queries, since a timer for each would add a tenth to a query's cost."""
        self._timer, left_s = None, self._give_up_at - monotonic()
        if self._waiting is not None and left_s > 0:
            self._timer = self._loop.call_later(max(left_s, _TIMER_PRECISION_S), self._check_time)
        elif self._waiting is not None:
            self._has_timed_out = True
            self._waiting.cancel()


def _queries(statements: Sequence[str]) -> Iterator[tuple[str, int]]:
    """Joins statements into queries. Yields each query with the number of statements up to its end."""
    start = size = 0
    for index, statement in enumerate(statements):
        # A COMMIT stays with the statement before it, which checks that the writes' time is not up.
        if size and size + len(statement) > _QUERY_BYTES and statement != "COMMIT":
            yield ";".join(statements[start:index]), index
            start, size = index, 0
        size += len(statement) + 1
    yield ";".join(statements[start:]), len(statements)


def _describe(error: BaseException) -> tuple[int | None, str]:
    if isinstance(error, TimeoutError):
        return _SERVER_LOST, "it did not answer in time"
    if not isinstance(error, MySQLError):  # On a connection that was reset, the driver raises all sorts.
        return _SERVER_LOST, str(error) or "connection lost"
    number = error.args[0] if error.args and isinstance(error.args[0], int) else None
    return number or None, " ".join(str(error.args[-1] if error.args else "").split()) or "connection lost"


async def _log_in(url: URL) -> Any:
    mode = tls_mode(url)
    try:
        return await log_in(url, mode)
    except SetupError as error:  # A running node treats this like any database that it cannot reach.
        raise LinkError(TLS_FAILED, str(error)) from None
    except Exception as error:
        number, reason = _describe(error)
        raise LinkError(number, explain_login(number or 0, reason, is_plain=mode == "disabled")) from None
