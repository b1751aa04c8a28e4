"""Calls in the proportions of TAOBench's mixes, and the two clients that make them.

Each caller has its own keys, so that its answers do not depend on how the callers interleave.
"""

import random
from collections.abc import Iterator
from itertools import accumulate

import tao
from benchmarks.measuring.workers import Script
from benchmarks.systems.lookaside import Tables
from benchmarks.systems.servers import ASSOC_TYPE, NEWEST_MS, connect
from benchmarks.systems.workloads import CLIENTS, ZIPF
from tao import EdgeAction, EdgeWrite, ObjectAction, ObjectWrite
from tests.support import NodeProcess

# Percentages of all calls.
MIXES = {
    "O": {"read": 96.97, "write": 0.22, "read_all": 2.80, "write_all": 0.01},
    "A": {"read": 70.08, "write": 23.36, "read_all": 6.15, "write_all": 0.41},
}
VALUE_BYTES = 150
_READ_SIZES, _WRITE_SIZES = (2, 36), (2, 8)  # Their means are 19 and 5.
_DELETE_SHARE = 0.05  # Of the writes to keys that exist. A write to any other inserts it.
_EDGES_IN_A_LIST = 4
_OBJECT_TYPE = 1

Key = tuple[int] | tuple[int, int]  # An object's id, or an edge's two ids.
Change = tuple[str, Key, bytes | None]  # "insert", "update" or "delete", and the new value.


