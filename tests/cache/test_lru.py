import gc

from tao.cache.entry import Bounds
from tao.cache.lru import SEGMENT_BYTES, Lru
from tao.cache.store import Cache
from tao.keys import list_key, object_key
from tao.wire.peer_messages import Fetch, Snapshot, StoredObject
from tests.wire.serving import fill


def test_a_use_saves_an_entry_and_a_quiet_look_does_not():
    lru = Lru(3, int)
    for key in (b"used", b"seen", b"other"):
        lru.put(key, 1)
    assert lru.get(b"used") == lru.get_quietly(b"seen") == 1
    lru.put(b"new", 1)
    assert list(lru.recent_keys()) == [b"new", b"used", b"other"]
    assert lru.counters() == {"cache_evictions": 1, "cache_entries": 3, "cache_bytes": 3}


def test_a_value_that_cannot_be_kept_takes_the_old_one_with_it():
    lru = Lru(3, int)
    lru.put(b"key", 1)
    lru.put(b"key", 4)
    assert lru.get(b"key") is None


def test_segments_together_fill_the_bound_and_keep_to_it():
    lru, size = Lru(4 * SEGMENT_BYTES, int), SEGMENT_BYTES // 100
    keys = [object_key(number) for number in range(3000)]
    for key in keys:
        lru.put(key, size)
    assert lru.counters() == {"cache_evictions": 2600, "cache_entries": 400, "cache_bytes": 400 * size}
    assert set(lru.recent_keys()) == {key for key in keys if lru.get_quietly(key)} >= set(keys[-100:])


def test_the_garbage_collector_has_nothing_to_walk_for_an_entry():
    cache = Cache(SEGMENT_BYTES, Bounds())
    gc.collect()
    before = len(gc.get_objects())
    for id_ in range(2000):
        fill(cache, 1, id_, range(3), known=2)
        stored = Snapshot(version=1, as_of=1, stored_object=StoredObject(1, 1, b"\x80"))
        cache.finish_fill(cache.begin_fill(Fetch(object_key(id_))), stored)
    gc.collect()
    assert cache.trusted(list_key(1, 0)) and len(gc.get_objects()) - before < 500
