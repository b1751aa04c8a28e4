"""`tao query` and `tao path`."""

from random import Random

import pytest

from tao import InvalidArgument, walk
from tao.cli.data.expressions import parse_walk
from tests.model.walks import random_walk
from tests.support.commands import Commands
from tests.walks.graphs import store


@pytest.fixture
def tao(server):
    return Commands("--server", server.address)


def test_any_walk_reads_back_from_its_repr():
    rng = Random(1)
    for _ in range(200):
        described = random_walk(rng, [1, -2, 3], [-5, 0, 2**63 - 1], [-1, 7]).built_on(walk(1, -2))
        assert parse_walk(repr(described), int) == described


def test_a_comment_ends_with_its_line():
    text = "  walk(1)  # Me.\n  .out(2) \\\n  .newest(3)  # A page."
    assert parse_walk(text, int) == walk(1).out(2).newest(3)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("", "not a walk"),
        ("walk(1).out(", "not a walk"),
        ("walk(1\0)", "not a walk"),
        ("walk(1)" + ".without(1)" * 5000, "not a walk"),
        ("print(1)", "starts with walk"),
        ("walk", "not a walk"),
        ("walk(1).__class__()", "no step __class__"),
        ("walk(1).as_query()", "no step as_query"),
        ("walk(print(1))", r"whole number for ids, not print\(1\)"),
        ("walk(1 + 1)", "whole number"),
        ("walk(*[1])", "whole number"),
        ("walk(True)", "whole number"),
        ("walk(-True)", "whole number"),
        ("walk(1).out(1, limit=1, limit=2)", "given twice"),
        ("walk(me)", "whole number for ids, not me"),
        ("walk(1).out()", "missing a required argument"),
        ("walk(1).out(1, **{})", "unexpected keyword"),
        ("walk(1).out(1).newest(None)", "number of rows"),
        ("walk(1).with_rows(a, each())", "name in quotes"),
        ("walk(1).with_rows('a', 5)", "5 is not a walk"),
    ],
    ids=lambda text: text[:30],
)
def test_what_is_no_walk_is_refused_and_never_run(text, reason, capsys):
    with pytest.raises(InvalidArgument, match=reason):
        parse_walk(text, int)
    assert capsys.readouterr().out == ""


def test_rows_pages_and_costs(tao, graph, assoc_type):
    store(
        graph, [(assoc_type, -1, 5, 1000), (assoc_type, -1, assoc_type, 2000), (assoc_type, assoc_type, 5, 0)]
    )
    graph.put_object(assoc_type, 1, {"text": "a\x1b[2J\n", "blob": b"\xff"})
    text = f"walk(-1).out({assoc_type}).newest(1).with_object().with_count({assoc_type})"
    text += f".with_rows('next', each().out({assoc_type}).most_paths(1))"
    first = tao.run("query", text)
    assert first.out.splitlines() == [
        f"{assoc_type}\t1970-01-01T00:00:02.000Z\tvia -1\tcount({assoc_type}) 1"
        '\t{"text": "a\\u001b[2J\\n", "blob": {"base64": "/w=="}}',
        "  next:",
        f"    5\t1970-01-01T00:00:00.000Z\tvia {assoc_type}\tpaths 1",
    ]
    second = tao.json("query --explain --cursor", first.err.split()[-1], text)
    assert [row["id"] for row in second["items"]] == [5] and second["cursor"]
    assert [cost["step"] for cost in second["costs"]] == ["hop 1", "hop 1 of 'next'", "rows"]
    assert tao.error("query walk(1).out(nobody).newest(1)").startswith("no type is named 'nobody'")
    assert "newest(n) or most_paths(n)" in tao.error("query walk(1).out(1)")


def test_paths(tao, graph, assoc_type):
    store(graph, [(assoc_type, -1, 2, 0), (assoc_type, 2, -3, 0)])
    assert tao(f"path {assoc_type} -1 -3") == "-1\n2\n-3"
    assert tao.json(f"path {assoc_type} -1 -3 --explain")["path"] == [-1, 2, -3]
    assert "hop 2" in tao(f"path {assoc_type} -1 -3 --explain")
    assert tao.error(f"path {assoc_type} -1 -3 --max-hops 1") == "there is no path of up to 1 hops"
