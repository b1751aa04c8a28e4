"""Reading a stream's entries. Every statement goes by the primary key, so none costs more in a longer log."""

from collections.abc import Collection
from typing import NamedTuple

from sqlalchemy import Dialect

from tao.messages.peer import FeedEntry, FeedWitness
from tao.model.feed.claims import lost_commits, too_old
from tao.model.feed.tail import PAGE_BYTES, FeedPage
from tao.storage.statements import sql
from tao.storage.statements.steps import Steps

# This is added to the space of an entry whose data has been taken out, because its type's time is up.
EMPTIED = 2**40

_FIRST_ROWS = 32
_PAGE_ROWS = 2000


class FeedRow(NamedTuple):
    """A row of `tao_feed`, to be written."""

    stream: int
    entry: FeedEntry
    settled_number: int
    settled_offset: int

    def as_sql(self, time_ms: int) -> str:
        entry = self.entry
        return (
            f"({self.stream},{entry.number},{entry.space},{time_ms},{entry.count},{len(entry.data)},"
            f"{self.settled_number},{self.settled_offset},X'{entry.data.hex()}')"
        )


class StreamRange(NamedTuple):
    stream: int
    after: int
    end: int
    witness: FeedWitness  # What the reader has seen of the stream so far.


def read_page(
    _dialect: Dialect, database: str, wanted: StreamRange, spaces: Collection[int], limit: int
) -> Steps[FeedPage | None]:
    """Needs a transaction. None if this database does not have the stream. May raise CursorExpired."""
    stream, after, _, witness = wanted
    [marks] = yield [f"SELECT trimmed_number,trimmed_offset FROM tao_feed_stream WHERE stream={stream:d}"]
    if not marks:
        return None
    trimmed = FeedWitness(*marks[0])
    if witness.number >= trimmed.number:
        offset = yield from read_offset(stream, witness.number, trimmed)
        if offset is None or offset < witness.offset:
            raise lost_commits(database)
    if after < trimmed.number:
        raise too_old()
    entries, last, is_last = yield from _find_entries(wanted, spaces, limit)
    if entries:
        # `space+0` keeps the planner from using the index tao_feed_by_age.
        of_types = f"space+0 IN ({sql.integers(spaces)})"
        [rows] = yield [f"SELECT data {_between(stream, after, last)} AND {of_types} ORDER BY number"]
        for entry, (data,) in zip(entries, rows, strict=True):
            entry.data = data
    if last > max(after, witness.number):
        witness = FeedWitness(last, (yield from read_offset(stream, last, trimmed)) or 0)
    return FeedPage(entries, last, witness, is_last)


def _find_entries(
    wanted: StreamRange, spaces: Collection[int], limit: int
) -> Steps[tuple[list[FeedEntry], int, bool]]:
    """The page's entries without their data, the last number that it passes, and whether that is the end.

    An entry may have one change or a thousand, so a few rows are read first, to tell how many are needed.
    """
    entries, last, room, found, count = [], wanted.after, PAGE_BYTES, 0, _FIRST_ROWS
    for _ in range(2):
        in_range = _between(wanted.stream, last, wanted.end)
        [heads] = yield [
            f"SELECT number,space,change_count,data_size {in_range} ORDER BY number LIMIT {count}"
        ]
        for last, space, changes, size in heads:
            if space - EMPTIED in spaces:
                raise too_old()
            if space in spaces:
                entries.append(FeedEntry(last, space, changes, b""))
                found, room = found + changes, room - size
                if found >= limit or room <= 0:
                    return entries, last, False
        if len(heads) < count:
            return entries, last, True
        count = min(_PAGE_ROWS, 1 + count * limit // found) if found else _PAGE_ROWS
    return entries, last, False


def _between(stream: int, after: int, end: int) -> str:
    return f"FROM tao_feed WHERE stream={stream:d} AND number>{after:d} AND number<={end:d}"


def read_offset(stream: int, number: int, trimmed: FeedWitness) -> Steps[int | None]:
    """The total size of the stream's entries up to this one, or None if there is no such entry.

    A database that loses commits loses its last ones. So the entries that were decided before this entry
    began still exist, and their total is in its row. Only the entries that were under way at the same time
    have to be summed.
    """
    if number == trimmed.number:
        return trimmed.offset
    [rows] = yield [
        f"SELECT settled_number,settled_offset FROM tao_feed WHERE stream={stream:d} AND number={number:d}"
    ]
    if not rows:
        return None
    start, offset = max(tuple(rows[0]), (trimmed.number, trimmed.offset))
    [[[size]]] = yield [f"SELECT SUM(data_size) {_between(stream, start, number)}"]
    return int(offset + size)
