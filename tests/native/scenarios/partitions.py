"""A Table whose namespaces and quotas keep changing: every key has its last payload, or none."""

from tao.cache.tables.table import Table
from tao.model.types.namespaces import Namespace, Namespaces, Quota, TypeSet
from tests.native.scenarios.table import SIZES, payload_of, walk
from tests.native.scenarios.values import integer

_QUOTAS = [None, None, Quota(1), Quota(5000), Quota(ppm=400_000), Quota(10**6)]
_TYPES = 5


def divide(table, **quotas):
    """Namespace `t1` has type 1, and so on."""
    types = {name: TypeSet.of([(int(name[1:]),) * 2]) for name in quotas}
    table.partitions.divide(Namespaces({name: Namespace(name, types[name], quotas[name]) for name in quotas}))


def run(rng):
    table, model = Table(rng.choice([3000, 20_000, 200_000]), integer(rng)), {}
    table.expect(rng.choice([0, 0, 3, 700]))
    keys = [(rng.randrange(_TYPES), integer(rng)) for _ in range(rng.choice([10, 300]))]
    for _ in range(600):
        key, action = rng.choice(keys), rng.random()
        if action < 0.02:
            numbers = rng.sample(range(_TYPES), rng.randrange(_TYPES))
            divide(table, **{f"t{number}": rng.choice(_QUOTAS) for number in numbers})
        elif action < 0.55:
            model[key] = bytearray(rng.randbytes(rng.choice(SIZES)))
            table.prefetch(*key)
            put = table.put if table.find(*key, False) else table.put_new
            put(*key, model[key], table.partitions.of_type(key[0]))
        elif action < 0.6:
            table.discard(*key)
            model.pop(key, None)
        elif action < 0.7:
            table.evict_excess(rng.randrange(3))
        elif table.find(*key, True):
            assert payload_of(table, len(model[key])) == model[key]
    while table.evict_excess(10):
        pass
    partitions = table.partitions
    walks = [walk(table, each) for each in partitions.all]
    assert list(map(len, walks)) == [each.length for each in partitions.all]
    assert all(partitions.used(each) <= partitions.limit(each) for each in partitions.all if each.length)
    assert sorted(all_keys(table)) == sorted(key for each in walks for key in each)
    assert sum(map(len, walks)) == table.length
    yield "divided" if partitions.is_divided else "whole", table.bytes, table.evictions, walks


def all_keys(table):
    keys, place = table.keys_from(0)
    while place:
        more, place = table.keys_from(place)
        keys += more
    return keys
