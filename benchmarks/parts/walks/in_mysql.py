"""The walks as joins, on the look-aside's tables, where every list is in an index that covers it."""

from collections.abc import Callable, Iterable
from time import monotonic
from typing import Any

from msgspec import msgpack

from benchmarks.figures import Round
from benchmarks.measuring.meters import WrongReply, cpu_seconds
from benchmarks.parts.walks.graph import (
    COMMENTS,
    FRIENDS,
    LIKED_BY,
    PAGE_COMMENTS,
    POSTED,
    SUGGESTIONS,
    TIMELINE_ROWS,
    WRITTEN_BY,
    SocialGraph,
)
from benchmarks.systems.lookaside import SCHEMA, connect_to

TIMELINE = f"""
SELECT STRAIGHT_JOIN p.time, p.to_id, p.from_id FROM link f
JOIN link p FORCE INDEX (by_time) ON p.type = {POSTED} AND p.from_id = f.to_id
WHERE f.type = {FRIENDS} AND f.from_id = %(id)s ORDER BY p.time DESC LIMIT {TIMELINE_ROWS}"""
# It drops the reader's friends after counting, so that it looks each person up once.
MAY_KNOW = f"""
SELECT id, paths FROM (
  SELECT STRAIGHT_JOIN g.to_id id, COUNT(*) paths FROM link f
  JOIN link g FORCE INDEX (by_time) ON g.type = {FRIENDS} AND g.from_id = f.to_id
  WHERE f.type = {FRIENDS} AND f.from_id = %(id)s GROUP BY g.to_id) counted
WHERE id <> %(id)s AND id NOT IN (SELECT to_id FROM link WHERE type = {FRIENDS} AND from_id = %(id)s)
ORDER BY paths DESC, id LIMIT {SUGGESTIONS}"""
PAGE = f"""
SELECT NULL time, o.data, l.n, c.n, NULL FROM object o
JOIN link_count l ON l.type = {LIKED_BY} AND l.from_id = o.id
JOIN link_count c ON c.type = {COMMENTS} AND c.from_id = o.id WHERE o.id = %(id)s
UNION ALL (
  SELECT STRAIGHT_JOIN c.time, o.data, l.n, NULL, a.data FROM link c FORCE INDEX (by_time)
  JOIN object o ON o.id = c.to_id
  JOIN link_count l ON l.type = {LIKED_BY} AND l.from_id = c.to_id
  JOIN link w ON w.type = {WRITTEN_BY} AND w.from_id = c.to_id
  JOIN object a ON a.id = w.to_id
  WHERE c.type = {COMMENTS} AND c.from_id = %(id)s ORDER BY c.time DESC LIMIT {PAGE_COMMENTS})"""


def as_page(rows: list[tuple]) -> tuple:
    [post] = [row for row in rows if row[0] is None]
    comments = sorted((row for row in rows if row is not post), reverse=True)
    shown = [(msgpack.decode(row[1]), row[2], msgpack.decode(row[4])) for row in comments]
    return msgpack.decode(post[1]), post[2], post[3], shown


class Joins:
    def __init__(self, url: str, server_pid: int) -> None:
        self._connection = connect_to(url)
        self._connection.autocommit(True)
        self._sql = self._connection.cursor()
        self._pid = server_pid

    def close(self) -> None:
        self._connection.close()

    def load(self, graph: SocialGraph, types: Iterable[int]) -> None:
        for statement in SCHEMA:
            self._sql.execute(statement)
        for assoc_type in types:
            edges = [(*edge, b"") for edge in sorted(graph.edges(assoc_type))]
            counts = [(assoc_type, from_id, len(each)) for from_id, each in graph.lists(assoc_type).items()]
            self._sql.executemany("INSERT INTO link VALUES (%s, %s, %s, %s, %s)", edges)
            self._sql.executemany("INSERT INTO link_count VALUES (%s, %s, %s)", counts)
        objects = [(id_, 1, msgpack.encode(fields)) for id_, fields in graph.objects.items()]
        self._sql.executemany("INSERT INTO object VALUES (%s, %s, %s)", objects)
        self._sql.execute("ANALYZE TABLE link, link_count, object")

    def run_round(
        self, query: str, read: Callable[[list], Any], answers: dict[int, Any], seconds: float
    ) -> Round:
        """`read` makes a walk's answer of the rows."""
        before_s, ends, count = cpu_seconds([self._pid]), monotonic() + seconds, 0
        while not count or monotonic() < ends:
            start = list(answers)[count % len(answers)]
            self._sql.execute(query, {"id": start})
            if read(list(self._sql.fetchall())) != answers[start]:
                raise WrongReply(f"MySQL gave a wrong answer for {start}")
            count += 1
        return {"us": 1e6 * (cpu_seconds([self._pid]) - before_s) / count}
