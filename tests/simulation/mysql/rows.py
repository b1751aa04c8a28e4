"""Concurrent transactions on one SQLite connection, with row locks and snapshots as InnoDB has them.

Triggers report each row that a statement changes. SQLite shows one transaction's view at a time: the
committed rows, less what was committed after its snapshot, plus its own changes. Showing a large transaction
again is slow, so only the tables that a statement names are switched.
"""

import re
import sqlite3
from collections import defaultdict
from typing import NamedTuple

_TABLE = re.compile(r"\btao_\w+")


class RowChange(NamedTuple):
    table: str
    old: tuple | None
    new: tuple | None


class Transaction:
    def __init__(self, snapshot=None):
        self.snapshot = snapshot  # How many commits it sees. With None, all of them.
        self.changes = []
        self.tables = set()  # Those that it has changed.
        self.locks = []


class LockHeld(Exception):
    def __init__(self, holder):
        self.holder = holder


class Rows:
    def __init__(self, schema, functions):
        self.commits = []  # The changes of each.
        self._db = db = sqlite3.connect(":memory:", isolation_level=None)
        self._key_columns, self._marks = {}, {}
        self._locks = {}
        self._shown = {}  # For each table that is not as committed, the transaction whose view it has.
        self._changed_by = {}  # For each table, the number of the last commit that changed it.
        self._reported = []
        for name, function in functions.items():
            db.create_function(name, -1, function)
        db.create_function("report", -1, lambda *change: self._reported.append(change))
        db.executescript(schema + "; CREATE TABLE reporting (is_on); INSERT INTO reporting VALUES (1)")
        for (table,) in db.execute(
            "SELECT name FROM sqlite_master WHERE name LIKE 'tao%' AND type = 'table'"
        ).fetchall():
            self._watch(table)
        db.execute("BEGIN")

    def execute(self, transaction, statement, arguments=()):
        """The column names, the rows and the changes. After an exception, nothing has changed."""
        if statement.startswith(("SELECT", "PRAGMA")):
            self._show(transaction, _TABLE.findall(statement))
            cursor = self._db.execute(statement, arguments)
            return cursor.description, cursor.fetchall(), []
        self._see_latest(transaction, statement)
        self._reported.clear()
        self._db.execute("SAVEPOINT statement")
        try:
            self._db.execute(statement, arguments)
            changes = [self._to_change(*each) for each in self._reported]
            self._lock(transaction, [(table, *self._key(table, old or new)) for table, old, new in changes])
        except Exception:
            self._db.execute("ROLLBACK TO statement")
            raise
        finally:
            self._db.execute("RELEASE statement")
        transaction.changes += changes
        for table in {each.table for each in changes}:
            transaction.tables.add(table)
            self._shown[table] = transaction
        return None, [], changes

    def lock(self, transaction, table, query, arguments):
        self._see_latest(transaction, query)
        keys = self._db.execute(query.replace("{key}", ",".join(self._key_columns[table])), arguments)
        self._lock(transaction, [(table, *key) for key in keys if key[0] is not None])

    def commit(self, transaction):
        if transaction.changes:
            transaction.tables = {each.table for each in transaction.changes}
            self._show(transaction, [*self._shown, *transaction.tables])
            self._db.execute("COMMIT")
            self._db.execute("BEGIN")
            self._shown = {}
            self.commits.append(transaction.changes)
            self._changed_by |= dict.fromkeys(transaction.tables, len(self.commits))

    def release(self, transaction):
        for key in transaction.locks:
            del self._locks[key]
        transaction.locks = []

    def _see_latest(self, transaction, statement):
        if transaction.snapshot is not None:
            transaction.snapshot = None
            self._shown = {table: None if by is transaction else by for table, by in self._shown.items()}
        self._show(transaction, _TABLE.findall(statement))

    def _lock(self, transaction, keys):
        locks = self._locks
        for key in keys:
            if (holder := locks.get(key)) is None:
                locks[key] = transaction
                transaction.locks.append(key)
            elif holder is not transaction:
                raise LockHeld(holder)

    def _show(self, transaction, tables):
        if any(self._shown.get(table, transaction) is not transaction for table in tables):
            self._db.execute("ROLLBACK")
            self._db.execute("BEGIN")
            self._shown = {}
        seen = len(self.commits) if transaction.snapshot is None else transaction.snapshot
        wrong = {
            table
            for table in tables
            if table not in self._shown
            and (table in transaction.tables or self._changed_by.get(table, 0) > seen)
        }
        if not wrong:
            return
        rows = defaultdict(dict)
        for changes in reversed(self.commits[seen:]):
            for table, old, new in reversed(changes):
                if table in wrong:
                    rows[table][self._key(table, old or new)] = old
        for table, old, new in transaction.changes:
            if table in wrong:
                rows[table][self._key(table, old or new)] = new
        self._shown |= dict.fromkeys(wrong, transaction)
        self._store(rows)

    def _store(self, rows):
        db = self._db
        db.execute("UPDATE reporting SET is_on = 0")
        for table, by_key in rows.items():
            where = " AND ".join(f"{column} = ?" for column in self._key_columns[table])
            db.executemany(
                f"DELETE FROM {table} WHERE {where}", [key for key, row in by_key.items() if not row]
            )
            db.executemany(
                f"REPLACE INTO {table} VALUES ({self._marks[table]})", filter(None, by_key.values())
            )
        db.execute("UPDATE reporting SET is_on = 1")

    def _key(self, table, row):
        return row[: len(self._key_columns[table])]

    @staticmethod
    def _to_change(table, event, *values):
        if event == "UPDATE":
            return RowChange(table, values[: len(values) // 2], values[len(values) // 2 :])
        return RowChange(table, None, values) if event == "INSERT" else RowChange(table, values, None)

    def _watch(self, table):
        columns = self._db.execute(f"PRAGMA table_info({table})").fetchall()
        self._key_columns[table] = [each[1] for each in columns if each[5]]
        assert all(each[5] for each in columns[: len(self._key_columns[table])]), "a key comes first"
        self._marks[table] = ",".join("?" * len(columns))
        for event, sides in (("INSERT", ["NEW"]), ("UPDATE", ["OLD", "NEW"]), ("DELETE", ["OLD"])):
            values = ",".join(f"{side}.{each[1]}" for side in sides for each in columns)
            self._db.execute(
                f"CREATE TRIGGER on_{event}_{table} AFTER {event} ON {table}"
                " WHEN (SELECT is_on FROM reporting)"
                f" BEGIN SELECT report('{table}', '{event}', {values}); END"
            )
