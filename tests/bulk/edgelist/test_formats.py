"""Formats other than a plain table, and what a file says about itself."""

import time

import pytest

from tests.bulk.edgelist.reading import read, reader_of, refusal, triples

MOMENT = 1723211449000  # 2024-08-09 13:50:49 UTC
MATRIX = "%%MatrixMarket matrix coordinate {}\n% a remark\n5 5 2\n"


def warnings(text, symmetric=False, **options):
    reader = reader_of(text, **options)
    list(reader)
    return reader.findings.warnings(int(time.time() * 1000), symmetric)


@pytest.mark.parametrize("separator", [",", ";", "|", "\t", " ", "::"])
@pytest.mark.parametrize(
    "date",
    ["2024-08-09 13:50:49", "2024-08-09 15:50:49 +0200", "9 Aug 2024 13:50:49", "Aug 9 2024 1:50:49 PM"],
)
def test_a_date_with_spaces_is_one_column(separator, date):
    assert triples(separator.join(["7", "5", date]) + "\n") == [(7, 5, MOMENT)]
    assert triples(separator.join([date, "7", "5"]) + "\n") == [(7, 5, MOMENT)]


@pytest.mark.parametrize("separator", [";", "|", "\t", " "])
def test_a_comma_in_a_date_is_not_a_second_separator(separator):
    assert triples(separator.join(["7", "5", "August 9, 2024 13:50:49\n"])) == [(7, 5, MOMENT)]


@pytest.mark.parametrize("columns", [None, "from,to,data"])
@pytest.mark.parametrize("separator", [" ", ",", "\t", ";"])
@pytest.mark.parametrize(
    "data", ["{'weight': 4}", "{'a': 1, 'b': 2, 'c': {'d': '} x'}}", '{"weight": 4, "at": "9:30"}', "{}"]
)
def test_networkx_attributes_are_data(data, separator, columns):
    edges = read(f"0{separator}1{separator}{data}\n0{separator}2{separator}{data}\n", columns=columns)
    assert [(edge.to_id, edge.data) for edge in edges] == [(1, data.encode()), (2, data.encode())]


def test_two_fields_in_braces_stay_two():
    assert read("from,to,data,tags\n1,2,{a},{b}\n")[0].data == b"{a}"


@pytest.mark.parametrize(
    ("text", "edges"),
    [
        ("1::1193::5::978300760\n", [(1, 1193, 978300760000)]),
        ('{"from":1,"to":2}\n\n{"to":4,"from":"3"}', [(1, 2, None), (3, 4, None)]),
        ('{"from":1,"to":2}\n{"from":1,"to":3,"ts":1100000000.5}\n', [(1, 2, 0), (1, 3, 1100000000500)]),
        ('{"src":9223372036854775807,"dst":-1,"time":null}\n', [(2**63 - 1, -1, 0)]),
        ('{"from":{"$numberLong":"1"},"to":2,"date":{"$date":"2024-08-09T13:50:49Z"}}', [(1, 2, MOMENT)]),
        ('// made today\n{"from":1,"to":2}\n// the end\n', [(1, 2, None)]),
        ("[1, 2]\n[3, 4]\n", [(1, 2, None), (3, 4, None)]),
        ("[src],[dst]\n1,2\n", [(1, 2, None)]),
        (MATRIX.format("pattern general") + "1 2\n3 4\n", [(1, 2, None), (3, 4, None)]),
        (MATRIX.format("integer general") + "1 2 7\n3 4 1100000000\n", [(1, 2, None), (3, 4, None)]),
        (MATRIX.format("complex general")[1:] + "1 2 .5 1\n3 4 -1e3 0\n", [(1, 2, None), (3, 4, None)]),
        ('from,to,data\n1,2,"\nINSERT INTO a VALUES (1)"\n', [(1, 2, None)]),
    ],
    ids=lambda value: str(value)[:40],
)
def test_other_formats_need_no_flag(text, edges):
    assert triples(text) == edges


