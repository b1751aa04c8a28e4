"""The baseline: Redis in front of MySQL, kept in step by the application, with tao.Client's method names.

A hit is one round trip. Empty lists and absent objects are cached. Writes update the cache in place, so
they cause no misses. It takes no care over races between clients, which would only slow it.

It uses redis-py with hiredis, PyMySQL, and an index for each query. Its ids are eight bytes, like tao's. It
has no ranks or versions.
"""

import struct
import time
from collections import Counter
from collections.abc import Iterable
from typing import Any

import pymysql
from msgspec import msgpack
from sqlalchemy import make_url

from benchmarks.systems.servers import ASSOC_TYPE, INVERSE_TYPE, NEWEST_MS, RedisServer

MAX_CACHED = 1000  # Of a list's newest edges: as many as tao keeps.
SCHEMA = (
    "CREATE TABLE link (type INT, from_id BIGINT, to_id BIGINT, time BIGINT NOT NULL, data BLOB NOT NULL,"
    " PRIMARY KEY (type, from_id, to_id), KEY by_time (type, from_id, time))",
    "CREATE TABLE link_count (type INT, from_id BIGINT, n BIGINT NOT NULL, PRIMARY KEY (type, from_id))",
    "CREATE TABLE object (id BIGINT PRIMARY KEY, type INT NOT NULL, data BLOB NOT NULL)",
)

# One of these ends each cached list, since Redis keeps no empty set: it is whole, or it is only the newest.
_WHOLE, _PART = b"whole", b"part"
_WARMED_AT_ONCE = 400  # More would swell the buffers of Redis, which count as its memory.
_ID = struct.Struct(">q")
_BETWEEN = """
if redis.call('exists', KEYS[1]) == 0 then return false end
return redis.call('zrevrangebyscore', KEYS[1], ARGV[1], ARGV[2], 'limit', 0, ARGV[3])"""
# Keys: the list, its count, the edge. Arguments: the member, its time or '' to remove it, the count's change.
_UPDATE = """
if ARGV[2] == '' then redis.call('zrem', KEYS[1], ARGV[1])
elseif redis.call('exists', KEYS[1]) == 1 then redis.call('zadd', KEYS[1], ARGV[2], ARGV[1]) end
if redis.call('exists', KEYS[2]) == 1 then redis.call('incrby', KEYS[2], ARGV[3]) end
redis.call('del', KEYS[3])"""


def list_key(assoc_type: int, from_id: int) -> bytes:
    return b"%d:%d" % (assoc_type, from_id)


def member(to_id: int) -> bytes:
    """Eight bytes, as in Thrift. Decimal ids would make Redis's replies longer."""
    return _ID.pack(to_id)


def connect_to(url: str) -> pymysql.Connection:
    parts = make_url(url)
    return pymysql.connect(
        host=parts.host, port=parts.port, user=parts.username, database=parts.database, ssl_disabled=True
    )


