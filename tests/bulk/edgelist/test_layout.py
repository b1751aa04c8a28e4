"""However a table was saved, it gives the same edges; where it cannot, the message says what to do."""

import bz2
import gzip
import lzma

import pytest

from tests.bulk.edgelist.reading import read, reader_of, refusal, triples

# (separator, header, rows, edges)
SHAPES = {
    "pairs": (" ", None, [(0, 1), (0, 27), (-3, 1400)], [(0, 1, None), (0, 27, None), (-3, 1400, None)]),
    "seconds": (
        " ",
        ("src", "dst", "time"),
        [(1, 2, 1100000007), (30, 4, 1100000500)],
        [(1, 2, 1100000007000), (30, 4, 1100000500000)],
    ),
    "long ids": (
        "|",
        ("Person.id", "Person.id", "creationDate"),
        [(5500000000011, 94, 1300000000123), (8, 7700000000022, 1310000000456)],
        [(5500000000011, 94, 1300000000123), (8, 7700000000022, 1310000000456)],
    ),
}


def table(rows, separator, end="\n", field="{}"):
    return "".join(separator.join(map(field.format, row)) + end for row in rows)


SAVINGS = {
    "as it is": table,
    "tabs": lambda rows, _: table(rows, "\t"),
    "commas": lambda rows, _: table(rows, ","),
    "semicolons": lambda rows, _: table(rows, ";"),
    "spaces after commas": lambda rows, _: table(rows, ", "),
    "aligned": lambda rows, _: table(rows, " ", field="{:>15}"),
    "aligned with tabs": lambda rows, _: table(rows[:1], "\t") + table(rows[1:], "\t\t"),
    "tabs, then spaces": lambda rows, _: table(rows[:-1], "\t") + table(rows[-1:], " "),
    "quoted": lambda rows, sep: table(rows, sep, field='"{}"'),
    "quoted, with tabs": lambda rows, _: table(rows, "\t", field='"{}"'),
    "CRLF": lambda rows, sep: table(rows, sep, "\r\n"),
    "CR": lambda rows, sep: table(rows, sep, "\r"),
    "no last line end": lambda rows, sep: table(rows, sep).rstrip(),
    "blank lines": lambda rows, sep: "\n" + table(rows, sep, "\n  \n"),
    "trailing separators": lambda rows, sep: table(rows, sep, sep + "\n") + sep * 3 + "\n",
    "comments": lambda rows, sep: "# 3 4\n% made 1 2\n" + table(rows, sep, "\n# 5 6\n"),
    "many comments": lambda rows, sep: "# licence\n" * 3000 + table(rows, sep),
    "title": lambda rows, sep: "Friends of the reading club\n\n" + table(rows, sep),
    "title in a sheet": lambda rows, _: "Friends,,\n,,\n" + table(rows, ","),
    "sep line": lambda rows, _: "sep=;\n" + table(rows, ";"),
    "code fence": lambda rows, sep: "```csv\n" + table(rows, sep) + "```\n",
    "boxed": lambda rows, _: "".join(f"+---+---+\n| {table([row], ' | ', ' |')}\n" for row in rows),
    "psql": lambda rows, _: table(rows[:1], " | ") + "---+---\n" + table(rows[1:], " | ") + "(2 rows)\n",
    "mysql": lambda rows, _: table(rows, " | ", " |\n") + "+--+--+\n2 rows in set (0.00 sec)\n",
    "kept as text": lambda rows, _: table(rows[:1], ",") + table(rows[1:], ",", field='="{}"'),
    "in one cell, quoted": lambda rows, sep: "".join(f'"{table([row], sep, "")}"\n' for row in rows),
    "in one cell of two": lambda rows, sep: table(rows, sep, ",\n"),
    "BOM": lambda rows, sep: table(rows, sep).encode("utf-8-sig"),
    "UTF-16": lambda rows, _: table(rows, "\t", "\r\n").encode("utf-16"),
    "UTF-16 unmarked": lambda rows, sep: table(rows, sep).encode("utf-16-be"),
    "UTF-32": lambda rows, sep: table(rows, sep).encode("utf-32"),
    "code page in a comment": lambda rows, sep: ("# Amitiés\n" + table(rows, sep)).encode("cp1252"),
    "gzip": lambda rows, sep: gzip.compress(table(rows, sep).encode("utf-16")),
    "bzip2": lambda rows, sep: bz2.compress(table(rows, sep).encode()),
    "xz": lambda rows, sep: lzma.compress(table(rows, sep).encode()),
}


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("shape", SHAPES)
def test_every_way_of_saving_gives_the_same_edges(shape, saving):
    separator, header, rows, edges = SHAPES[shape]
    assert triples(SAVINGS[saving]([header, *rows] if header else rows, separator)) == edges


