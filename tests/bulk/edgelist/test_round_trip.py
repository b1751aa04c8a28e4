"""What export writes, import reads back exactly, and no spreadsheet runs."""

import csv
import io
import re

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from tao.bulk.edgelist.errors import Refused
from tao.bulk.edgelist.objects import ObjectReader, format_object
from tao.bulk.edgelist.options import ReadOptions
from tao.bulk.edgelist.source import Source
from tao.bulk.edgelist.writer import HEADER, format_edge
from tao.messages.public import Edge
from tao.model.values import from_values
from tests.bulk.edgelist.reading import read

I64 = st.integers(-(2**63), 2**63 - 1)
AWKWARD = st.lists(st.sampled_from([*"=+-@,;|\"' \t\r\n%\\#1a\u00a0\uff1d\x1b", "NULL", "%41"])).map("".join)
TEXT = AWKWARD | st.text()
DATA = st.binary() | TEXT.map(str.encode)
ROWS = st.tuples(I64, I64, I64, st.integers(-(2**31), 2**31 - 1), st.booleans(), DATA)
FIELDS = st.dictionaries(TEXT, st.booleans() | I64 | st.floats() | TEXT | st.binary(), max_size=5)


def exported(rows):
    edges = [
        Edge(7, one, other, 1, time, rank, 1, hidden, data) for one, other, time, rank, hidden, data in rows
    ]
    return HEADER + "".join(map(format_edge, edges))


def read_objects(text, **options):
    return list(ObjectReader(Source(io.BytesIO(text.encode())), 7, ReadOptions(**options)))


def formulas_in(text):
    cells = [
        cell.strip()
        for sep in ",;\t| "
        for row in csv.reader(io.StringIO(text), delimiter=sep)
        for cell in row
    ]
    # A negative id starts with a sign too, but is a number; alone, or with the rest of its row.
    return [cell for cell in cells if re.match(r"[=+@\uff1d]|-(?!\d+(,|$))", cell)]


@given(st.lists(ROWS, max_size=6))
@example([(1, 2, 3, 0, False, bytes(range(256)) * 256)])
def test_edges_come_back_exactly(rows):
    edges = read(exported(rows))
    assert [(e.from_id, e.to_id, e.time, e.rank, e.hidden, e.data) for e in edges] == rows


@given(I64, FIELDS, I64, st.none() | st.integers(1, 2**63 - 1))
def test_objects_come_back_exactly(id_, fields, created_at, expires_at):
    (write,) = read_objects(format_object(id_, fields, created_at, expires_at))
    assert (write.id, write.created_at, write.expires_at) == (id_, created_at, expires_at)
    assert repr(from_values(write.fields)) == repr(fields)  # Tells 1 from 1.0 and True, and nan from none.


@given(TEXT)
@example("=1+1")
@example("a;=1+1")
@example('a",@SUM(A1)')
def test_no_cell_is_a_formula_whatever_the_separator(text):
    for written in (exported([(1, 2, 3, 0, False, text.encode())]), format_object(1, {text: text}, 2, None)):
        assert formulas_in(written) == []
        assert written.replace("\n", "").isprintable()


def test_ordinary_text_stays_readable():
    assert exported([(1, 2, 3, 4, True, "café, e-mail a@b".encode())]).endswith(
        '1,2,3,4,1,"café, e-mail a@b"\n'
    )


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1,2", "should be like"),
        ('{"id":4.39805e12,"fields":{}}', r"\$\.id"),
        ('{"id":1,"fields":{},"name":"Ada"}', "unknown field `name`"),
        ('{"id":1,"fields":{"n":9223372036854775808}}', "fields"),
        ('{"id":1,"fields":{"n":[1]}}', "array"),
        ('{"id":1,"fields":{"n":{}}}', "base64"),
        ('{"id":1,"fields":{"n":"' + "x" * 100 + '"}}', "--max-data"),
    ],
)
def test_a_damaged_object_names_its_line(line, cause):
    with pytest.raises(Refused, match=f"line 3: .*{cause}"):
        read_objects('{"id":1,"fields":{}}\r\n\r\n' + line, max_data=100)
