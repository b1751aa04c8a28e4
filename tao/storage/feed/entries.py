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

_PAGE_ROWS = 1000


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
    stream, after, end, witness = wanted
    in_range = f"FROM tao_feed WHERE stream={stream:d} AND number>{after:d} AND number<="
    marks, heads = yield [
        f"SELECT trimmed_number,trimmed_offset FROM tao_feed_stream WHERE stream={stream:d}",
        f"SELECT number,space,change_count,data_size {in_range}{end:d} ORDER BY number LIMIT {_PAGE_ROWS}",
    ]
    if not marks:
        return None
    trimmed = FeedWitness(*marks[0])
    if witness.number >= trimmed.number:
        offset = yield from read_offset(stream, witness.number, trimmed)
        if offset is None or offset < witness.offset:
            raise lost_commits(database)
    if after < trimmed.number:
        raise too_old()
    entries, room, passed = [], PAGE_BYTES, 0
    for number, space, count, size in heads:
        passed += 1
        if space - EMPTIED in spaces:
            raise too_old()
        if space in spaces:
            entries.append(FeedEntry(number, space, count, b""))
            limit, room = limit - count, room - size
            if limit <= 0 or room <= 0:
                break
    last = heads[passed - 1][0] if heads else after
    if entries:
        # The sum keeps the planner off the index of ages.
        of_types = f"space+0 IN ({sql.integers(spaces)})"
        [rows] = yield [f"SELECT data {in_range}{last:d} AND {of_types} ORDER BY number"]
        for entry, (data,) in zip(entries, rows, strict=True):
            entry.data = data
    if heads and last > witness.number:
        witness = FeedWitness(last, (yield from read_offset(stream, last, trimmed)) or 0)
    return FeedPage(entries, last, witness, passed == len(heads) < _PAGE_ROWS)


def read_offset(stream: int, number: int, trimmed: FeedWitness) -> Steps[int | None]:
    """The total size of the stream's entries up to this one, or None if there is no such entry.

    A database that loses commits loses its last ones. An entry that had been decided before this one began
    therefore still exists, and only those that were under way at the same time have to be counted.
    """
    if number == trimmed.number:
        return trimmed.offset
    [rows] = yield [
        f"SELECT settled_number,settled_offset FROM tao_feed WHERE stream={stream:d} AND number={number:d}"
    ]
    if not rows:
        return None
    start, offset = max(tuple(rows[0]), (trimmed.number, trimmed.offset))
    between = f"stream={stream:d} AND number>{start:d} AND number<={number:d}"
    [[[size]]] = yield [f"SELECT SUM(data_size) FROM tao_feed WHERE {between}"]
    return int(offset + size)
