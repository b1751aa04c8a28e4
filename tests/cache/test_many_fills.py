"""Keys with very many fills, and entries that no sound fill will ever replace."""

import pytest

from tao.messages.peer import CachedEntry, Fetch, Snapshot
from tao.model.keys import list_key
from tao.model.slots import slot_of
from tests.follower.server.serving import new_cache

KEY = list_key(1, 7)


def test_looking_for_a_fill_to_join_does_not_walk_them_all():
    cache, fresh = new_cache(), Fetch(KEY, min_sequence=5)
    fills = [cache.begin_fill(fresh), cache.begin_fill(Fetch(KEY))]
    assert cache.joinable_fill(fresh) is fills[0]
    fills += [cache.begin_fill(Fetch(KEY)) for _ in range(18)]
    assert cache.joinable_fill(fresh) is None
    assert cache.joinable_fill(Fetch(KEY, strong=True)) is None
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


@pytest.mark.parametrize(("written", "kept"), [(5, True), (6, False)])
def test_an_entry_older_than_the_nodes_own_write_is_not_adopted(written, kept):
    cache = new_cache()
    cache.entries.note_written(slot_of(7), written)
    cache.adopt(CachedEntry(Fetch(KEY), Snapshot(version=5, as_of=5, count=1)))
    assert (cache.peek(KEY) is not None) == kept
