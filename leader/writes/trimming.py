"""Keeps the write log short, and deletes expired request ids and removals.

No wall clock decides the age of a log row. The trimmer notes each term's highest number, and deletes up to
that number once the note is old enough by the monotonic clock. A row with a lower number may commit after the
note was taken, but its write was sent before that, and a resend's time runs from the first sending.

Every leader trims every term's rows, because a dead leader leaves some behind. Deleting twice does no harm.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from functools import partial
from time import monotonic
from typing import NamedTuple, TypeVar

from sqlalchemy import Table

from tao.concurrency.background import Threads
from tao.model.errors import TaoError
from tao.model.resending import RESULT_KEPT_S
from tao.storage.connections.database import Database, Work
from tao.storage.connections.purposes import Purpose
from tao.storage.rows import expired

T = TypeVar("T")

log = logging.getLogger(__name__)

INTERVAL_S = 3.0


class _Note(NamedTuple):
    taken_at: float
    number: int


class LogAges:
    """Decides how far each term's rows may be deleted. It does no I/O, and reads no clock."""

    def __init__(self) -> None:
        self._notes: dict[int, deque[_Note]] = {}

    def note(self, highest: Mapping[int, int], now: float) -> None:
        """`highest` is each term's highest number, and must have been read before `now`."""
        self._notes = {term: self._notes.get(term, deque()) for term in highest}
        for term, notes in self._notes.items():
            if not notes or highest[term] > notes[-1].number:
                notes.append(_Note(now, highest[term]))
            # Of the notes that are old enough, only the last one matters.
            while len(notes) > 1 and _is_old(notes[1], now):
                notes.popleft()

    def due(self, now: float) -> dict[int, int]:
        """The number up to which each term's rows are old enough."""
        return {
            term: notes[0].number for term, notes in self._notes.items() if notes and _is_old(notes[0], now)
        }

    def deleted(self, term: int) -> None:
        """Records that the term's rows are gone, as far as `due` said."""
        self._notes[term].popleft()


class Trimmer:
    """Trims one database. Its methods block."""

    def __init__(self, database: Database, clock: Callable[[], float] = monotonic) -> None:
        self._database = database
        self._clock = clock
        self._ages = LogAges()

    def round(self) -> Iterator[bool]:
        """Looks, and deletes what is due. It yields True after each chunk, so that the caller can stop."""
        highest = self._run(expired.read_highest_numbers)
        now = self._clock()
        self._ages.note(highest, now)
        due, pages = self._ages.due(now), {table: self._find_expired(table) for table in expired.EXPIRING}
        if not (due or any(pages.values())) or self._run(expired.is_read_only):
            return
        for term, up_to in due.items():
            yield from self._trim_term(term, up_to)
            self._ages.deleted(term)
        for table, page in pages.items():
            yield from self._delete_expired(table, page)

    def _find_expired(self, table: Table) -> list[list[expired.Key]]:
        return self._run(partial(expired.find_expired, table=table))

    def _delete_expired(self, table: Table, page: list[list[expired.Key]]) -> Iterator[bool]:
        """Deletes for a limited time, so that a day's backlog cannot keep the log from being trimmed."""
        stop_at = self._clock() + INTERVAL_S
        while page:
            for chunk in page:
                self._run(partial(expired.delete_expired, table=table, chunk=chunk))
                yield True
            if sum(map(len, page)) < expired.PAGE_ROWS or self._clock() > stop_at:
                return
            page = self._find_expired(table)

    def _trim_term(self, term: int, up_to: int) -> Iterator[bool]:
        after = None
        while after != up_to and (
            chunks := self._run(partial(expired.find_log_rows, term=term, after=after, up_to=up_to))
        ):
            for chunk in chunks:
                self._run(partial(expired.delete_log_rows, chunk=chunk))
                yield True
            after = chunks[-1][-1][1]

    def _run(self, work: Work[T]) -> T:
        return self._database.run(Purpose.TRIM, work)


async def keep_trimming(database: Database) -> None:
    """Runs until it is cancelled."""
    trimmer = Trimmer(database)
    with closing(Threads("trimming")) as threads:
        while True:
            next_round_at = monotonic() + INTERVAL_S
            chunks = trimmer.round()
            try:
                while await threads.run(partial(next, chunks, False)):
                    pass
            except TaoError as error:  # The leader's other work reports an outage.
                log.debug("cannot trim database %s: %s", database.name, error.message)
            await asyncio.sleep(max(0, next_round_at - monotonic()))


def _is_old(note: _Note, now: float) -> bool:
    return now - note.taken_at > RESULT_KEPT_S