@pytest.mark.parametrize(
    "text",
    [
        ",0,1\n0,7,8\n",
        ",Person.id,Person.id.1\n0,7,8\n",
        "Person.id_1,Person.id\n8,7\n",
        '"V1" "V2"\n"1" 7 8\n',
        '"dst" "src"\n"1" 8 7\n',
    ],
)
def test_what_pandas_and_r_add_to_a_table_is_not_an_edge(text):
    assert triples(text) == [(7, 8, None)]


@pytest.mark.parametrize("separator", "; \t|")
def test_a_decimal_comma_is_not_the_separator(separator):
    assert triples(table([(1, 2, "1100000000,5")], separator)) == [(1, 2, 1100000000500)]


@pytest.mark.parametrize(
    "text",
    [
        "FROM,To,TIME\n1,2,1100000000\n",
        "Created At;Target;Source\n1100000000;2;1\n",
        "id,to_id,from_id,note,created_at\n9,2,1,x,1100000000\n",
        "id,user_id,friend_id,followed_at\n9,1,2,1100000000\n",
        "user_id,friend_id,source,ts\n1,2,web,1100000000\n",
        "userId,movieId,rating,timestamp\n1,2,4,1100000000\n",
        ",src,dst,time\n0,1,2,1100000000\n",
        "followee,follower,since\n2,1,1100000000\n",
        "creationDate|Person1Id|Person2Id\n1100000000|1|2\n",
        ":END_ID(User),:START_ID(User),date\n2,1,1100000000\n",
        "# Nodes: 2\n# ToNodeId\tFromNodeId\tTime\n2\t1\t1100000000\n",
        "Ends,,When\nfrom,to,time\n-,-,\n1,2,1100000000\n",
        "2024,report\nfrom,to,time\n1,2,1100000000\n",
        "Made,2024-01-01,by me\nRows,1,all\n\nuser,friend,time\n1,2,1100000000\n",
        "time,user,friend\n1100000000,1,2,\n",
        "用户,朋友,time\n1,2,1100000000\n".encode("gbk"),
        "tag,from,to,time\n#fun,1,2,1100000000\n",
        "src dst time,Remarks\n1 2 1100000000,checked\n",
        "1 2 1100000000\n",
        "# id user_id follower_id created_at\n9 2 1 1100000000\n",
        "1\x012\x011100000000\n",
        "% asym positive\n1 2 7 1100000000\n",
        "1\t2\t1100000000\tNULL",
    ],
)
def test_columns_are_found(text):
    assert triples(text) == [(1, 2, 1100000000000)]


@pytest.mark.parametrize("columns", ["-,to,from", "from=c, to=B", "from=3,to=2"])
def test_columns_can_be_named(columns):
    assert triples("a,b,c,d\n5,2,1,8\n", columns=columns) == [(1, 2, None)]


def test_ignored_columns_may_be_ragged():
    assert triples("0 1 {}\n0 2 {'weight': 3}\n", columns="from,to") == [(0, 1, None), (0, 2, None)]


def test_joined_files_repeat_their_header():
    part = "from,to\r\n1,2\r\n".encode("utf-8-sig")
    assert triples(part + part) == [(1, 2, None)] * 2


def test_a_matrix_size_is_not_an_edge():
    text = "%%MatrixMarket matrix coordinate real general\n5 5 1\n1 2 0.5\n"
    assert triples(text, columns="from,to") == [(1, 2, None)]


