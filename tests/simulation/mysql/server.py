"""A server's sessions: what each statement does, how long it waits for a lock, and when a session ends."""

import re
import sqlite3
import time
from itertools import count
from typing import NamedTuple

from tests.simulation.mysql.dialect import to_sqlite
from tests.simulation.mysql.rows import LockHeld, RowChange, Rows, Transaction
from tests.simulation.world.network import CLOSED
from tests.simulation.world.scheduler import Promise

_DEFAULTS = {
    "autocommit": "1",
    "innodb_lock_wait_timeout": "50",
    "log_bin": "OFF",
    "lower_case_table_names": "0",
    "max_allowed_packet": str(64 << 20),
    "sql_mode": "STRICT_ALL_TABLES",
    "transaction_isolation": "REPEATABLE-READ",
    "wait_timeout": "28800",
}
_STATEMENT_S, _FLUSH_S = 0.0002, 0.002
_REPLICATION_POLL_S = 0.02


class Result(NamedTuple):
    description: tuple | None = None
    rows: list = ()
    row_count: int = 0


class SqlError(Exception):
    """Its arguments are MySQL's error number, and a message."""


class Server:
    """Its committed rows outlast its process."""

    def __init__(self, network, host, server_id, schema):
        self.host = host
        self.read_only = False
        self.clock_offset_s = 0.0
        self.stall = None  # While this is a promise, commits wait for it, and no KILL ends them.
        self.stalled = 0
        self.replication_stops = 0  # A replica applies nothing while there are any.
        self.on_commit = lambda sender, changes: None  # `sender` is the client's end.
        self.scheduler, self.process = network.scheduler, None
        self.session = None  # The one whose statement is running.
        self.sessions = {}  # By their ends.
        self.named_locks = {}
        self.lock_freed = Promise(self.scheduler)
        self._network = network
        self._id = server_id
        self._starts = 0
        self._session_ids = count(1)
        self._primary = None
        self.rows = Rows(schema, self._functions())

    def start(self):
        self._starts += 1
        self.process = self.scheduler.start_process(self.host)
        self._network.listeners[self.host] = self
        if self._primary is not None:
            self.process.spawn_daemon(self._replicate)

    def kill(self):
        del self._network.listeners[self.host]
        self.process.kill()
        for session in list(self.sessions.values()):
            session.end()

    def undo_commits(self, kept):
        """Loses all but the first so many. It is one more commit, which replicas apply too."""
        undoing = Transaction()
        undoing.changes = [
            RowChange(table, new, old)
            for changes in reversed(self.rows.commits[kept:])
            for table, old, new in reversed(changes)
        ]
        self.rows.commit(undoing)

    def follow(self, primary):
        self._primary, self.read_only = primary, True

    def release(self, transaction):
        if transaction.locks:
            self.rows.release(transaction)
            freed, self.lock_freed = self.lock_freed, Promise(self.scheduler)
            freed.set()

    def on_connection(self, end):
        self.sessions[end] = session = Session(self, end, next(self._session_ids))
        self.process.spawn_daemon(session.serve)

    def _replicate(self):
        while True:
            time.sleep(self.scheduler.random.random() * 2 * _REPLICATION_POLL_S)
            for changes in (
                [] if self.replication_stops else self._primary.rows.commits[len(self.rows.commits) :]
            ):
                transaction = Transaction()
                transaction.changes = changes
                self.rows.commit(transaction)

    def _variable(self, name):
        own = {"server_id": self._id, "start": self._starts}
        return (own | {"read_only": int(self.read_only), "innodb_read_only": 0})[name]

    def _functions(self):
        def overflow_if(condition):
            if condition:
                self.session.failure = SqlError(1690, "BIGINT UNSIGNED value is out of range")

        return {
            "now_us": lambda: int((time.time() + self.clock_offset_s) * 1e6),
            "variable": self._variable,
            "overflow_if": overflow_if,
            "row_count": lambda: self.session.row_count,
            "connection_id": lambda: self.session.id,
            "is_used_lock": self.named_locks.get,
            "get_lock": lambda name, _: self.named_locks.setdefault(name, self.session.id) == self.session.id,
            "concat": lambda *parts: "".join(map(str, parts)),
            "concat_ws": lambda comma, *parts: comma.join([f"{part}" for part in parts if part is not None]),
        }


