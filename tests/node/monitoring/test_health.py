"""Lag from pulses, and one verdict from several observers. No I/O."""

import pytest

from tao.admin.health.pulse import Pulse, lag_ms
from tao.admin.health.verdicts import Verdicts
from tao.messages.public import DatabaseHealth

NOW = 1_000_000


@pytest.mark.parametrize(
    ("first", "last", "on_replica", "expected"),
    [
        pytest.param(0, NOW - 500, NOW - 500, 0, id="current"),
        pytest.param(0, NOW - 500, NOW + 1, 0, id="read after a newer pulse"),
        pytest.param(0, NOW - 500, NOW - 60_000, 60_000, id="stopped"),
        pytest.param(NOW - 8000, NOW - 500, None, 8000, id="stopped before the first pulse"),
        pytest.param(NOW - 100, NOW - 100, 5, 100, id="nodes start after a break"),
        pytest.param(0, NOW - 60_000, NOW - 60_000, None, id="no node runs"),
        pytest.param(0, NOW - 60_000, NOW - 90_000, 90_000, id="stopped before the nodes did"),
        pytest.param(None, None, None, None, id="no node ever ran"),
    ],
)
def test_lag(first, last, on_replica, expected):
    replicas_clock = 7
    assert lag_ms(Pulse(NOW, first, last), Pulse(replicas_clock, first, on_replica)) == expected


def test_the_worst_state_counts_and_names_who_saw_it_unless_all_did():
    def verdict(*states):
        seen = {f"node {at}": [DatabaseHealth("db1", False, state)] for at, state in enumerate(states)}
        return Verdicts(seen).of_database("db1")

    assert verdict() == ("unknown", None, None)
    assert verdict("up", "up") == ("up", None, None)
    assert verdict("down", "unresponsive") == ("down", None, "database db1 is down")
    assert verdict("up", "down").warning == "database db1 is down, as seen from node 1"
    assert verdict("up", *["down"] * 5).warning.endswith("node 1, node 2, node 3 and 2 more")
    assert verdict("newer-word").warning == "database db1 is newer-word"