def test_a_header_alone_is_an_empty_graph():
    assert read("Person.id|Person.id|creationDate\n") == []


def test_ignored_columns_are_reported():
    assert reader_of("Source,Target,Weight\n1,2,0.5\n").describe()["ignored_columns"] == ["Weight"]


@pytest.mark.parametrize(
    ("text", "line", "advice", "options", "edges"),
    [
        ("#\n1 2 5\n", 2, "--columns ?,?,? ", {"columns": "from,to,rank"}, [(1, 2, None)]),
        ("1,2,5,1100000000\n", 1, "--columns", {"columns": "from,to,-,time"}, [(1, 2, 1100000000000)]),
        ("a,b,c\n1,2,3\n", 1, "--columns", {"columns": "-,from,to"}, [(2, 3, None)]),
        ("user_id,source_id\n1,2\n", 1, "--columns", {"columns": "from,to"}, [(1, 2, None)]),
        ("date|P.id|P.id\n2024-01-01|1|2\n", 1, "time,?,? ", {"columns": "-,to,from"}, [(2, 1, None)]),
        ("from,to,sent_at,read_at\n1,2,0,0\n", 1, "to,?,? ", {"columns": "from,to,time"}, [(1, 2, 0)]),
        ("from,to,Zeit\n1,2,1100000000\n", 1, "from,to,? ", {"columns": "from,to,-"}, [(1, 2, None)]),
        (
            "id1,atype,id2\n1,5,2\n1,6,3\n",
            3,
            "from,-,to",
            {"columns": "from,-,to"},
            [(1, 2, None), (1, 3, None)],
        ),
        ("2\n1 2\n", 1, "--skip 1", {"skip": 1}, [(1, 2, None)]),
        ("1:2\n", 1, "--separator", {"separator": ":"}, [(1, 2, None)]),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(text, line, advice, options, edges):
    refused = refusal(text)
    assert refused.line == line
    assert advice in refused.reason
    assert triples(text, **options) == edges


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("", 0, "empty"),
        ("alice,bob\nbob,carol\n", 1, "whole-number ids"),
        ('{"id":1}\n', 1, "--objects"),
        ("n/a,2\n3,4\n", 1, "not a number"),
        ("1;2\n3,4\n5,6\n", 1, "1 field where 2"),
        ("from,to\nalice,bob\n3,4\n", 2, "not a number"),
        ("from,to\n#N/A,2\n3,4\n", 2, "not a number"),
        ("1,2\n#####,2\n", 2, "not a number"),
        ("from\tto\nNULL\t2\n", 2, "missing"),
        ("1 2\n3 rows\n", 2, "not a number"),
        (",0,1\n5,6,7\n", 1, "third column"),
        ("P.id;P.id;date\n4,39805E+12;5;1,28878E+12\n", 2, "lost digits"),
        ("1 2\n3 4\n5\n", 3, "1 field where 2"),
        ("1,2\n3,4\n1,200,7\n", 3, "3 fields where 2"),
        ('from to\n"1" 5 6\n', 2, "3 fields where 2"),
        ('from,to,data\n1,2,"a\nb"\n1,3,"open\n1,4,x\n', 4, "never closed"),
        ('from,to,data\n1,2,"a"b\n', 2, "closing quote"),
        ("from to data\n1 2 a #tag\n", 2, "4 fields where 3"),
        ("1,2,\n" * 1500 + "1,3,1100000000\n", 1501, "--columns"),
        ("start,end,user_id,friend_id\n1100000000,1100000001,1,2\n", 1, "which is to"),
        ("1 2\n" * 2500 + "3 x\n", 2501, "not a number"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_damaged_row_is_never_skipped(text, line, cause):
    refused = refusal(text)
    assert refused.line == line
    assert cause in refused.reason


@pytest.mark.parametrize("columns", ["from", "from,to,to", "from,to,colour", "from,to,-,time", "from=x,to=2"])
def test_wrong_columns_are_refused(columns):
    assert "--columns" in refusal("1,2,3\n", columns=columns).reason
