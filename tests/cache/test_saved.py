"""The file of a saved cache."""

import hashlib
import time
from math import inf
from random import Random

import pytest
from msgspec.structs import replace

from tao.cache.bounds import Bounds
from tao.cache.saved import file
from tao.cache.saved.blocks import Blocks
from tao.cache.saved.file import Origin, UnusableFile, load_cache, save_cache
from tao.cache.store import Cache
from tao.messages.peer import Fetch, SlotSpan, Snapshot, StoredObject
from tao.model import packed
from tao.model.keys import list_key, object_key, slot_of_key
from tao.model.slots import SLOT_COUNT
from tao.model.types.namespaces import Namespace, Namespaces, Quota, TypeSet

ORIGIN = Origin("ours", {"db0": None, "db1": 5}, None)


def fill(cache, id_, life_ms=None):
    """A list, an object or the lack of one."""
    if id_ % 3:
        stored = StoredObject(id_ % 5, 9, b"\x80") if id_ % 3 == 1 else None
        fetch, snapshot = Fetch(object_key(id_)), Snapshot(id_, id_, stored_object=stored, life_ms=life_ms)
    else:
        rows = [packed.Row(n, 99 - n, n, n + 1, n, n % 3, False, b"x" * (n % 4)) for n in range(id_ % 60)]
        fetch, snapshot = Fetch(list_key(id_ % 5, id_), 60), Snapshot(id_, id_, len(rows), packed.pack(rows))
    cache.finish_fill(cache.begin_fill(fetch), snapshot)
    return fetch.key


def filled(count, size=2**22):
    cache = Cache(size, Bounds())
    return cache, [fill(cache, id_) for id_ in range(1, count + 1)]


def loaded(path, size=2**22, origin=ORIGIN, slots=range(SLOT_COUNT)):
    load_cache((cache := Cache(size, Bounds())).entries, path, origin, slots)
    return cache


def answer(cache, key):
    return cache.extract(cache.peek(key), Fetch(key, prefix=60))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "cache"


def test_entries_come_back_whole_in_their_order_and_untrusted(path):
    cache, keys = filled(300)
    cache.doubt_slots([SlotSpan(0, 99)])
    assert save_cache(cache.entries, path, ORIGIN, inf) == 300
    again = loaded(path)
    assert list(again.recent_keys(999)) == list(cache.recent_keys(999))
    assert [answer(again, key) for key in keys] == [answer(cache, key) for key in keys]
    assert not any(map(again.trusted, keys))
    assert path.stat().st_mode & 0o777 == 0o600 and list(path.parent.iterdir()) == [path]


def test_dropped_slots_are_not_saved_and_another_shards_are_not_loaded(path):
    cache, keys = filled(300)
    cache.drop_slots([SlotSpan(0, 3999)])
    save_cache(cache.entries, path, ORIGIN, inf)
    kept = set(loaded(path, slots=range(9000)).recent_keys(999))
    assert kept == {key for key in keys if 4000 <= slot_of_key(key) < 9000}


def test_a_smaller_cache_keeps_the_most_recent_and_each_namespace_its_quota(path):
    cache, keys = filled(600)
    save_cache(cache.entries, path, ORIGIN, inf)
    small = loaded(path, 20_000)
    assert list(small.recent_keys(999)) == keys[::-1][: small.entries.table.length] != []

    divided = Cache(2**22, Bounds())
    divided.entries.partitions.divide(Namespaces({"a": Namespace("a", TypeSet.of([(1, 2)]), Quota(9000))}))
    load_cache(divided.entries, path, ORIGIN, range(SLOT_COUNT))
    default, limited = divided.entries.partitions.all
    assert 6000 < limited.bytes <= 9000 and limited.evictions and not default.evictions


def test_a_save_that_runs_out_of_time_still_leaves_a_whole_file(path):
    assert save_cache(filled(30)[0].entries, path, ORIGIN, time.monotonic()) == 0
    assert loaded(path).entries.table.length == 0


def test_a_lifetime_runs_on_while_the_node_is_down_even_across_a_reboot(path, monkeypatch):
    cache = Cache(2**20, Bounds())
    brief, long = fill(cache, 1, life_ms=50_000), fill(cache, 4, life_ms=500_000)
    with monkeypatch.context() as earlier:
        earlier.setattr(time, "time", lambda now=time.time(): now - 100)  # noqa: B008
        save_cache(cache.entries, path, ORIGIN, inf)
    again = loaded(path)
    assert again.peek(brief) is None and 300_000 < answer(again, long).life_ms <= 400_000


def test_any_damage_is_found_before_anything_is_loaded(path):
    save_cache(filled(40)[0].entries, path, ORIGIN, inf)
    whole, rng = path.read_bytes(), Random(0)
    places = [*range(40), *rng.sample(range(len(whole)), 60), *range(len(whole) - 12, len(whole))]
    flipped = [whole[:at] + bytes([whole[at] ^ 1 << rng.randrange(8)]) + whole[at + 1 :] for at in places]
    cache = Cache(2**20, Bounds())
    for damaged in (*flipped, *(whole[:at] for at in places), whole + b"\0", whole[:-99] + bytes(99)):
        path.write_bytes(damaged)
        with pytest.raises(UnusableFile, match=r"damaged|format"):
            load_cache(cache.entries, path, ORIGIN, range(SLOT_COUNT))
    assert cache.entries.table.length == 0


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"cluster_id": "theirs"}, "another cluster"),
        ({"incarnations": {"db0": 1, "db1": 5}}, "database db0"),
        ({"incarnations": {"db0": None}}, "database db1"),
        ({"incarnations": {"db0": None, "db1": 5, "db2": 6}}, "database db2"),
        ({"ttl_s": 60}, "cache_ttl_s"),
    ],
)
def test_a_file_whose_versions_may_mean_something_else_is_refused(path, change, reason):
    save_cache(filled(3)[0].entries, path, ORIGIN, inf)
    with pytest.raises(UnusableFile, match=reason):
        loaded(path, origin=replace(ORIGIN, **change))


def test_some_other_file_at_the_path_is_kept(path):
    path.write_text("named by mistake")
    for _ in range(2):
        save_cache(filled(3)[0].entries, path, ORIGIN, inf)
    assert [each.read_text() for each in path.parent.iterdir() if each != path] == ["named by mistake"]


def test_the_format_number_rises_when_the_bytes_of_entries_change():
    entries, block = filled(120)[0].entries, bytearray()
    entries.table.begin_walk(entries.partitions.default)
    size = Blocks(entries).take(entries.partitions.default, block, 2**20)
    assert (file.FORMAT, hashlib.sha256(block[:size]).hexdigest()[:16]) == (1, "ff2b3e0477393a6f")
