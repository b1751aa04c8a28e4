"""Rewrites the MySQL that tao sends as SQLite. A statement that is not understood fails the run."""

import re
from functools import lru_cache

_JSON_COLUMN = re.compile(r"(\w+) BIGINT PATH ('[^']*')")


def _json_table(match):
    columns = ",".join(f"json_extract(value,{path}) {name}" for name, path in _JSON_COLUMN.findall(match[2]))
    return f"(SELECT key+1 n,{columns} FROM json_each({match[1]}))"


_RULES = [
    (r"TIMESTAMPDIFF\(MICROSECOND, '1970-01-01', UTC_TIMESTAMP\(6\)\)", "now_us()"),
    (r" DIV ", " / "),
    (r"@@(\w+)", r"variable('\1')"),
    (r"AS page STRAIGHT_JOIN", "AS page CROSS JOIN"),
    (r"STRAIGHT_JOIN | FORCE INDEX \(\w+\)| LOCK IN SHARE MODE", ""),
    (
        r"LATERAL \(SELECT .*? (FROM tao_edge h .*?)\) e ON TRUE",
        r"tao_edge e ON (e.slot,e.assoc_type,e.from_id)=(l.slot,l.assoc_type,l.from_id)"
        r" AND e.to_id IN (SELECT h.to_id \1)",
    ),
    (r"JSON_TABLE\((\?|'[^']*'),'\$\[\*\]' COLUMNS\((.*?)\)\)", _json_table),
    (r"\(UUID_SHORT\(\) >> 24\)", "variable('start')"),
    (r"AS SIGNED", "AS INTEGER"),
    (r"\bIF\(", "iif("),
    (r"\bgreatest\(", "max("),
    (r"\s*AS new ON DUPLICATE KEY UPDATE", " ON CONFLICT DO UPDATE SET"),
    (r"\bnew\.", "excluded."),
    (r"(^|UNION ALL )\(SELECT", r"\1SELECT * FROM (SELECT"),
    (r"^SET @tao=~0\+", "SELECT overflow_if"),
    (r"^DESCRIBE `\w+`\.`(\w+)`", r"PRAGMA table_info(\1)"),
]
_COMPILED = [(re.compile(pattern), replacement) for pattern, replacement in _RULES]
_LOCKING = re.compile(r"\s+FOR UPDATE( OF [\w,]+)?( NOWAIT)?$")
_FROM = re.compile(r"\sFROM (\w+|\()")


@lru_cache(maxsize=1024)
def to_sqlite(statement):
    """The statement; and for a locking read, (the table, a query for its keys, whether it waits)."""
    for pattern, replacement in _COMPILED:
        statement = pattern.sub(replacement, statement)
    if (locking := _LOCKING.search(statement)) is None:
        return statement, None
    statement = statement[: locking.start()]
    source = _FROM.search(statement)
    # Of a join, only the fences are locked. Every writer locks those first.
    table, key = ("tao_fence", "f.slot") if source[1] == "(" else (source[1], "{key}")
    return statement, (table, f"SELECT {key}{statement[source.start() :]}", not locking[2])