class Keys:
    """What each side should hold, kept up to date as scripts are made. Half are objects, and half edges."""

    def __init__(self, pairs: int) -> None:
        self._random = random.Random(0)
        self._shares = [list(self._new_keys(pairs // CLIENTS)) for _ in range(CLIENTS)]
        # An object and an edge share each rank, so that each kind gets half of the calls.
        self._weights = list(accumulate((1 + n // 2) ** -ZIPF for n in range(len(self._shares[0]))))
        self.values: dict[Key, bytes | None] = {key: self._value() for share in self._shares for key in share}

    def scripts(self, mix: dict[str, float], calls: int) -> list[Script]:
        """Every side must play each set of scripts, in the order in which the sets were made."""
        return [
            [
                self._step(method, share)
                for method in self._random.choices(list(mix), list(mix.values()), k=calls // CLIENTS)
            ]
            for share in self._shares
        ]

    def _step(self, method: str, share: list[Key]) -> tuple[str, tuple, object]:
        match method:
            case "read":
                [key] = self._some(share, 1)
                return method, (key,), self.values[key]
            case "write":
                return method, self._change(*self._some(share, 1)), True
            case "read_all":
                keys = self._some(share, self._random.randint(*_READ_SIZES))
                return method, (keys,), [self.values[key] for key in keys]
            case "write_all":
                keys = self._some(share, self._random.randint(*_WRITE_SIZES))
                return method, (list(map(self._change, keys)),), True
        raise ValueError(method)

    def _change(self, key: Key) -> Change:
        if self.values[key] is None:
            action = "insert"
        else:
            action = "delete" if self._random.random() < _DELETE_SHARE else "update"
        self.values[key] = None if action == "delete" else self._value()
        return action, key, self.values[key]

    def _some(self, share: list[Key], size: int) -> list[Key]:
        keys: dict[Key, None] = {}
        while len(keys) < size:
            keys[self._random.choices(share, cum_weights=self._weights)[0]] = None
        return list(keys)

    def _new_keys(self, pairs: int) -> Iterator[Key]:
        ids = [self._random.getrandbits(62) for _ in range(pairs)]
        for number, id_ in enumerate(ids):
            yield (id_,)
            yield ids[number % (pairs // _EDGES_IN_A_LIST)], self._random.getrandbits(62)

    def _value(self) -> bytes:
        return self._random.randbytes(VALUE_BYTES // 2).hex().encode()


def tao_write(action: str, key: Key, value: bytes | None) -> EdgeWrite | ObjectWrite:
    if len(key) == 2:
        actions = {"insert": EdgeAction.PUT, "update": EdgeAction.SET_DATA, "delete": EdgeAction.REMOVE}
        return EdgeWrite(actions[action], ASSOC_TYPE, *key, value)
    if value is None:
        return ObjectWrite(ObjectAction.REMOVE, *key)
    if action == "insert":
        return ObjectWrite(ObjectAction.ADD, *key, _OBJECT_TYPE, tao.to_values({"value": value}))
    return ObjectWrite(ObjectAction.REPLACE, *key, fields=tao.to_values({"value": value}))


class TaoKeys:
    def __init__(self, node: NodeProcess) -> None:
        self._client = connect(node)
        self.close = self._client.close

    def read(self, key: Key) -> bytes | None:
        if len(key) == 2:
            return self._client.get_assoc_data(ASSOC_TYPE, *key) or None
        found = self._client.get_object(*key)
        return found and found.fields["value"]

    def write(self, *change: object) -> bool:
        return self.write_all([change], atomic=False)

    def read_all(self, keys: list[Key]) -> list[bytes | None]:
        queries = [
            tao.LookupQuery(ASSOC_TYPE, key[0], [key[1]]) if len(key) == 2 else tao.ObjectQuery(*key)
            for key in keys
        ]
        return [
            each.edges[0].data if each.edges else each.graph_object and each.graph_object.fields["value"].blob
            for each in self._client.read_batch(queries, atomic=True).results
        ]

    def write_all(self, changes: list[Change], atomic: bool = True) -> bool:
        writes = [tao_write(*change) for change in changes]
        edges, objects = (
            [each for each in writes if isinstance(each, kind)] for kind in (EdgeWrite, ObjectWrite)
        )
        reply = self._client.write_batch(edges, objects, atomic=atomic)
        return all(result.applied for result in reply.edges + reply.objects)


_EDGE = f"type = {ASSOC_TYPE} AND from_id = %s AND to_id = %s"
# By the action and the key's length. A value comes before the key.
_SQL = {
    ("read", 1): "SELECT data FROM object WHERE id = %s",
    ("read", 2): f"SELECT data FROM link WHERE {_EDGE}",
    ("insert", 1): f"INSERT INTO object (data, id, type) VALUES (%s, %s, {_OBJECT_TYPE})",
    (
        "insert",
        2,
    ): f"INSERT INTO link (data, from_id, to_id, type, time) VALUES (%s, %s, %s, {ASSOC_TYPE}, {NEWEST_MS})",
    ("update", 1): "UPDATE object SET data = %s WHERE id = %s",
    ("update", 2): f"UPDATE link SET data = %s WHERE {_EDGE}",
    ("delete", 1): "DELETE FROM object WHERE id = %s",
    ("delete", 2): f"DELETE FROM link WHERE {_EDGE}",
}


class MySQLKeys(Tables):
    """A lone call is one autocommitted statement, by primary key. No counts are kept, since none are read."""

    def __init__(self, url: str) -> None:
        super().__init__(url)
        self._sql.execute("SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ")  # For one snapshot.
        self._mysql.autocommit(True)

    def read(self, key: Key) -> bytes | None:
        self._sql.execute(_SQL["read", len(key)], key)
        row = self._sql.fetchone()
        return row and row[0]

    def write(self, action: str, key: Key, value: bytes | None) -> bool:
        return self._sql.execute(_SQL[action, len(key)], key if value is None else (value, *key)) == 1

    def read_all(self, keys: list[Key]) -> list[bytes | None]:
        self._sql.execute("START TRANSACTION READ ONLY")
        values = list(map(self.read, keys))
        self._mysql.commit()
        return values

    def write_all(self, changes: list[Change]) -> bool:
        self._mysql.begin()
        applied = [self.write(*change) for change in changes]
        self._mysql.commit()
        return all(applied)
