"""The compiled build's Table, and the Lru that the other has in its place, agree but for what fits."""

from random import Random

import pytest

from tao.cache.tables.lru import Lru
from tao.cache.tables.table import Table
from tao.model.types.namespaces import Quota
from tests.native.scenarios.partitions import all_keys, divide
from tests.native.scenarios.table import SPACES, payload_of, walk
from tests.native.scenarios.values import integer


def put(table, space, id_, payload):
    table.put(space, id_, payload, table.partitions.of_type(space))


@pytest.mark.parametrize("seed", range(5))
def test_with_room_for_everything_they_hold_the_same_in_the_same_order(seed):
    rng = Random(seed)
    table, lru = Table(2**22, integer(rng)), Lru(2**22)  # One segment, so that its order is exact.
    keys = [(rng.choice(SPACES), integer(rng)) for _ in range(100)]
    for _ in range(2000):
        key, action = rng.choice(keys), rng.random()
        if action < 0.4:
            payload = bytearray(rng.randbytes(rng.randrange(700)))
            put(table, *key, payload)
            put(lru, *key, payload)
            payload.reverse()  # Neither may keep the caller's buffer.
        elif action < 0.5:
            table.discard(*key)
            lru.discard(*key)
        else:
            found = table.find(*key, action < 0.8)
            assert found == lru.find(*key, action < 0.8)
            assert not found or payload_of(table, len(lru.buffer)) == lru.buffer
        assert (table.length, walk(table)) == (lru.length, walk(lru))


@pytest.fixture(params=["table", "lru"])
def small(request):
    return Table(10_000, 1) if request.param == "table" else Lru(10_000)


def test_the_least_recently_used_go_first(small):
    for id_ in range(100):
        put(small, 1, id_, bytearray(600))
        assert small.find(1, 0, True)
    assert walk(small) == [(1, 0), *((1, 99 - back) for back in range(small.length - 1))]
    assert 5_000 < small.bytes <= 10_000
    assert small.evictions == 100 - small.length


def test_one_that_cannot_fit_removes_only_what_it_replaces(small):
    put(small, 1, 1, bytearray(10))
    put(small, 1, 2, bytearray(10))
    put(small, 1, 1, bytearray(10_000))
    assert (walk(small), small.evictions) == ([(1, 2)], 0)


@pytest.fixture(params=["table", "lru"])
def large(request):
    return Table(200_000, 1) if request.param == "table" else Lru(200_000)


def test_a_quota_shields_even_a_full_cache_from_a_flood_and_the_flood_from_it(large):
    divide(large, t1=Quota(ppm=250_000))
    flooded, rng = large.partitions.named("t1"), Random(0)

    def flood(space):
        for _ in range(5000):
            put(large, space, rng.getrandbits(60), bytearray(rng.choice([5, 90, 700])))
            assert flooded.bytes <= 50_000 and large.bytes <= 200_000

    flood(2)
    others = walk(large)
    flood(1)
    own = walk(large, flooded)
    assert walk(large) == others and flooded.bytes > 45_000 and large.bytes > 190_000
    flood(2)
    assert walk(large, flooded) == own


def test_of_those_without_a_quota_the_largest_makes_room(large):
    divide(large, t1=None)
    for space, count in [(1, 50), (2, 5000), (1, 5000)]:
        for id_ in range(count):
            put(large, space, id_, bytearray(100))
        assert large.partitions.named("t1").length >= 50
    assert all(95_000 < each.bytes < 105_000 for each in large.partitions.all)


def test_a_lowered_quota_is_reached_in_steps_and_stays_usable(large):
    divide(large, t1=Quota(180_000))
    for id_ in range(9000):
        put(large, 1, id_, bytearray(4))
    divide(large, t1=Quota(2000))
    evictions, shrunk = large.evictions, large.partitions.named("t1")
    put(large, 1, -1, bytearray(4))
    assert large.evictions <= evictions + 2
    while large.evict_excess(10):
        pass
    put(large, 1, -2, bytearray(4))
    assert 1000 < shrunk.bytes <= 2000 and walk(large, shrunk)[0] == (1, -2)


def test_quotas_that_do_not_fit_shrink_together_and_leave_the_rest_some_room(large):
    divide(large, t1=Quota(300_000), t2=Quota(100_000))
    assert [large.partitions.limit(each) for each in large.partitions.all] == [10_000, 142_500, 47_500]


@pytest.mark.parametrize("seed", range(3))
def test_under_changing_namespaces_every_key_has_its_last_payload_or_none(large, seed):
    rng, model = Random(seed), {}
    quotas = [None, Quota(5000), Quota(ppm=400_000), Quota(10**6)]
    for step in range(4000):
        if step % 200 == 0:
            divide(large, **{f"t{number}": rng.choice(quotas) for number in rng.sample(range(4), step % 3)})
        key = rng.randrange(4), rng.randrange(300)
        model[key] = bytearray(rng.randbytes(rng.choice([1, 60, 900])))
        put(large, *key, model[key])
        large.evict_excess(rng.randrange(3))
        key = rng.choice(list(model))
        assert not large.find(*key, True) or payload_of(large, len(model[key])) == model[key]
    walks = [walk(large, each) for each in large.partitions.all]
    assert list(map(len, walks)) == [each.length for each in large.partitions.all]
    keys = all_keys(large)
    assert sorted(keys) == sorted(key for each in walks for key in each) and len(keys) == large.length


@pytest.mark.parametrize("expected", [0, 1, 3, 64, 700])
def test_a_table_that_expects_some_keys_finds_any_number(large, expected):
    large.expect(expected)
    for id_ in range(300):
        large.put_new(1, id_, bytearray([id_ % 256]), large.partitions.default)
    assert all(large.find(1, id_, True) and large.buffer[large.at] == id_ % 256 for id_ in range(300))
