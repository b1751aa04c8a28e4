"""Seeded graphs, written to a node and mirrored in plain Python."""

from collections import defaultdict
from itertools import count

from tao import EdgeAction, EdgeWrite
from tests.model.walks import WalkModel

I64_MIN, I64_MAX = -(2**63), 2**63 - 1


def store(client, edges):
    """Takes (type, from_id, to_id, time)."""
    writes = [EdgeWrite(EdgeAction.PUT, *edge[:3], time=edge[3]) for edge in edges]
    for start in range(0, len(writes), 2000):
        assert all(each.applied for each in client.write_batch(writes[start : start + 2000]).edges)


class MirroredGraph:
    def __init__(self, client):
        self.client = client
        self.objects = {}
        self.model = WalkModel(self.edges_of, self.objects.get)
        self._lists = defaultdict(dict)  # Each to_id's (time, number of its write).
        self._numbers = count()

    def edges_of(self, *key):
        edges = self._lists.get(key, {})
        return [(to_id, edges[to_id][0]) for to_id in sorted(edges, key=edges.get, reverse=True)]

    def put(self, edges):
        store(self.client, edges)
        for type_, from_id, to_id, time in edges:
            self._lists[type_, from_id][to_id] = (time, next(self._numbers))

    def take_away(self, edges, action=EdgeAction.REMOVE):
        reply = self.client.write_batch([EdgeWrite(action, *edge[:3]) for edge in edges])
        assert not any(each.error for each in reply.edges)
        for type_, from_id, to_id, *_ in edges:
            self._lists[type_, from_id].pop(to_id, None)

    def add_objects(self, ids, object_type):
        for id_ in ids:
            self.client.put_object(id_, object_type, {"id": id_, "text": "é" * (id_ % 40)})
            self.objects[id_] = self.client.get_object(id_)


def random_edges(rng, types, ids, times, lengths):
    return [
        (type_, from_id, to_id, rng.choice(times))
        for type_ in types
        for from_id in ids
        for to_id in rng.sample(ids, rng.choice(lengths))
    ]


def costs_of(client, walk, cursor=None, **options):
    """What each round took, by its name."""
    [result] = client.read_batch([walk.as_query(cursor, explain=True)], **options).results
    return {cost.step: cost for cost in result.costs}
