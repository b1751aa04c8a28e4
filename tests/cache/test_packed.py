"""Packed edges are the same as a plain sorted list of rows, in either layout of their records."""

from operator import attrgetter

from hypothesis import given
from hypothesis import strategies as st

from tao.cache.format.rows import from_packed, to_packed
from tao.model import packed
from tao.model.packed import Row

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


@given(ROWS)
def test_rows_survive_packing_and_a_block_of_columns(rows):
    edges, everything = packed.pack(rows), list(range(len(rows)))
    assert packed.rows(edges) == rows
    assert to_packed(from_packed(edges), everything, True) == edges
    assert packed.rows(to_packed(from_packed(edges), everything[::-2], True)) == rows[::-2]


def test_only_huge_sequences_take_the_wide_layout():
    for sequence, size in ((2**32 - 1, 37), (2**32, 45)):
        edges = packed.pack([Row(1, 2**41, sequence, 2**60, sequence, 0, False, b"")])
        assert len(edges.to_ids + edges.records) == size
