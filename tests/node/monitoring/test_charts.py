"""The history and its charts, from counters that the test makes up."""

import re

import pytest

from follower.api.call_stats import BOUNDS_S
from tao.messages.public import DatabaseHealth, NodeStats
from tao.node.monitoring.charts import render_charts
from tao.node.monitoring.history import INTERVAL_S, KEPT_S, RecentHistory, Totals

REPLICA = DatabaseHealth("db0", True, "behind", None, 7000)
STATS = NodeStats("a", "s0", True, False, {"stream_lag_ms": 250, "cache_bytes": 400}, databases=[REPLICA])
NO_CALLS = [0] * (len(BOUNDS_S) + 1)


def idle(times):
    history = RecentHistory(1000)
    for at_s in times:
        history.add(Totals(at_s, 5000, 50, 10, 990, NO_CALLS), STATS)
    return history


def figures(history):
    found = re.findall(r"<figure><figcaption><b>(.*?)</b>(.*?)</figure>", render_charts(history.moments))
    return dict(found)


def test_a_moment_is_of_its_own_interval_and_not_of_the_time_since_the_start():
    history, latencies = idle([0]), [98, *NO_CALLS[1:-1], 2]
    history.add(Totals(2, 5100, 56, 100, 1000, latencies), STATS)
    [moment] = history.moments
    assert moment == pytest.approx((2, 50, 3, BOUNDS_S[0] * 50 / 98, BOUNDS_S[-1], 0.9, 0.25, 7, 0.4))
    assert {
        title: re.findall(r'"(?:first|second)">([^<]+)', text) for title, text in figures(history).items()
    } == {
        "Calls a second": ["50"],
        "Latency": ["p50 13 µs", "p99 5 s"],
        "Errors a second": ["3"],
        "Hit rate": ["90%"],
        "Lag": ["stream 250 ms", "replica 7 s"],
        "Cache fill": ["40%"],
    }


def test_nothing_is_drawn_where_nothing_was_measured():
    assert ["no data yet" in text for text in figures(idle([0])).values()] == [True] * 6
    drawn = figures(idle([0, 2, 4, 30, 32]))
    assert "<path" not in drawn["Hit rate"] + drawn["Latency"]
    assert re.findall("[ML]", re.search(' d="(.*?)"', drawn["Calls a second"])[1]) == list("MLML")


def test_the_history_and_the_page_are_bounded():
    history = idle(step * INTERVAL_S for step in range(5000))
    assert len(history.moments) * INTERVAL_S == KEPT_S
    assert "10 min ago" in (charts := render_charts(history.moments)) and len(charts) < 30_000
