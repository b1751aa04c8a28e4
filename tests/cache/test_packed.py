"""Packed edges are the same as a plain sorted list of rows, in either layout of their records."""

from operator import attrgetter

from hypothesis import given
from hypothesis import strategies as st

from tao.cache import packed
from tao.cache.packed import Row

I64 = st.integers(-(2**63), 2**63 - 1)
COUNTER = st.integers(0, 3) | st.sampled_from([2**32 - 1, 2**32, -1, 2**63 - 1])
ROWS = st.lists(
    st.builds(
        Row,
        st.integers(0, 8) | I64,
        st.integers(0, 3),
        COUNTER,
        I64,
        COUNTER,
        st.integers(-(2**31), 2**31 - 1),
        st.booleans(),
        st.none() | st.binary(max_size=2),
    ),
    max_size=5,
    unique_by=attrgetter("to_id"),
)


def in_order(rows):
    return sorted(rows, key=attrgetter("place"), reverse=True)


@given(ROWS, ROWS, st.lists(st.integers(0, 8), max_size=3), st.integers(0, 6), st.integers(0, 4))
def test_revising_and_reading_agree_with_plain_rows(old, inserted, removed, start, time):
    removed = {*removed, *(row.to_id for row in inserted)}
    edges = packed.revise(packed.pack(in_order(old)), removed, inserted)
    rows = in_order([row for row in old if row.to_id not in removed] + inserted)
    assert packed.rows(edges) == rows
    assert packed.rows(packed.cut(edges, start, start + 2)) == rows[start : start + 2]
    assert packed.rows(packed.pick(edges, range(len(rows))[::-2])) == rows[::-2]
    assert packed.ranks(edges) == [row.rank for row in rows]
    assert packed.has_all_data(edges) == all(row.data is not None for row in rows)
    assert packed.count_from_time(edges, time) == sum(row.time >= time for row in rows)
    for index, row in enumerate(rows):
        assert packed.index_of(edges, row.to_id) == packed.count_before(edges, row.place) == index
        assert (packed.row_at(edges, index), packed.edge_id_at(edges, index)) == (row, row.id)


def test_only_huge_sequences_take_the_wide_layout():
    for sequence, size in ((2**32 - 1, 37), (2**32, 45)):
        edges = packed.pack([Row(1, 2**41, sequence, 2**60, sequence, 0, False, b"")])
        assert len(edges.to_ids + edges.records) == size