def test_json_values_keep_their_meaning():
    lines = [
        f'{{"from":1,"to":2,"hidden":true,"data":{data}}}\n'
        for data in ('" \\u00e9"', '"NULL"', "null", '{"a": 1}')
    ]
    edges = read("".join(lines))
    assert [edge.data for edge in edges] == [" é".encode(), b"NULL", None, b'{"a": 1}']
    assert edges[0].hidden is True


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("-- MySQL dump 10.13\n--\n", 1, "tao import --from-db"),
        ("SET NAMES utf8;\nINSERT INTO `follows` VALUES (1,10,20),(2,10,30);\n", 2, "SQL dump"),
        ("COPY public.follows (a, b) FROM stdin;\n1\t2\n\\.\n", 1, "SQL dump"),
        ("create table follows (\n a int,\n b int);\n", 1, "SQL dump"),
        ('<?xml version="1.0"?>\n<graphml>\n', 0, "GraphML"),
        ("digraph G {\n1 -> 2\n}\n", 0, "Graphviz"),
        ('Follows\n{"from":1,"to":2}\n', 1, "not JSON"),
        ('[{"from":1,"to":2}]', 1, "one JSON document"),
        ('{\n "from": 1,\n "to": 2\n}\n', 1, "one JSON document"),
        ("[\n[1,2],\n[3,4]\n]\n", 1, "one JSON document"),
        ('{"nodes":[],"links":[{"source":1,"target":2}]}', 1, "one JSON document"),
        ('{"from":1,"to":2}\n{"from":1,"to"\n', 2, "not one whole JSON object"),
        ('{"from":1,"to":2}\n{"from":1}\n', 2, "missing"),
        ('{"from":1,"to":2}\n' * 1000 + '{"from":1,"to":2,"time":1100000000}\n', 1001, "'time'"),
        ("%%MatrixMarket matrix array real general\n2 1\n1\n2\n", 1, "dense"),
        ("%%MatrixMarket matrix coordinate pattern general\n1 2\n", 2, "entries"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_what_cannot_be_read_is_named(text, line, cause):
    refused = refusal(text)
    assert (refused.line, cause in refused.reason) == (line, True), refused


@pytest.mark.parametrize(
    "text",
    [
        "# Undirected graph: amazon.txt\n1 2\n",
        "% sym unweighted\n1 2\n",
        "Source,Target,Type\n1,2,Undirected\n",
        MATRIX.format("pattern symmetric") + "2 1\n3 1\n",
        MATRIX.format("real skew-symmetric") + "2 1 1\n3 1 1\n",
    ],
)
def test_an_undirected_file_wants_a_symmetric_type(text):
    (warning,) = warnings(text)
    assert "undirected" in warning
    assert warnings(text, symmetric=True) == []


@pytest.mark.parametrize(
    ("text", "part"),
    [
        ("1 2 4000000000\n1 3 1100000000\n1 4 4000000001\n", "2 rows have a time in the future"),
        ("1,2,2999-01-01\n", "1 row has a time in the future"),
        ("from,to,time\n1,2,\n1,3,0000-00-00\n1,4,2024-01-01\n", "2 rows have no time"),
        ("from,to,deletedAt\n1,2,\n1,3,2024-01-01\n", "1 row has a value in 'deletedAt'"),
        ("from,to,is_deleted\n1,2,0\n" + "1,2,f\n" * 1000 + "1,3,t\n", "1 row has a value in 'is_deleted'"),
        ("follower_id,followable_id,followable_type\n1,2,User\n1,2,Post\n", "'followable_type' varies"),
        (MATRIX.format("pattern general") + "1 2\n", "declares 2 entries but has 1"),
    ],
    ids=lambda value: value[:30],
)
def test_warnings(text, part):
    (warning,) = warnings(text)
    assert part in warning


def test_times_a_few_hours_ahead_point_to_the_zone():
    (warning,) = warnings(f"1 2 {int(time.time()) + 7200}\n")
    assert "2.0 hours: check --timezone" in warning


@pytest.mark.parametrize(
    "text",
    [
        "# Directed graph\n1 2\n",
        "# undirected: false\n1 2\n",
        "% asym unweighted\n1 2\n",
        "from,to,deleted_at\n1,2,NULL\n1,3,0000-00-00 00:00:00\n",
    ],
)
def test_an_ordinary_file_has_no_warning(text):
    assert warnings(text) == []
