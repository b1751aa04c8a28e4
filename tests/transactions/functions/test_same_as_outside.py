"""Random calls give the same answers in a transaction as outside one, and leave the same graph."""

import os
import random

import pytest

import tao
from tao import EdgeAction, EdgeWrite, Order
from tests.transactions.conftest import FOLLOWED_BY, FOLLOWS, FRIENDS, LIKES, POST, USER

SEEDS = range(int(os.environ.get("TRANSACTION_SEEDS", "6")))
SAVED = 5
TYPES = [FOLLOWS, FOLLOWED_BY, FRIENDS, LIKES, SAVED]
SIZE = 5
NOW = 10**9  # Any later time is from a clock.


class Script:
    """Makes a seed's calls on the ids from `first`, and notes what does not depend on those ids."""

    def __init__(self, graph, first, seed):
        self.graph, self.first, self.random = graph, first, random.Random(seed)
        # A few busy lists, so that most reads meet earlier writes.
        self.types = self.random.choice([[FOLLOWS, FOLLOWED_BY], [FRIENDS], [LIKES, SAVED], TYPES])

    def run(self, steps, kinds):
        notes = []
        for _ in range(steps):
            name, call = self.random.choice(list(self.random.choice(kinds)(self).items()))
            try:
                notes.append((name, self.plain(call())))
            except (tao.Conflict, tao.InvalidArgument) as error:
                notes.append((name, error.code, error.write_index))
        return notes

    def plain(self, value):
        match value:
            case tao.Edge():
                ends = value.assoc_type, value.from_id - self.first, value.to_id - self.first
                return *ends, min(value.time, NOW), value.rank, value.hidden, value.data
            case tao.Object():
                expiry = value.expires_at and min(value.expires_at, NOW)
                fields = value.fields | {"name": value.fields.get("name", "")[:1]}
                return value.id - self.first, value.object_type, min(value.created_at, NOW), expiry, fields
            case tao.WriteResult():
                return value.applied, bool(value.id), bool(value.version), value.error and value.error.code
            case tao.WriteReply():
                return self.plain(value.edges + value.objects)
            case tao.Page():
                return self.plain(value.items), value.cursor is not None
            case tao.AssocCount():
                return value.count
            case list() | set():
                return [self.plain(each) for each in (sorted(value) if isinstance(value, set) else value)]
        return value - self.first if type(value) is int and value >= self.first else value

    def id(self):
        return self.first + self.random.randrange(SIZE)

    def a_list(self):
        return self.random.choice(self.types), self.first + self.random.choice([0, 0, 1, 1, 2])

    def maybe(self, *choices):
        return self.random.choice([None, *choices])

    def edge_writes(self):
        graph, pick, maybe = self.graph, self.random.choice, self.maybe
        edge, time, data = (*self.a_list(), self.id()), pick([1, 2, 3]), pick([b"", b"a", b"b"])
        condition = pick([{}, {}, {}, {"if_exists": True}, {"if_version": 0}])
        options = {"rank": maybe(1, 2), "hidden": pick([False, False, False, True])}

        def at_its_version():
            found = graph.get_edge(*edge, include_hidden=True)
            return graph.put_assoc(
                *edge, data, time=time, if_version=found.version + pick([0, 0, 1]) if found else 0
            )

        def batch():
            writes = [
                EdgeWrite(
                    pick([EdgeAction.PUT, EdgeAction.REMOVE]),
                    *self.a_list(),
                    self.id(),
                    if_exists=maybe(True),
                )
                for _ in range(3)
            ]
            for write in writes:
                write.time = time if write.action == EdgeAction.PUT else None
            return [graph.write_batch([write], atomic=pick([False, True])) for write in writes]

        return {
            "add": lambda: graph.add_assoc(*edge, data),
            "put": lambda: graph.put_assoc(*edge, maybe(data), time=time, **options, **condition),
            "put again": lambda: graph.put_assoc(*edge, data, time=time),
            "put newer": lambda: graph.put_assoc(*edge, data, time=time, keep_newer=True, **options),
            "put at version": at_its_version,
            "delete": lambda: graph.delete_assoc(*edge, **condition),
            "delete older": lambda: graph.delete_assoc(*edge, time=time, keep_newer=True),
            "touch": lambda: graph.refresh_update_time(*edge, time=maybe(time, time), **condition),
            "rank": lambda: graph.set_assoc_rank(*edge, time, **condition),
            "data": lambda: graph.set_assoc_data(*edge, data),
            "hide": lambda: graph.hide_assoc(*edge),
            "restore": lambda: graph.restore_assoc(*edge),
            "retype": lambda: graph.change_assoc_type(LIKES, *edge[1:], SAVED),
            "batch": batch,
            "pop": lambda: graph.pop_assocs(*edge[:2], pick([0, 1, 2]), pick([False, True])),
            "clear": lambda: self.random.random() < 0.3 and graph.clear_assocs(*edge[:2]),
        }

    def edge_reads(self):
        graph, pick, maybe = self.graph, self.random.choice, self.maybe
        one, two, three = self.a_list(), self.a_list(), self.a_list()
        to_id, some, size, offset = (
            self.id(),
            [self.id() for _ in range(4)],
            pick([1, 2, 9]),
            pick([0, 0, 1, 2]),
        )
        bounds = {"high": maybe(2, 3), "low": maybe(1, 2)}
        order = pick(list(Order))
        options = {"order": order, "hidden": pick([False, False, True])}
        options |= {"min_rank": maybe(1, 2)} if order == Order.BY_RANK else bounds
        groups = pick([([one, two], [], [three]), ([], [one, two], [three]), ([one], [two, three], [])])

        def second_page():
            cursor = graph.page_assocs(*one, 1, **options).cursor
            return graph.page_assocs(*one, size, cursor=cursor, offset=offset, **options)

        return {
            "is": lambda: graph.is_assoc(*one, to_id),
            "id": lambda: graph.get_assoc(*one, to_id) > 0,
            "data of": lambda: graph.get_assoc_data(*one, to_id),
            "edge": lambda: graph.get_edge(*one, to_id, include_hidden=pick([False, True])),
            "edges": lambda: graph.get_assocs(*one, some, **bounds, include_hidden=pick([False, True])),
            "filter": lambda: graph.filter_assoc(*one, some),
            "list": lambda: graph.list_assoc(*one, offset, pick([size, size, 0, -1])),
            "by rank": lambda: graph.list_assoc_by_rank(*one, pick([0, 1]), offset, size),
            "range": lambda: graph.get_assoc_time_range(*one, 3, 2, size),
            "count": lambda: graph.get_assoc_count(*one),
            "counts": lambda: graph.multi_get_count(one[0], some),
            "page": lambda: graph.page_assocs(*one, size, offset=offset, **options),
            "second page": second_page,
            "iterate": lambda: list(graph.iter_assocs(*one, page_size=size, **options)),
            "intersect": lambda: list(graph.intersect(*one, *two, page_size=size)),
            "combine": lambda: list(graph.combine(*groups, page_size=size)),
            "combine page": lambda: graph.combine_page(*groups, size),
        }

    def objects(self):
        graph, pick, id_ = self.graph, self.random.choice, self.id()
        # Each id has its own names, since a clash in a transaction shows only at its commit.
        fields = pick([{}, {"n": 1}, {"n": "text", "m": 0.5}, {"name": f"{pick('aAb')}{id_}"}])
        expiry = pick([{}, {}, {}, {"ttl_ms": 10**6}, {"expires_at": 0}, {"expires_at": 5}])
        condition = pick([{}, {}, {}, {"if_exists": True}, {"if_version": 0}])
        return {
            "add object": lambda: graph.add_object(USER, fields, id=id_, created_at=self.maybe(7)),
            "put object": lambda: graph.put_object(
                id_, pick([USER, USER, POST]), fields, **expiry, **condition
            ),
            "update": lambda: graph.update_object(id_, fields, remove=pick([[], ["n"], ["name"]]), **expiry),
            "replace": lambda: graph.replace_object(id_, fields, **condition),
            "delete object": lambda: graph.delete_object(id_, **condition),
            "increment": lambda: graph.increment(id_, "n", pick([1, 2.5])),
            "object": lambda: graph.get_object(id_),
            "objects": lambda: graph.get_objects([self.id() for _ in range(3)]),
            "find": lambda: graph.find_object(USER, "name", f"{pick('aAB')}{id_}"),
        }

    def everything(self):
        ids, graph = range(self.first, self.first + SIZE), self.graph
        lists = [
            self.plain(graph.page_assocs(assoc_type, id_, hidden=hidden).items)
            for assoc_type in TYPES
            for id_ in ids
            for hidden in (False, True)
        ]
        return lists, self.plain(graph.get_objects(ids))


