"""What the first lines of a file say that it is."""

import re
from collections.abc import Iterable
from itertools import takewhile

from tao.bulk.edgelist.errors import Refused, shown
from tao.bulk.edgelist.fields import is_comment, is_filler

_SQL = re.compile(
    r"\s*(-- (MySQL dump|MariaDB dump|PostgreSQL database dump|phpMyAdmin SQL Dump|Adminer )|/\*M?!\d{5}"
    r"|(INSERT( IGNORE)?|REPLACE) INTO \S+\s*(\(|VALUES\b)|CREATE TABLE (IF NOT EXISTS )?\S+\s*\("
    r"|DROP TABLE IF EXISTS |COPY \S+ .*FROM stdin;|PRAGMA foreign_keys=|BEGIN TRANSACTION;)",
    re.IGNORECASE,
)
_AS_AN_EDGE_LIST = "save the graph as an edge list, as networkx's write_edgelist does"
_OTHER_FORMATS = {
    r"<(\?xml|graphml|gexf)\b": f"XML, such as GraphML or GEXF: {_AS_AN_EDGE_LIST}",
    r"<(!doctype html|html)\b": "a web page: download the file that it shows",
    r"graph\s*\[": f"GML: {_AS_AN_EDGE_LIST}",
    r"(strict\s+)?(di)?graph\b[^,;]*\{": f"a Graphviz drawing: {_AS_AN_EDGE_LIST}",
    r"version https://git-lfs": "a Git LFS pointer: fetch the file with `git lfs pull`",
}
_MATRIX = re.compile(r"%+\s*MatrixMarket\b", re.IGNORECASE)
# KONECT's first line is such as `% sym unweighted`.
_UNDIRECTED = re.compile(
    r"(?<!not )\bundirected\b(?!\W{1,4}(false|no)\b)|\bdirected\W{1,4}(false|no)\b|^%\s*sym\b"
    r"|^%+\s*MatrixMarket.*\b(symmetric|hermitian)\b",
    re.IGNORECASE,
)
_KONECT = re.compile(r"%\s*(a?sym|bip)\s+[a-z]+\s*")


def refuse_other_formats(lines: list[str], first_line: int) -> None:
    # Only above the first row, since data may quote SQL.
    above = takewhile(lambda line: not re.match(r'\s*["{\[]?"?-?\d|\s*\{"', line), lines)
    for number, line in enumerate(above, first_line):
        if _SQL.match(line):
            raise Refused(
                "this is a SQL dump, not an edge list: load it into a database, "
                "and read the table from there with `tao import --from-db`",
                number,
            )
    first = next((line.strip() for line in lines if line.strip()), "")
    for pattern, what in _OTHER_FORMATS.items():
        if re.match(pattern, first[:200], re.IGNORECASE):
            raise Refused(f"this is {what}")


def says_undirected(above_the_rows: Iterable[str]) -> bool:
    return any(_UNDIRECTED.search(line[:1000]) for line in above_the_rows)


def is_konect(lines: list[str]) -> bool:
    """KONECT's columns are from, to, weight and time."""
    return bool(lines and _KONECT.fullmatch(lines[0]))


def take_matrix_size(lines: list[str], first_line: int) -> int | None:
    """How many entries a Matrix Market file declares. Blanks that line, which looks like an edge."""
    if not lines or not _MATRIX.match(lines[0]):
        return None
    if "array" in lines[0].lower().split():
        raise Refused("this Matrix Market file is a dense array: save it in coordinate format", first_line)
    for index, line in enumerate(lines):
        if not is_comment(line) and not is_filler(line):
            size = re.fullmatch(r"\s*\d+\s+\d+\s+(\d{1,18})\s*", line)
            if size is None:
                raise Refused(
                    f"{shown(line)} should be the matrix's numbers of rows, columns and entries",
                    first_line + index,
                )
            lines[index] = "\n"
            return int(size[1])
    return None
