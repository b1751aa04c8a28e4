"""Short ways to make up a history, for the checker's own tests."""

from tests.faults.judging.checker import check
from tests.faults.judging.history import History, Kind, Op, Row, Survey

LIST, EDGE, COUNTER = (1, 5), (1, 5, 6), ("increment", 5)


def op(kind, at, value=None, key=EDGE, lasts=0.5, client="writer", **details):
    return Op(kind, key, client, "node", at, at + lasts, value=value, **details)


def put(at, value, **details):
    return op(Kind.PUT, at, value, **details)


def delete(at, **details):
    return op(Kind.DELETE, at, **details)


def read(at, value, client="reader", **details):
    return op(Kind.READ, at, value, client=client, **details)


def add(at, total, **details):
    return op(Kind.ADD, at, total, COUNTER, **details)


def total(at, value, client="reader", **details):
    return op(Kind.TOTAL, at, value, COUNTER, client=client, **details)


def row(data, to_id=6, version=0, id_=1):
    return Row(to_id, data, version, id_, 0)


def survey(*rows, at=99, **details):
    return Survey(at, at + 1, {LIST: list(rows)}, **details)


def broken(*ops, **details):
    return {rule for rule, _ in check(History(list(ops), **details))}
