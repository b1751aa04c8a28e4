"""Reading the log of writes, which has a row for each write transaction of the last half minute."""

from collections.abc import Iterator, Mapping, Sequence

from sqlalchemy import Dialect, func, select

from tao.storage.statements import sql
from tao.storage.statements.steps import Rows, Steps, select_groups
from tao.storage.statements.tables import write_log

_PAGE_ROWS = 1000
_PAGE_BYTES = 1_000_000

_KEYS = select(write_log.c.term, write_log.c.number, func.length(write_log.c.data))
_ROWS = select(write_log)


def read_keys(dialect: Dialect, first_slot: int, last_slot: int) -> Steps[dict[tuple[int, int], int]]:
    """The size of each row whose slots overlap the span, by term and number. This walks the whole log."""
    overlaps = f"first_slot<={last_slot:d} AND last_slot>={first_slot:d}"
    [rows] = yield [f"{sql.where(dialect, _KEYS, overlaps)} ORDER BY term,number"]
    return {(term, number): size for term, number, size in rows}


def in_pages(sizes: Mapping[tuple[int, int], int]) -> Iterator[list[tuple[int, int]]]:
    """Cuts the keys into groups that one statement may read."""
    page: list[tuple[int, int]] = []
    page_bytes = 0
    for key, size in sizes.items():
        if page and (len(page) == _PAGE_ROWS or page_bytes + size > _PAGE_BYTES):
            yield page
            page, page_bytes = [], 0
        page.append(key)
        page_bytes += size
    if page:
        yield page


def read_rows(dialect: Dialect, keys: Sequence[tuple[int, int]]) -> Steps[Rows]:
    """Whole rows, in no order. A row that has been trimmed since its key was read is left out."""
    numbers: dict[int, list[int]] = {}
    for term, number in keys:
        numbers.setdefault(term, []).append(number)
    # A list of pairs would cost the server several times as much, and a new leader waits for this.
    conditions = [f"term={term:d} AND number IN ({sql.integers(each)})" for term, each in numbers.items()]
    [rows] = yield from select_groups([sql.where(dialect, _ROWS, each) for each in conditions])
    return rows
