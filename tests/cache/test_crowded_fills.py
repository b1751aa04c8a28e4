"""Keys with very many fills, and entries that no sound fill will ever replace."""

import pytest

from tao.cache import store
from tao.keys import list_key
from tao.wire.peer_messages import CachedEntry, Fetch, Snapshot
from tests.wire.serving import new_cache

KEY = list_key(1, 7)


def test_looking_for_a_fill_to_join_does_not_walk_them_all(monkeypatch):
    cache, looks, covers = new_cache(), [], store._covers
    monkeypatch.setattr(store, "_covers", lambda *fetches: looks.append(1) or covers(*fetches))
    fills = [cache.begin_fill(Fetch(KEY, strong=True)) for _ in range(1000)]
    assert cache.joinable_fill(Fetch(KEY, strong=True)) is None
    assert 0 < len(looks) < 20
    assert cache.joinable_fill(Fetch(KEY)) is fills[-1]
    for fill in reversed(fills):
        cache.abandon_fill(fill)
    assert not cache.concerns(KEY)


@pytest.mark.parametrize(("version", "as_of", "kept"), [(6, 6, False), (5, 9, True), (4, 4, True)])
def test_a_spoiled_fill_removes_an_adopted_entry_only_if_it_is_outdated(version, as_of, kept):
    cache = new_cache()
    cache.adopt(CachedEntry(Fetch(KEY), Snapshot(version=5, as_of=5, count=1)))
    fill = cache.begin_fill(Fetch(KEY))
    fill.spoiled = True
    assert cache.finish_fill(fill, Snapshot(version=version, as_of=as_of, count=2)).version == version
    assert (cache.peek(KEY) is not None) == kept
