"""What transactions work on. A *cell* is an object or an edge, and holds the tag of the call that wrote it.

A *group* has six ids, in the slots of the busy lists, with an object for each and an edge for each pair.
Callers soon go on to a new group, so that many of the cells that they check are still absent.

An edge's cell is stored under one of two types. A write puts one and removes the other, so removals are
tested although only a cell that nobody has written is absent.
"""

from itertools import count
from typing import NamedTuple

from tao import (
    EdgeAction,
    EdgeWrite,
    LookupQuery,
    ObjectAction,
    ObjectQuery,
    ObjectWrite,
    PageQuery,
    Query,
    to_values,
)
from tao.model.slots import id_in_slot, slot_of
from tests.faults.judging.history import Seen
from tests.faults.workload import graph

ACCOUNT = 7
FORWARDS, BACKWARDS = (151, 153), (152, 154)
WRITER, NAME, IS_RECEIPT = "writer", "name", "is_receipt"
# For `tests.support.layouts.declare`.
LAYOUT = {"inverses": list(zip(FORWARDS, BACKWARDS, strict=True)), "unique": [(ACCOUNT, NAME, True)]}

_FIRST_GROUP = 2000
_CALLS_PER_GROUP = 150
_NAMES_PER_GROUP = 5


class Groups:
    def __init__(self):
        self.latest = _FIRST_GROUP
        self._calls = count()

    def pick(self):
        self.latest = _FIRST_GROUP + next(self._calls) // _CALLS_PER_GROUP
        return self.latest


def ids_in(group):
    return [id_in_slot(slot_of(id_), group) for id_ in graph.HOT]


def names_in(group):
    return [f"user{group}.{number}" for number in range(_NAMES_PER_GROUP)]


def takes_plain_writes(from_id, to_id):
    """A plain write reaches the inverse later, so only this edge's primary direction is judged."""
    return (from_id + to_id) % 3 == 0


def seen_in_object(id_, fields, version):
    """A receipt is an object with a minted id, by which a batch shows how often it was applied."""
    cell = ("receipt", fields[WRITER]) if IS_RECEIPT in fields else ("object", id_)
    return Seen(cell, fields[WRITER], version, name=fields[NAME].lower() if NAME in fields else None)


def edge_cell(assoc_type, from_id, to_id):
    return ("edge", from_id, to_id) if assoc_type in FORWARDS else ("edge", to_id, from_id)


class ObjectQuestion(NamedTuple):
    id: int

    def queries(self):
        return [Query(graph_object=ObjectQuery(self.id))]

    def seen(self, results):
        if (found := results[0].graph_object) is None:
            return [Seen(("object", self.id), None, 0)]
        fields = {name: value.text for name, value in found.fields.items()}
        return [seen_in_object(self.id, fields, found.version)]

    def checks(self, results):
        return [ObjectWrite(ObjectAction.CHECK, self.id, if_version=self.seen(results)[0].version)]


class EdgesQuestion(NamedTuple):
    """A lookup of one edge, or a page of a whole list."""

    types: tuple
    from_id: int
    to_ids: list
    is_list: bool

    def queries(self):
        if self.is_list:
            return [Query(page=PageQuery(each, self.from_id, 100)) for each in self.types]
        return [Query(lookup=LookupQuery(each, self.from_id, self.to_ids)) for each in self.types]

    def seen(self, results):
        edges, seen = [edge for result in results for edge in result.edges], []
        for to_id in self.to_ids:
            if self.types == FORWARDS or not takes_plain_writes(self.from_id, to_id):
                cell = edge_cell(self.types[0], self.from_id, to_id)
                found = [(edge.data.decode(), edge.version) for edge in edges if edge.to_id == to_id]
                seen += [Seen(cell, *each, self.is_list) for each in found or [(None, 0)]]
        return seen

    def checks(self, results):
        if self.is_list:
            action, versions = EdgeAction.CHECK_LIST, [each.list_version for each in results]
        else:
            action, versions = (
                EdgeAction.CHECK,
                [each.edges[0].version if each.edges else 0 for each in results],
            )
        return [
            EdgeWrite(action, assoc_type, self.from_id, self.to_ids[0], if_version=version)
            for assoc_type, version in zip(self.types, versions, strict=True)
        ]


def queries_of(questions):
    return [query for question in questions for query in question.queries()]


def answers_to(questions, results):
    """Each question with its own results."""
    remaining = iter(results)
    return [(question, [next(remaining) for _ in question.queries()]) for question in questions]


def seen_in(questions, results):
    return [seen for question, own in answers_to(questions, results) for seen in question.seen(own)]


def everything_in(group):
    ids = ids_in(group)
    lists = [EdgesQuestion(types, id_, ids, True) for types in (FORWARDS, BACKWARDS) for id_ in ids]
    return [*map(ObjectQuestion, ids), *lists]


def writes_of(cell, tag, random, group, *, is_plain=False):
    """The first of them stores the tag."""
    if cell[0] != "edge":
        fields = {WRITER: tag}
        if random.random() < (0.3 if cell[0] == "object" else 0.05):
            fields[NAME] = random.choice([str.lower, str.upper])(random.choice(names_in(group)))
        if cell[0] == "object":
            return [ObjectWrite(ObjectAction.PUT, cell[1], ACCOUNT, to_values(fields))]
        fields, near_id = to_values(fields | {IS_RECEIPT: True}), random.choice([None, *graph.HOT])
        return [ObjectWrite(ObjectAction.ADD, None, ACCOUNT, fields, near_id=near_id)]
    ends = cell[1:]
    types, ends = (FORWARDS, ends) if is_plain or random.random() < 0.5 else (BACKWARDS, ends[::-1])
    if takes_plain_writes(*ends):
        return [EdgeWrite(EdgeAction.PUT, types[0], *ends, tag.encode())]
    kept, removed = random.sample(types, 2)
    return [
        EdgeWrite(EdgeAction.PUT, kept, *ends, tag.encode()),
        EdgeWrite(EdgeAction.REMOVE, removed, *ends),
    ]
