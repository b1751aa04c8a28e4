"""The connections on which one database is read.

Reads that cost in proportion to a list (deep offsets, recounts, scans) have threads and connections of their
own, so that they hold up nothing else.
"""

from time import monotonic
from typing import TypeVar

from tao.concurrency.background import Threads
from tao.model.errors import Overloaded, Unavailable
from tao.storage.connections.database import Database, Work
from tao.storage.connections.pool import Connections
from tao.storage.connections.purposes import Purpose
from tao.storage.statements.steps import Script, perform

T = TypeVar("T")

_LONG_READERS = 2
_MAX_QUEUED_LONG_READS = 64


class DatabaseReader:
    """Its callers must run no more than `readers` scripts at once."""

    def __init__(self, database: Database, readers: int) -> None:
        self.database = database
        self.statements = Connections(database, Purpose.SINGLE_READ, readers)
        self.transactions = Connections(database, Purpose.SNAPSHOT, readers)
        self._long_threads = Threads(f"long-read-{database.name}", _LONG_READERS)
        self._long_reads = 0

    def close(self) -> None:
        self.statements.close()
        self.transactions.close()
        self._long_threads.close()

    async def run_long(self, script: Script[T], start_by: float) -> T:
        return await self.read_long(lambda db: perform(db, script(db.dialect)), start_by)

    async def read_long(self, work: Work[T], start_by: float) -> T:
        database = self.database
        if self._long_reads >= _MAX_QUEUED_LONG_READS:
            raise Overloaded(f"too many long reads are waiting for database {database.name}")

        def run() -> T:
            if monotonic() >= start_by:
                raise Unavailable(f"database {database.name} did not answer in time")
            return database.run(Purpose.LONG_SNAPSHOT, work)

        self._long_reads += 1
        try:
            return await self._long_threads.run(run)
        finally:
            self._long_reads -= 1
