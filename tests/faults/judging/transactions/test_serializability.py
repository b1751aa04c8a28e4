"""The checker on made-up histories: one of each anomaly, and sound ones that resemble them."""

import pytest

from tests.faults.judging.history import Kind, Op, Outcome, Seen
from tests.faults.judging.rules import Rule
from tests.faults.judging.transactions.serializability import check

X, Y = ("object", 1), ("object", 2)
NO_X, NO_Y = Seen(X, None, 0), Seen(Y, None, 0)
LATER = 20  # A call takes 10 s, from time 0 unless it is given this one.


def call(tag, written, *seen, at=0, outcome=Outcome.OK):
    return Op(
        Kind.TRANSACT, (), began=at, ended=at + 10, outcome=outcome, value=tag, seen=seen, written=written
    )


def unknown(tag, *cells):
    return call(tag, dict.fromkeys(cells), outcome=Outcome.UNKNOWN)


def view(*seen, at=0, strong=False):
    return Op(Kind.VIEW, (), began=at, ended=at + 10, strong=strong, seen=seen)


def listed(seen):
    return seen._replace(in_list=True)


CYCLES = [
    ("lost update", [call("a", {X: 1}, NO_X), call("b", {X: 2}, NO_X)]),
    ("lost update", [call("a", {X: None}, NO_X), call("b", {X: None}, NO_X)]),
    ("write skew", [call("a", {X: 1}, NO_Y), call("b", {Y: 1}, NO_X)]),
    (
        "write skew",
        [call("a", {X: 1}, NO_Y), call("b", {Y: None}, NO_X, outcome=Outcome.UNKNOWN), view(Seen(Y, "b", 1))],
    ),
    ("phantom", [call("a", {X: 1}, listed(NO_Y)), call("b", {Y: 1}, listed(NO_X))]),
    ("fractured read", [call("a", {X: 1, Y: 1}), call("b", {}, Seen(X, "a", 1), NO_Y)]),
    ("write cycle", [call("a", {X: 1, Y: 2}), call("b", {X: 2, Y: 1})]),
    ("circular information flow", [call("a", {X: 1}, Seen(Y, "b", 1)), call("b", {Y: 1}, Seen(X, "a", 1))]),
    ("stale read", [call("a", {X: 1}), view(NO_X, at=LATER, strong=True)]),
    (
        "stale read",
        [call("a", {X: 1}), call("b", {X: None}, at=LATER), view(Seen(X, "a", 1), at=2 * LATER, strong=True)],
    ),
    ("out of order in real time", [call("a", {X: 2}), call("b", {X: 1}, at=LATER)]),
]


@pytest.mark.parametrize(("name", "ops"), CYCLES, ids=[name for name, _ in CYCLES])
def test_a_cycle_is_reported_by_name(name, ops):
    [(rule, detail)] = check(ops)
    assert rule is Rule.SERIALIZABLE and detail.startswith(f"{name}: ")


BROKEN = {
    "half of a batch": (Rule.WHOLE_READ, [call("a", {X: 1, Y: 1}), view(Seen(X, "a", 1), NO_Y)]),
    "half of an unknown one": (Rule.WHOLE_READ, [unknown("a", X, Y), view(Seen(X, "a", 1), NO_Y)]),
    "an edge without its inverse": (Rule.WHOLE_READ, [call("a", {X: 1}), view(Seen(X, "a", 1), NO_X)]),
    "an older version beside a newer": (
        Rule.WHOLE_READ,
        [call("a", {Y: 1}), call("b", {X: 1, Y: 2}), view(Seen(X, "b", 1), Seen(Y, "a", 1))],
    ),
    "a refused write": (
        Rule.NO_INVENTION,
        [call("a", {X: None}, outcome=Outcome.REFUSED), view(Seen(X, "a", 1))],
    ),
    "a write in conflict": (
        Rule.NO_INVENTION,
        [call("a", {X: None}, outcome=Outcome.CONFLICT), view(Seen(X, "a", 1))],
    ),
    "nobody's write": (Rule.NO_INVENTION, [view(Seen(X, "a", 1))]),
    "a write applied twice": (Rule.NO_INVENTION, [call("a", {X: 1}), view(Seen(X, "a", 2))]),
    "one version for two writes": (Rule.NO_REUSE, [call("a", {X: 1}), call("b", {X: 1})]),
    "one name for two objects": (
        Rule.UNIQUE,
        [call("a", {X: 1, Y: 1}), view(Seen(X, "a", 1, name="n"), Seen(Y, "a", 1, name="n"), strong=True)],
    ),
}


@pytest.mark.parametrize(("rule", "ops"), BROKEN.values(), ids=BROKEN)
def test_the_checker_objects_to_seeing(rule, ops):
    assert [each.rule for each in check(ops)] == [rule]


SOUND = {
    "a chain": [call("a", {X: 1}, NO_X, NO_Y), call("b", {X: 2, Y: 1}, Seen(X, "a", 1), NO_Y)],
    "a skew whose other half was refused": [
        call("a", {X: 1}, NO_Y),
        call("b", {Y: None}, NO_X, outcome=Outcome.CONFLICT),
    ],
    "a skew whose other half nobody saw": [
        call("a", {X: 1}, NO_Y),
        call("b", {Y: None}, NO_X, outcome=Outcome.UNKNOWN),
    ],
    "a stale cached read": [call("a", {X: 1, Y: 1}), view(NO_X, NO_Y, at=LATER)],
    "a later write beside a batch": [
        call("a", {X: 1, Y: 1}),
        call("b", {Y: 2}),
        view(Seen(X, "a", 1), Seen(Y, "b", 2), at=LATER, strong=True),
    ],
    "an unknown outcome that lands late": [
        unknown("a", X),
        view(NO_X, at=LATER, strong=True),
        view(Seen(X, "a", 1), at=2 * LATER, strong=True),
    ],
}


@pytest.mark.parametrize("ops", SOUND.values(), ids=SOUND)
def test_the_checker_accepts(ops):
    assert check(ops) == []