WRITES = [Script.edge_writes] * 3 + [Script.objects]
ALL = [
    Script.edge_writes,
    Script.edge_writes,
    Script.edge_reads,
    Script.edge_reads,
    Script.edge_reads,
    Script.objects,
]


def without_mirrors_order(everything):
    """An atomic batch writes the other directions last, which decides the order of equal times there."""
    lists, objects = everything
    has_inverse = (FOLLOWS, FOLLOWED_BY, FRIENDS)
    return [sorted(each) if each and each[0][0] in has_inverse else each for each in lists], objects


@pytest.mark.parametrize("seed", SEEDS)
def test_a_transaction_answers_as_the_client_does(graph, ids, seed):
    outside, inside = ids[0], ids[100]
    for first in (outside, inside):
        Script(graph, first, seed).run(30, WRITES)

    def calls(graph, first):
        script = Script(graph, first, seed)
        script.random.seed(-seed - 1)
        return script.run(120, ALL), script.everything()

    expected, left = calls(graph, outside)
    answers, seen = graph.transaction(lambda tx: calls(tx, inside))
    for step, (answer, wanted) in enumerate(zip(answers, expected, strict=True)):
        assert answer == wanted, f"step {step}"
    assert seen == left
    assert without_mirrors_order(Script(graph, inside, seed).everything()) == without_mirrors_order(left)
