import pytest

from tao.cache.hot import MAX_KEYS, SAMPLE_EVERY, WINDOW_S, HotKeys
from tao.model.keys import OBJECTS, list_key, object_key

HOT, WARM = (1, -7), (OBJECTS, -7)


@pytest.fixture
def now():
    return [0.0]


def test_rates_are_estimated_for_callers_that_go_round_a_cycle(now):
    hot = HotKeys(lambda: now[0], seed=1)
    cycle = [HOT] * 8 + [WARM] * 4 + [(2, key) for key in range(SAMPLE_EVERY - 12)]
    for step in range(12_000):
        now[0] = step / 1000
        for key in cycle:
            hot.count(*key)
    assert hot.hottest(2) == [
        (list_key(*HOT), pytest.approx(8000, rel=0.1)),
        (object_key(-7), pytest.approx(4000, rel=0.1)),
    ]
    assert (hot.reads_per_s(*HOT), hot.reads_per_s(3, 3)) == (hot.hottest(1)[0][1], 0)


def test_a_key_that_is_no_longer_read_cools(now):
    hot = HotKeys(lambda: now[0])
    hot.count(*HOT)
    now[0] = 1.5 * WINDOW_S
    assert hot.reads_per_s(*HOT) == SAMPLE_EVERY / now[0]
    now[0] = 2 * WINDOW_S
    assert hot.hottest(1) == []


def test_endless_keys_take_bounded_room_and_do_not_hide_a_hot_one(now):
    hot = HotKeys(lambda: now[0])
    for number in range(5 * MAX_KEYS):
        hot.sample(*((2, number) if number % 100 else HOT))
    ranked = hot.hottest(10 * MAX_KEYS)
    assert len(ranked) <= MAX_KEYS
    assert ranked[0] == (list_key(*HOT), pytest.approx(5 * MAX_KEYS / 100 * SAMPLE_EVERY, rel=0.05))