class Session:
    def __init__(self, server, end, session_id):
        self.id = session_id
        self.variables = dict(_DEFAULTS)
        self.row_count = 0
        self.has_begun = False
        self.failure = self.transaction = None
        self._server, self._end = server, end

    def serve(self):
        """Each request is statements with their arguments. None runs after one that fails."""
        while (request := self._end.receive(float(self.variables["wait_timeout"]))) not in (None, CLOSED):
            results = []
            for statement, arguments in request:
                try:
                    results.append(self.set_up(statement) or self._execute(statement, arguments))
                except SqlError as error:
                    results.append(error)
                    break
            self._end.send(results)
        self.end()

    def end(self):
        server = self._server
        self._finish(commit=False)
        for name in [name for name, holder in server.named_locks.items() if holder == self.id]:
            del server.named_locks[name]
        del server.sessions[self._end]
        self._end.close()

    def set_up(self, statement):
        """Runs a statement of those with which a connection starts. None for any other."""
        if statement.startswith(("SET NAMES", "SET SESSION")):
            self.variables |= re.findall(r"(\w+) = '?([\w-]+)", statement)
            return Result()
        if statement.startswith("SELECT GET_LOCK('tao-session:"):
            self._server.named_locks[statement.split("'")[1]] = self.id
            return Result()
        if statement.startswith("SHOW SESSION VARIABLES"):
            return Result((("name", None), ("value", None)), list(self.variables.items()))
        known = {"VERSION()": "8.4.0", "DATABASE()": "tao"}
        asked = statement.removeprefix("SELECT ").removeprefix("@@")
        value = known.get(asked) or self.variables.get(asked)
        return value and Result((("value", None),), [(value,)])

    def _execute(self, statement, arguments):
        random = self._server.scheduler.random
        if statement in ("COMMIT", "ROLLBACK"):
            self.has_begun = False
            self._finish(commit=statement == "COMMIT")
            return Result()
        if statement == "BEGIN":
            self.has_begun = True
            return Result()
        if statement.startswith("KILL "):
            for end, session in list(self._server.sessions.items()):
                if session.id == int(statement.split()[1]):
                    self._server.scheduler.at(0, None, end.reset)
            return Result()
        time.sleep(random.random() * _STATEMENT_S)
        is_single = self.variables["autocommit"] == "1" and not self.has_begun
        if self.transaction is None:
            has_snapshot = self.variables["transaction_isolation"] == "REPEATABLE-READ"
            self.transaction = Transaction(len(self._server.rows.commits) if has_snapshot else None)
        try:
            result = self._run_when_unlocked(statement, arguments)
        except SqlError:
            if is_single:
                self._finish(commit=False)
            raise
        if is_single:
            self._finish(commit=True)
        return result

    def _run_when_unlocked(self, statement, arguments):
        server, (translated, locking) = self._server, to_sqlite(statement)
        if server.read_only and (locking or statement.startswith(("INSERT", "UPDATE", "DELETE"))):
            raise SqlError(1290, "The MySQL server is running with the --read-only option")
        deadline = server.scheduler.now + float(self.variables["innodb_lock_wait_timeout"])
        while True:
            server.session = self
            try:
                if locking:
                    server.rows.lock(self.transaction, *locking[:2], arguments)
                description, rows, changes = server.rows.execute(self.transaction, translated, arguments)
                break
            except LockHeld:
                if locking and not locking[2]:
                    raise SqlError(3572, "Statement aborted because lock(s) could not be acquired") from None
                if not server.lock_freed.wait(deadline - server.scheduler.now):
                    raise SqlError(1205, "Lock wait timeout exceeded") from None
            except sqlite3.IntegrityError as error:
                raise SqlError(1048 if "NOT NULL" in str(error) else 1062, str(error)) from None
            except sqlite3.Error as error:
                raise NotImplementedError(f"{error}: {translated[:1000]}") from None
        failure, self.failure = self.failure, None
        if failure is not None:
            raise failure
        # An upsert counts a row that it updates twice.
        twice = sum(each.old is not None for each in changes) if statement.startswith("INSERT") else 0
        self.row_count = len(changes) + twice
        return Result(description, rows, self.row_count)

    def _finish(self, *, commit):
        server, transaction = self._server, self.transaction
        if transaction is None:
            return
        if commit and transaction.changes:
            time.sleep(server.scheduler.random.random() * _FLUSH_S)
            if server.stall is not None:
                server.stalled += 1
                server.stall.wait()
            server.on_commit(self._end.peer, transaction.changes)
            server.rows.commit(transaction)
        server.release(transaction)
        self.transaction = None
