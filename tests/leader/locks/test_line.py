"""The order of those who wait for locks, and what becomes of a step whose coordinator is silent."""

from leader.locks.claims import ClaimSet
from leader.locks.line import PLACE_KEPT_S, SEND_BACK_AFTER_S, Line
from tao.routing.actions import HOLD, PREPARE, PUT
from tao.routing.operations import NO_OPTIONS, Operation

CLAIMS = [(b"key", 0, True)]
BACK = SEND_BACK_AFTER_S
DEADLINE = 100


def operation(action, id_=None):
    made = Operation(action, 1, 1, 0, id_, NO_OPTIONS)
    made.deadline = DEADLINE
    return made


def line_of(*heads):
    line = Line()
    for head in heads:
        line.join(head, CLAIMS, CLAIMS, 0)
    return line


def test_a_step_that_is_sent_again_keeps_its_place():
    line = line_of(step := operation(PREPARE, b"a"), write := operation(PUT))
    assert line.send_back(BACK / 2) == [] and line.send_back(BACK) == [step]
    assert list(line.take_next(ClaimSet())) == []
    assert line.rejoin(again := operation(PREPARE, b"a"), BACK)
    assert line.take_late(BACK + PLACE_KEPT_S) == []
    assert list(line.take_next(ClaimSet())) == [again, write]


def test_the_places_of_steps_that_are_not_sent_again_lapse_together():
    steps = [operation(PREPARE, b"a"), operation(HOLD, b"b"), operation(PREPARE, b"c")]
    line = line_of(*steps, write := operation(PUT))
    assert line.send_back(BACK) == steps and line.take_late(BACK + PLACE_KEPT_S) == []
    assert not line.rejoin(operation(PREPARE, b"a"), BACK + PLACE_KEPT_S)
    assert list(line.take_next(ClaimSet())) == [write]


def test_an_operation_leaves_the_line_at_its_deadline():
    line = line_of(write := operation(PUT))
    assert line.take_late(DEADLINE - 1) == [] and line.take_late(DEADLINE) == [write]
    assert not line and not line.wanted.conflicts_with(CLAIMS)
