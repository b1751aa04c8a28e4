"""A list as plain rows: what the database would answer, and what each query should."""

from operator import attrgetter

from hypothesis import strategies as st

from tao.messages.peer import Change, Snapshot
from tao.messages.public import Order
from tao.model import packed
from tao.model.keys import list_key
from tao.model.packed import SMALL_DATA, Row

LOWEST, HIGHEST = -(2**63), 2**63 - 1
TYPE, FROM_ID = -(2**31), HIGHEST
KEY = list_key(TYPE, FROM_ID)

TO_IDS = st.integers(0, 24) | st.sampled_from([LOWEST, HIGHEST])
TIMES = st.integers(0, 3) | st.sampled_from([LOWEST, HIGHEST, 2**41])
COUNTERS = st.integers(0, 2) | st.sampled_from([127, 128, 2**32 - 1, 2**32, -1, HIGHEST])
RANKS = st.integers(0, 1) | st.sampled_from([-(2**31), 2**31 - 1, -1])
DATA = st.sampled_from([b"", b"", b"x", b"s" * SMALL_DATA, b"l" * (SMALL_DATA + 1), b"L" * 900])
ROWS = st.builds(
    Row, TO_IDS, TIMES, COUNTERS, COUNTERS, COUNTERS, RANKS, st.sampled_from([False] * 4 + [True]), DATA
)


def sort_key(row, order):
    return [row.rank, *row.place] if order == Order.BY_RANK else list(row.place)


class PlainList:
    def __init__(self, rows):
        self.rows = {row.to_id: row for row in rows}
        self.version = 1

    def in_order(self, hidden=False):
        rows = [row for row in self.rows.values() if hidden is None or row.hidden == hidden]
        return sorted(rows, key=attrgetter("place"), reverse=True)

    def lookup(self, to_ids, hidden_too, high=None, low=None):
        rows = [row for row in self.in_order(None if hidden_too else False) if row.to_id in to_ids]
        return [
            row for row in rows if (high is None or row.time <= high) and (low is None or row.time >= low)
        ]

    def page(self, page):
        newest_first = page.order != Order.OLDEST_FIRST
        keyed = sorted(
            ((sort_key(row, page.order), row) for row in self.in_order(page.hidden)), reverse=newest_first
        )
        return [
            row
            for key, row in keyed
            if (page.high is None or key[0] <= page.high)
            and (page.low is None or key[0] >= page.low)
            and (page.after is None or (key < page.after if newest_first else key > page.after))
        ][page.offset : page.offset + page.limit]

    def snapshot(self, fetch):
        def pack(rows, with_data):
            return packed.pack(rows if with_data else map(Row.without_large_data, rows))

        snapshot = Snapshot(self.version, self.version, len(self.in_order()))
        if fetch.prefix:
            snapshot.prefix = pack(self.in_order()[: fetch.prefix], False)
        if fetch.to_ids is not None:
            snapshot.found = pack(self.lookup(fetch.to_ids, True), fetch.with_data)
        if fetch.page is not None:
            snapshot.page = pack(self.page(fetch.page), fetch.page.with_data)
        return snapshot

    def change(self, written, removed):
        written = {row.to_id: row for row in written}
        removed = [to_id for to_id in set(removed) if to_id not in written]
        self.rows = {to_id: row for to_id, row in self.rows.items() if to_id not in removed} | written
        self.version += 1
        rows = packed.pack(map(Row.without_large_data, written.values()))
        return Change(KEY, self.version - 1, self.version, len(self.in_order()), rows, removed or None)
