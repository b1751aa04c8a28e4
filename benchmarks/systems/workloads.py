"""A social graph, and scripts of calls on it whose right answers are worked out beforehand.

Each client has its own share of the ids, so that its answers do not depend on how the clients interleave.
"""

import random
from itertools import accumulate, islice, takewhile

from benchmarks.measuring.workers import Script
from benchmarks.systems.servers import ASSOC_TYPE, NEWEST_MS

CLIENTS = 8
PAGE = 50
ZIPF = 0.8
READS = frozenset({"list_assoc", "get_fields", "is_assoc", "get_assoc_count", "get_assoc_time_range"})

# Percentages of all calls.
TAO_MIX = {
    "list_assoc": 40.9 * 0.998,
    "get_fields": 28.9 * 0.998,
    "is_assoc": 15.7 * 0.998,
    "get_assoc_count": 11.7 * 0.998,
    "get_assoc_time_range": 2.8 * 0.998,
    "add_assoc": 0.105,
    "delete_assoc": 0.017,
    "put_fields": 0.074,
    "delete_object": 0.004,
}
WRITE_HEAVY_MIX = {
    "list_assoc": 50.7,
    "get_fields": 12.9,
    "is_assoc": 0.5,
    "get_assoc_count": 4.9,
    "add_assoc": 9.0,
    "update_assoc": 8.0,
    "delete_assoc": 3.0,
    "put_fields": 10.0,
    "delete_object": 1.0,
}

_FOUND_SHARE = 0.2  # Of membership questions, where the list has an edge to find.
_SUPER_NODE_RANK = 10
_RECENT_MS = 20


class Graph:
    """What both sides should hold, kept up to date as scripts are made."""

    def __init__(self, ids: int, super_degrees: list[int]) -> None:
        self._random = random.Random(0)
        self.ids = [self._new_id() for _ in range(ids)]
        degrees = [self._degree() for _ in self.ids]
        # Ids are in order of popularity, and the largest lists are among the most read.
        degrees[_SUPER_NODE_RANK : _SUPER_NODE_RANK + len(super_degrees)] = super_degrees
        # Times by to_id, oldest first.
        self._lists = {
            id_: {self._new_id(): NEWEST_MS - age for age in reversed(range(degree))}
            for id_, degree in zip(self.ids, degrees, strict=True)
        }
        self.objects = {id_: self._fields() for id_ in self.ids}

    def lists(self) -> dict[int, list[int]]:
        return {id_: list(reversed(edges)) for id_, edges in self._lists.items()}

    def scripts(self, mix: dict[str, float], calls: int) -> list[Script]:
        """Both sides must play each set of scripts, in the order in which the sets were made."""
        scripts = []
        for client in range(CLIENTS):
            ids = self.ids[client::CLIENTS]
            weights = list(accumulate(rank**-ZIPF for rank in range(1, len(ids) + 1)))
            chosen = self._random.choices(ids, cum_weights=weights, k=calls // CLIENTS)
            methods = self._random.choices(list(mix), list(mix.values()), k=len(chosen))
            scripts.append(list(map(self._step, methods, chosen)))
        return scripts

    def _step(self, method: str, id_: int) -> tuple[str, tuple, object]:
        edges, head = self._lists[id_], (ASSOC_TYPE, id_)
        match method:
            case "list_assoc":
                return method, (*head, 0, PAGE), list(islice(reversed(edges), PAGE))
            case "get_assoc_count":
                return method, head, len(edges)
            case "is_assoc":
                to_id = self._some(edges) if self._random.random() < _FOUND_SHARE else self._new_id()
                return method, (*head, to_id), to_id in edges
            case "get_assoc_time_range":
                low = NEWEST_MS - _RECENT_MS
                recent = takewhile(lambda to_id: edges[to_id] >= low, reversed(edges))
                found = [to_id for to_id in recent if edges[to_id] <= NEWEST_MS]
                return method, (*head, NEWEST_MS, low, PAGE), found
            case "add_assoc" | "update_assoc":
                to_id = self._new_id() if method == "add_assoc" else self._some(edges)
                edges.pop(to_id, None)
                edges[to_id] = NEWEST_MS + 1  # The server's clock gives a time that is at least this.
                return "add_assoc", (*head, to_id), True
            case "delete_assoc":
                to_id = self._some(edges)
                return method, (*head, to_id), edges.pop(to_id, None) is not None
            case "get_fields":
                return method, (id_,), self.objects.get(id_)
            case "put_fields":
                self.objects[id_] = self._fields()
                return method, (id_, self.objects[id_]), True
            case "delete_object":
                return method, (id_,), self.objects.pop(id_, None) is not None
        raise ValueError(method)

    def _some(self, edges: dict[int, int]) -> int:
        """One of the newest edges, or a stranger if there are none."""
        return self._random.choice(list(islice(reversed(edges), 100))) if edges else self._new_id()

    def _new_id(self) -> int:
        return self._random.getrandbits(62)

    def _fields(self) -> dict[str, object]:
        return {"name": self._random.randbytes(32).hex(), "visits": self._random.randrange(10**6)}

    def _degree(self) -> int:
        """45% have no edge, 78% at most one and 98% at most ten. The rest follow a power law."""
        share = self._random.random()
        if share < 0.78:
            return int(share >= 0.45)
        if share < 0.98:
            return self._random.choices(range(2, 11), [degree**-2 for degree in range(2, 11)])[0]
        return min(10_000, int(11 * self._random.paretovariate(1.2)))
