from collections import Counter

import pytest

from follower.activity.recent import Activity
from follower.activity.samples import MAX_SAMPLES, Caller
from follower.activity.subjects import Subject
from tao.cache.hot import WINDOW_S

APP, JOB = Caller("app", "a", None), Caller("job", "b", None)
HOT, ODD = Subject(1, -(2**63)), Subject(None, None)


def totals(samples):
    found = Counter()
    for weight, subject, caller in samples.recent():
        found[subject] += weight
        found[caller] += weight
    return found


def test_a_quiet_node_counts_writes_exactly_and_shares_a_batchs_time():
    activity = Activity(0)
    activity.count_writes([HOT, ODD, HOT, HOT], 0.004, APP)
    assert totals(activity.writes) == {HOT: 3, ODD: 1, APP: 4}
    assert totals(activity.time_us) == {HOT: 3000, ODD: 1000, APP: 4000}


def test_a_large_call_is_counted_in_full_from_a_few_of_its_keys():
    activity = Activity(0)
    activity.count_writes([HOT] * 1000 + [ODD] * 3000, 1.0, APP)
    assert len(list(activity.writes.recent())) == 256
    assert totals(activity.writes) == {HOT: 1000, ODD: 3000, APP: 4000}


def test_endless_keys_take_bounded_room_and_the_estimates_stay_fair():
    activity = Activity(0)
    for window in (1, 2):
        for number in range(30_000):
            activity.count_writes([Subject(2, number) if number % 5 else HOT], 0.001, APP)
            if number % 1000 == 0:
                activity.count_writes([Subject(3, each) for each in range(499)] + [ODD], 2.0, JOB)
        assert len(list(activity.writes.recent())) < window * MAX_SAMPLES
        writes, time_us = totals(activity.writes), totals(activity.time_us)
        expected = [window * count for count in (6000, 30_000, 15_000)]
        assert [writes[HOT], writes[APP], writes[JOB]] == pytest.approx(expected, rel=0.15)
        assert [time_us[APP], time_us[JOB]] == pytest.approx([window * 30e6, window * 60e6], rel=0.15)
        activity.advance(window * WINDOW_S)


def test_a_burst_is_forgotten_and_counting_is_then_exact_again():
    activity = Activity(0)
    for _ in range(5 * MAX_SAMPLES):
        activity.count_writes([HOT], 1, APP)
    activity.advance(WINDOW_S)
    assert totals(activity.writes)[HOT] == pytest.approx(5 * MAX_SAMPLES, rel=0.1) and activity.since == 0
    activity.advance(2 * WINDOW_S)
    activity.count_writes([ODD], 1, JOB)
    assert totals(activity.writes) == {ODD: 1, JOB: 1} and activity.since == WINDOW_S
