"""A Table under random use, against a plain model of an LRU."""

from tao.cache.tables.table import Table
from tao.model.keys import OBJECTS
from tests.native.scenarios.values import integer

SPACES = [0, 1, -1, -(2**31), 2**31 - 1, OBJECTS]
# Either side of the rounding to eight bytes, and of the size that takes a page to itself.
SIZES = [0, 1, 4, 5, 12, 100, 476, 477, 484, 485, 1000, 4060, 5000]
# More than a record can cost: a share of the waste in its page, and its header, rounding and bucket.
_WASTE, _OVERHEAD = 1.2, 150
_BUCKET_BYTES = 10  # There are two for each key.


def payload_of(table, size):
    return bytes(table.buffer[table.at : table.at + size])


def walk(table, partition=None):
    """The partition's keys, from the most recently used."""
    table.begin_walk(partition := partition or table.partitions.default)
    return [(table.space, table.id) for _ in iter(lambda: table.walk_on(partition), False)]


def run(rng):
    max_bytes = rng.choice([0, 100, 3000, 20_000, 100_000, 2**40])
    table = Table(max_bytes, integer(rng))
    keys = [(rng.choice(SPACES), integer(rng)) for _ in range(rng.choice([3, 40, 400]))]
    sizes = rng.sample(SIZES, rng.choice([1, 2, 6]))
    model, most_keys = {}, 1  # From the least recently used.
    for _ in range(600):
        key, action = rng.choice(keys), rng.random()
        if action < 0.5:
            _put(table, model, key, rng.randbytes(rng.choice(sizes)), most_keys)
            most_keys = max(most_keys, len(model))
        elif action < 0.65:
            table.discard(*key)
            model.pop(key, None)
        else:
            _find(table, model, key, is_use=rng.random() < 0.7)
        assert walk(table) == list(reversed(model))
        assert table.length == len(model)
        assert sum(map(len, model.values())) + len(model) <= table.bytes <= max_bytes
    yield "evicted" if table.evictions else "kept", table.bytes, table.evictions, walk(table)[:20]
    for key in list(model):
        _find(table, model, key, is_use=False)
        table.discard(*key)
    assert table.length == 0 and 0 <= _BUCKET_BYTES * most_keys - table.bytes <= _BUCKET_BYTES


def _put(table, model, key, payload, most_keys):
    """The table decides how many to evict. They must be the oldest, and not have had ample room."""
    evictions = table.evictions
    table.put(*key, bytearray(payload), table.partitions.default)
    model.pop(key, None)
    room = table.partitions.max_bytes - _BUCKET_BYTES * most_keys - _most_bytes([payload])
    for _ in range(table.evictions - evictions):
        assert _most_bytes(model.values()) > room
        del model[next(iter(model))]
    if room >= 0 or table.find(*key, False):
        model[key] = payload


def _most_bytes(payloads):
    return _WASTE * sum(map(len, payloads)) + _OVERHEAD * len(payloads)


def _find(table, model, key, is_use):
    assert table.find(*key, is_use) == (key in model)
    if key in model:
        assert payload_of(table, len(model[key])) == model[key]
        if is_use:
            model[key] = model.pop(key)
