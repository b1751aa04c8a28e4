"""As much of PyMySQL's and asyncmy's connections as tao uses, on the simulated network."""

import asyncio
from collections import deque
from types import SimpleNamespace

import asyncmy.errors
import pymysql.err

from tests.simulation.mysql.server import SqlError
from tests.simulation.world.network import CLOSED

_REFUSED = (2003, "Can't connect to MySQL server")
_LOST = (2013, "Lost connection to MySQL server during query")
_SOCKET = SimpleNamespace(setsockopt=lambda *_: None)


class BlockingConnection:
    _sock = _SOCKET

    def __init__(self, network, *, host, connect_timeout, read_timeout, **_options):
        self._end = end = network.connect(host)
        self._timeout_s = read_timeout
        self._has_transaction = False
        self.close = end.close
        try:
            if not (end.opened.wait(connect_timeout) and end.opened.value):
                raise pymysql.OperationalError(*_REFUSED)
            self._ask("ROLLBACK")  # The handshake, which a server that is frozen does not answer.
            self._session = network.listeners[host].sessions[end.peer]
        except (pymysql.OperationalError, KeyError):
            self.close()
            raise pymysql.OperationalError(*_REFUSED) from None

    def cursor(self, _kind=None):
        return _BlockingCursor(self)

    def execute(self, statement, arguments):
        # These take no time, since SQLAlchemy holds a real lock while it sets up a first connection.
        if (result := self._session.set_up(statement)) is not None:
            return result
        self._has_transaction = True
        return self._ask(statement, arguments)

    def commit(self):
        self._has_transaction = False
        self._ask("COMMIT")

    def rollback(self):
        if self._has_transaction:
            self._has_transaction = False
            self._ask("ROLLBACK")

    def autocommit(self, is_on):
        self._session.variables["autocommit"] = str(int(is_on))

    def get_autocommit(self):
        return self._session.variables["autocommit"] == "1"

    def character_set_name(self):
        return "utf8mb4"

    def _ask(self, statement, arguments=()):
        self._end.send([(statement, arguments)])
        reply = None if self._end.is_closed else self._end.receive(self._timeout_s)
        if reply in (None, CLOSED):
            self.close()
            raise pymysql.OperationalError(*_LOST)
        if isinstance(result := reply[0], SqlError):
            raise pymysql.err.error_map.get(result.args[0], pymysql.OperationalError)(*result.args)
        return result


class _BlockingCursor:
    lastrowid = None

    def __init__(self, connection):
        self._connection = connection

    def __enter__(self):
        return self

    def __exit__(self, *_error):
        pass

    def execute(self, statement, arguments=None):
        if arguments is not None:
            statement %= ("?",) * len(arguments)
        self.description, rows, self.rowcount = self._connection.execute(statement, tuple(arguments or ()))
        self._rows = iter(rows)

    def executemany(self, statement, many):
        for arguments in many:
            self.execute(statement, arguments)

    def fetchone(self):
        return next(self._rows, None)

    def fetchall(self):
        return list(self._rows)

    def close(self):
        pass


class AsyncConnection:
    server_capabilities = _client_flag = 0
    _transport = SimpleNamespace(get_extra_info=lambda _name: _SOCKET)

    def __init__(self, network, *, host, **_options):
        self._network, self._host = network, host
        self._results = deque()

    @property
    def _stream_broken(self):
        return self._end.is_closed or CLOSED in self._end.received

    async def connect(self):
        self._end = self._network.connect(self._host)
        try:
            if not await asyncio.get_running_loop().future_of(self._end.opened):
                raise asyncmy.errors.OperationalError(*_REFUSED)
            await self._request_authentication()
        except BaseException:
            self.close()
            raise

    async def _request_authentication(self):
        pass

    def close(self):
        self._end.close()

    async def ensure_closed(self):
        self.close()

    async def query(self, query, arguments=()):
        self._end.send([(statement, arguments) for statement in query.split(";")])
        await asyncio.get_running_loop().future_of(self._end.arrival())
        if (reply := self._end.take()) is CLOSED:
            raise asyncmy.errors.OperationalError(*_LOST)
        self._results = deque(reply)
        await self.next_result()
        return self._result

    async def next_result(self):
        result = self._results.popleft()
        if isinstance(result, SqlError):
            raise asyncmy.errors.OperationalError(*result.args)
        self._result = SimpleNamespace(rows=result.rows, has_next=bool(self._results))

    async def prepare(self, statement):
        return SimpleNamespace(execute=lambda arguments: self.query(statement, arguments))
