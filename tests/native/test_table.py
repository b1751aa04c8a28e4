"""The compiled build's Table, and the Lru that the other has in its place, agree but for what fits."""

from random import Random

import pytest

from tao.cache.tables.lru import Lru
from tao.cache.tables.table import Table
from tests.native.scenarios.table import SPACES, payload_of
from tests.native.scenarios.values import integer


@pytest.mark.parametrize("seed", range(5))
def test_with_room_for_everything_they_hold_the_same_in_the_same_order(seed):
    rng = Random(seed)
    table, lru = Table(2**22, integer(rng)), Lru(2**22)  # One segment, so that its order is exact.
    keys = [(rng.choice(SPACES), integer(rng)) for _ in range(100)]
    for _ in range(2000):
        key, action = rng.choice(keys), rng.random()
        if action < 0.4:
            payload = bytearray(rng.randbytes(rng.randrange(700)))
            table.put(*key, payload)
            lru.put(*key, payload)
            payload.reverse()  # Neither may keep the caller's buffer.
        elif action < 0.5:
            table.discard(*key)
            lru.discard(*key)
        else:
            found = table.find(*key, action < 0.8)
            assert found == lru.find(*key, action < 0.8)
            assert not found or payload_of(table, len(lru.buffer)) == lru.buffer
        assert (table.length, table.recent_keys(100)) == (lru.length, lru.recent_keys(100))


@pytest.fixture(params=["table", "lru"])
def small(request):
    return Table(10_000, 1) if request.param == "table" else Lru(10_000)


def test_the_least_recently_used_go_first(small):
    for id_ in range(100):
        small.put(1, id_, bytearray(600))
        assert small.find(1, 0, True)
    assert small.recent_keys(100) == [(1, 0), *((1, 99 - back) for back in range(small.length - 1))]
    assert 5_000 < small.bytes <= 10_000
    assert small.evictions == 100 - small.length


def test_one_that_cannot_fit_removes_only_what_it_replaces(small):
    small.put(1, 1, bytearray(10))
    small.put(1, 2, bytearray(10))
    small.put(1, 1, bytearray(10_000))
    assert (small.recent_keys(5), small.evictions) == ([(1, 2)], 0)