class Tables:
    """MySQL alone: one transaction for each write."""

    def __init__(self, url: str) -> None:
        self._mysql = connect_to(url)
        self._sql = self._mysql.cursor()
        self._sql.execute("SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED")
        self._last_ms = 0

    def close(self) -> None:
        self._mysql.close()

    def create(self, lists: dict[int, list[int]], objects: dict[int, dict]) -> None:
        for statement in SCHEMA:
            self._sql.execute(statement)
        links = [
            (ASSOC_TYPE, from_id, to_id, NEWEST_MS - age, b"")
            for from_id, to_ids in lists.items()
            for age, to_id in enumerate(to_ids)
        ]
        self._sql.executemany("INSERT INTO link VALUES (%s, %s, %s, %s, %s)", links)
        counts = [(ASSOC_TYPE, from_id, len(to_ids)) for from_id, to_ids in lists.items() if to_ids]
        self._sql.executemany("INSERT INTO link_count VALUES (%s, %s, %s)", counts)
        rows = [(id_, 1, msgpack.encode(fields)) for id_, fields in objects.items()]
        self._sql.executemany("INSERT INTO object VALUES (%s, %s, %s)", rows)
        self._mysql.commit()

    def add_assoc(self, assoc_type: int, from_id: int, to_id: int) -> bool:
        self._last_ms = max(time.time_ns() // 10**6, self._last_ms + 1)
        changed = self._sql.execute(
            "INSERT INTO link VALUES (%s, %s, %s, %s, '')"
            " ON DUPLICATE KEY UPDATE time = VALUES(time), data = ''",
            (assoc_type, from_id, to_id, self._last_ms),
        )
        self._finish(assoc_type, from_id, to_id, self._last_ms, int(changed == 1))
        return True

    def delete_assoc(self, assoc_type: int, from_id: int, to_id: int) -> bool:
        edge = (assoc_type, from_id, to_id)
        removed = self._sql.execute("DELETE FROM link WHERE type = %s AND from_id = %s AND to_id = %s", edge)
        self._finish(*edge, "", -removed)
        return bool(removed)

    def _finish(self, assoc_type: int, from_id: int, to_id: int, time_ms: int | str, added: int) -> None:
        if added:
            self._sql.execute(
                "INSERT INTO link_count VALUES (%s, %s, %s) ON DUPLICATE KEY UPDATE n = n + VALUES(n)",
                (assoc_type, from_id, added),
            )
        self._mysql.commit()


class PairedTables(Tables):
    """One transaction writes both directions of a new edge, with one statement for each table."""

    def add_assoc(self, assoc_type: int, from_id: int, to_id: int) -> bool:
        now_ms = time.time_ns() // 10**6
        changed = self._sql.execute(
            "INSERT INTO link VALUES (%s, %s, %s, %s, ''), (%s, %s, %s, %s, '')"
            " ON DUPLICATE KEY UPDATE time = VALUES(time), data = ''",
            (assoc_type, from_id, to_id, now_ms, INVERSE_TYPE, to_id, from_id, now_ms),
        )
        if changed == 2:
            self._sql.execute(
                "INSERT INTO link_count VALUES (%s, %s, 1), (%s, %s, 1) ON DUPLICATE KEY UPDATE n = n + 1",
                (assoc_type, from_id, INVERSE_TYPE, to_id),
            )
        self._mysql.commit()
        return True


class Uncached(Tables):
    """A read is one autocommitted SELECT."""

    def __init__(self, url: str) -> None:
        super().__init__(url)
        self._mysql.autocommit(True)

    def list_assoc(self, assoc_type: int, from_id: int, offset: int, limit: int) -> list[int]:
        select = "SELECT to_id FROM link WHERE type = %s AND from_id = %s ORDER BY time DESC LIMIT %s, %s"
        self._sql.execute(select, (assoc_type, from_id, offset, limit))
        return [to_id for (to_id,) in self._sql.fetchall()]


class LookAside(Tables):
    def __init__(self, url: str, redis: RedisServer) -> None:
        super().__init__(url)
        self.tally: Counter[str] = Counter()
        self._reader = Tables(url)  # Autocommitted, so that a miss is one round trip.
        self._reader._mysql.autocommit(True)
        self._redis = redis.connect()
        self._between, self._update = map(self._redis.register_script, (_BETWEEN, _UPDATE))

    def close(self) -> None:
        self._redis.close()
        self._reader.close()
        super().close()

    def warm(self, ids: Iterable[int]) -> None:
        """Caches these ids' lists, counts and objects, as their misses would."""
        newest: dict[int, list[tuple[int, int]]] = {id_: [] for id_ in ids}
        for from_id, *edge in self._miss("SELECT from_id, to_id, time FROM link ORDER BY time DESC"):
            newest[from_id].append(edge)
        objects = dict(self._miss("SELECT id, data FROM object"))
        with self._redis.pipeline(transaction=False) as pipeline:
            for id_, edges in newest.items():
                key = list_key(ASSOC_TYPE, id_)
                pipeline.zadd(key, _scores(edges[:MAX_CACHED]))
                pipeline.mset({b"n" + key: len(edges), b"o:%d" % id_: objects.get(id_, b"")})
                if len(pipeline) >= _WARMED_AT_ONCE:
                    pipeline.execute()
            pipeline.execute()

    def list_assoc(self, assoc_type: int, from_id: int, offset: int, limit: int) -> list[int]:
        members = self._redis.zrevrange(list_key(assoc_type, from_id), 0, offset + limit - 1)
        if not members or members[-1] == _PART:
            return [to_id for to_id, _ in self._fill(assoc_type, from_id)[offset : offset + limit]]
        return _ids(members[offset : -1 if members[-1] == _WHOLE else None])

    def get_assoc_time_range(
        self, assoc_type: int, from_id: int, high: int, low: int, limit: int
    ) -> list[int]:
        """The workloads ask only about times that are within the cached part."""
        members = self._between([list_key(assoc_type, from_id)], [high, low, limit])
        if members is None:
            return [to_id for to_id, at in self._fill(assoc_type, from_id) if low <= at <= high][:limit]
        return _ids(members)

    def is_assoc(self, assoc_type: int, from_id: int, to_id: int) -> bool:
        key = list_key(assoc_type, from_id)
        found, whole, part = self._redis.zmscore(key, [member(to_id), _WHOLE, _PART])
        if found is not None or whole is not None:
            return found is not None
        if part is None and len(edges := self._fill(assoc_type, from_id)) < MAX_CACHED:
            return any(to_id == each for each, _ in edges)
        select = "SELECT 1 FROM link WHERE type = %s AND from_id = %s AND to_id = %s"
        return bool(self._value(key + member(to_id), b"", select, assoc_type, from_id, to_id))

    def get_assoc_count(self, assoc_type: int, from_id: int) -> int:
        select = "SELECT n FROM link_count WHERE type = %s AND from_id = %s"
        return int(self._value(b"n" + list_key(assoc_type, from_id), 0, select, assoc_type, from_id))

    def get_fields(self, id_: int) -> dict | None:
        packed = self._value(b"o:%d" % id_, b"", "SELECT data FROM object WHERE id = %s", id_)
        return msgpack.decode(packed) if packed else None

    def put_fields(self, id_: int, fields: dict) -> bool:
        packed = msgpack.encode(fields)
        upsert = "INSERT INTO object VALUES (%s, 1, %s) ON DUPLICATE KEY UPDATE data = VALUES(data)"
        self._reader._sql.execute(upsert, (id_, packed))
        return self._redis.set(b"o:%d" % id_, packed)

    def delete_object(self, id_: int) -> bool:
        removed = self._reader._sql.execute("DELETE FROM object WHERE id = %s", (id_,))
        self._redis.set(b"o:%d" % id_, b"")
        return bool(removed)

    def _finish(self, assoc_type: int, from_id: int, to_id: int, time_ms: int | str, added: int) -> None:
        super()._finish(assoc_type, from_id, to_id, time_ms, added)
        key = list_key(assoc_type, from_id)
        self._update([key, b"n" + key, key + member(to_id)], [member(to_id), time_ms, added])

    def _value(self, key: bytes, absent: object, select: str, *arguments: int) -> Any:
        value = self._redis.get(key)
        if value is None:
            rows = self._miss(select, *arguments)
            self._redis.set(key, value := rows[0][0] if rows else absent)
        return value

    def _fill(self, assoc_type: int, from_id: int) -> Any:
        select = "SELECT to_id, time FROM link WHERE type = %s AND from_id = %s ORDER BY time DESC LIMIT %s"
        edges = self._miss(select, assoc_type, from_id, MAX_CACHED)
        self._redis.zadd(list_key(assoc_type, from_id), _scores(edges))
        return edges

    def _miss(self, select: str, *arguments: int) -> Any:
        self.tally["misses"] += 1
        self._reader._sql.execute(select, arguments)
        return self._reader._sql.fetchall()


def _scores(edges: Any) -> dict[bytes, int]:
    return {member(to_id): at for to_id, at in edges} | {_WHOLE if len(edges) < MAX_CACHED else _PART: -1}


def _ids(members: list[bytes]) -> list[int]:
    return list(struct.unpack(f">{len(members)}q", b"".join(members))) if members else []
