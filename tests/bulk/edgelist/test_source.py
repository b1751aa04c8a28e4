"""Input that is not what it should be, or has no end."""

import gzip
import io
import itertools
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tao.bulk.edgelist.errors import Refused
from tao.bulk.edgelist.options import ReadOptions
from tao.bulk.edgelist.reader import EdgeReader
from tao.bulk.edgelist.source import MAX_LINE_CHARS, Source, open_source
from tests.bulk.edgelist.reading import read, refusal


class Pipe(io.RawIOBase):
    def __init__(self, chunks):
        self.chunks = iter(chunks)
        self.taken = 0

    def readable(self):
        return True

    def readinto(self, buffer):
        chunk = next(self.chunks, b"")
        buffer[: len(chunk)] = chunk
        self.taken += len(chunk)
        return len(chunk)


def piped(pipe):
    return EdgeReader(Source(io.BufferedReader(pipe)), 1, ReadOptions())


@pytest.mark.parametrize(
    ("start", "filling", "cause"),
    [(b"1 2\n", b"7", "longer than"), (b"from,to,data\n" + b'1,2,"', b"x" * 99 + b"\n", "never closed")],
    ids=["line", "quote"],
)
def test_a_gigabyte_row_is_refused_after_a_few_megabytes(start, filling, cause):
    pipe = Pipe(itertools.chain([start], itertools.repeat(filling * (4000 // len(filling)), 2**18)))
    with pytest.raises(Refused, match=f"line 2: .*{cause}"):
        list(piped(pipe))
    assert pipe.taken < 2 * MAX_LINE_CHARS


def test_memory_does_not_grow_with_the_file():
    def peak(rows):
        reader = piped(Pipe(b"%d %d\n" % (n, n) for n in range(rows)))
        tracemalloc.start()
        try:
            assert sum(1 for _ in reader) == rows
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(20_000) < peak(2_000) + 50_000


def test_a_pipe_may_deliver_a_byte_at_a_time():
    content = gzip.compress("1 2\n".encode("utf-16"))
    assert [edge.to_id for edge in piped(Pipe(bytes([byte]) for byte in content))] == [2]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (gzip.compress(b"1 2\n" * 100)[:-6], "gzip data is damaged or cut off"),
        ("1 2\n".encode("utf-16")[:-1], "cut off"),
        (b"PK\x03\x04" + bytes(50), "save the sheet as CSV"),
    ],
    ids=["gzip", "utf-16", "workbook"],
)
def test_unreadable_input(content, cause):
    assert cause in refusal(content).reason


def test_standard_input_may_be_closed(monkeypatch):
    monkeypatch.setattr("sys.stdin", None)
    with pytest.raises(Refused, match="closed"), open_source("-"):
        pass


@pytest.mark.parametrize("option", ["encoding", "timezone", "separator"])
@pytest.mark.parametrize("value", ["nonsense", "hex", "../x"])
def test_an_unknown_option_value_is_named(option, value):
    assert f"--{option}" in refusal("1 2\n", **{option: value}).reason


PIECES = [
    *(bytes([byte]) for byte in b'12 \t,;|"\n\r#\\.-\0\xff'),
    *(b"from", b"to", b"time", b"data", b"NULL", b"1100000000", b"1/2/2024", b"9:30", b"E+12", b"1,2\n"),
]


@given(st.lists(st.sampled_from(PIECES), max_size=30).map(b"".join))
def test_any_bytes_give_edges_or_one_printable_line(content):
    try:
        read(content)
    except Refused as refused:
        assert str(refused).isprintable()
