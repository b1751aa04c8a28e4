"""Whatever an entry has been through, a query says what the plain list would, or that it cannot tell."""

from hypothesis import given, seed, settings
from hypothesis import strategies as st

from tao.cache.bounds import Bounds
from tao.cache.format.rows import to_packed
from tao.cache.query import CacheQuery
from tao.cache.store import Cache
from tao.messages.peer import Change, Event, Fetch, PageFetch
from tao.messages.public import Order
from tao.model import packed
from tao.model.keys import list_key
from tao.model.limits import MIB
from tao.model.packed import SMALL_DATA, Row
from tests.cache.lists import COUNTERS, FROM_ID, KEY, RANKS, ROWS, TIMES, TO_IDS, TYPE, PlainList
from tests.follower.server.serving import fill, new_cache

BOUNDS = st.builds(
    Bounds,
    st.integers(1, 3),
    st.sampled_from([3, 8, 40]),
    st.sampled_from([2, 40]),
    st.just(2),
    st.sampled_from([1000, MIB]),
)


@st.composite
def pages(draw):
    order = draw(st.sampled_from(Order))
    by_rank = order == Order.BY_RANK
    place = st.tuples(*[RANKS] * by_rank, TIMES, COUNTERS, TO_IDS).map(list)
    return PageFetch(
        order,
        draw(st.sampled_from([0, 1, 2, 5, 50])),
        draw(st.sampled_from([0, 0, 0, 1, 3])),
        None if by_rank else draw(st.none() | TIMES),
        draw(st.none() | (RANKS if by_rank else TIMES)),
        draw(st.none() | place),
        draw(st.sampled_from([False] * 5 + [True])),
        draw(st.booleans()),
    )


ID_LISTS = st.lists(TO_IDS, max_size=3) | st.just([*range(20), 3])
LOOKUPS = st.tuples(ID_LISTS, st.booleans(), st.booleans(), st.none() | TIMES, st.none() | TIMES)
CHANGES = st.tuples(st.lists(ROWS, max_size=3), st.lists(TO_IDS, max_size=2))


def query_of(plain, asked):
    """And its answer."""
    query = CacheQuery()
    query.space, query.id = TYPE, FROM_ID
    if isinstance(asked, PageFetch):
        query.load_page(asked)
        return query, plain.page(asked)
    to_ids, hidden_too, with_data, high, low = asked
    query.load_lookup(to_ids)
    query.hidden, query.with_data = hidden_too, with_data
    query.high, query.low = query.high if high is None else high, query.low if low is None else low
    return query, plain.lookup(to_ids, hidden_too, high, low)


def answers(query, entry, expected):
    if entry is None or not query.select(entry):
        return False
    found = packed.rows(to_packed(entry.rows, query.selected(), query.with_data))
    assert found == (expected if query.with_data else list(map(Row.without_large_data, expected)))
    return True


def ask(cache, plain, asked):
    """As a reader would. Returns the number of fills that it took."""
    query, expected = query_of(plain, asked)
    entry = cache.trusted(KEY)
    for fills in range(5):
        if answers(query, entry, expected):
            return fills
        fetch = (query.wider(entry, cache.bounds) if fills < 3 else None) or query.exact()
        entry = cache.finish_fill(cache.begin_fill(fetch), plain.snapshot(fetch))
    raise AssertionError("an exact fetch did not answer")


@seed(1)
@settings(max_examples=250, deadline=None, database=None)
@given(BOUNDS, st.lists(ROWS, max_size=20), st.lists(pages() | LOOKUPS | CHANGES, max_size=14))
def test_an_entry_never_contradicts_its_list(bounds, rows, steps):
    cache, plain, asked_so_far = Cache(MIB, bounds), PlainList(rows), []
    for step in steps:
        if isinstance(step, tuple) and len(step) == 2:
            cache.apply(Event([plain.change(*step)]))
        else:
            ask(cache, plain, step)
            asked_so_far.append(step)
        if (entry := cache.trusted(KEY)) is None:
            assert not asked_so_far
            continue
        assert (entry.version, entry.count) == (plain.version, len(plain.in_order()))
        assert entry.prefix <= bounds.max_prefix and entry.points <= bounds.max_points
        known = entry.rows.to_ids(0, entry.prefix + entry.points)
        assert len(set(known)) == len(known)
        for asked in asked_so_far:
            query, expected = query_of(plain, asked)
            answers(query, entry, expected)
            if (snapshot := cache.extract(entry, fetch := query.exact())) is not None:
                assert snapshot == plain.snapshot(fetch)
        copy = Cache(MIB, bounds)
        copy.adopt(cache.export(KEY))
        assert (
            copy.trusted(KEY) is None and copy.peek(KEY).rows.to_ids(0, entry.prefix) == known[: entry.prefix]
        )


def mixed_list(count, large=1000):
    return PlainList(
        Row(n, n, 0, n + 1, 1, 0, False, bytes([n]) * (large if n % 7 == 0 else 5)) for n in range(count)
    )


def pages_of_ten(plain):
    rows = plain.in_order()
    return [
        PageFetch(Order.NEWEST_FIRST, 10, after=list(rows[at - 1].place) if at else None, with_data=True)
        for at in range(0, len(rows), 10)
    ]


def test_data_that_was_asked_for_stays_cached_through_changes_to_other_edges():
    cache, plain = new_cache(), mixed_list(80)
    wanted = pages_of_ten(plain)
    assert all(ask(cache, plain, page) for page in wanted)
    assert not any(ask(cache, plain, page) for page in wanted)
    assert cache.trusted(KEY).page_count == 0

    cache.apply(Event([plain.change([Row(99, 99, 0, 100, 2, 0, False, b"new")], [3])]))
    assert not any(ask(cache, plain, page) for page in wanted)
    cache.apply(Event([plain.change([Row(7, 7, 0, 8, 3, 0, False, b"!" * 1000)], [])]))
    assert sum(ask(cache, plain, page) for page in wanted) == 1


def test_an_entry_keeps_the_data_that_was_asked_for_last_within_its_bound():
    cache, plain = Cache(MIB, Bounds(max_data=5000)), mixed_list(80)
    for page in pages_of_ten(plain):
        ask(cache, plain, page)
        assert ask(cache, plain, page) == 0 and cache.trusted(KEY).rows.data_size <= 5000


def test_a_prefix_goes_to_another_node_without_its_large_data():
    cache, plain = new_cache(), mixed_list(8)
    ask(cache, plain, PageFetch(Order.NEWEST_FIRST, 10, with_data=True))
    prefix = cache.extract(cache.trusted(KEY), Fetch(KEY, prefix=8)).prefix
    assert max(map(len, prefix.data.values())) <= SMALL_DATA < cache.trusted(KEY).rows.data_size


def test_an_event_that_would_rewrite_too_much_drops_the_rest():
    cache = Cache(2**20, Bounds(max_rewritten=100_000))
    for from_id in range(20):
        fill(cache, 1, from_id, [5, 6])
    cache.apply(Event([Change(list_key(1, from_id), 1, 2, 1, removed=[5]) for from_id in range(20)]))
    counts = [(entry := cache.peek(list_key(1, from_id))) and entry.count for from_id in range(20)]
    assert counts[0] == 1 and counts[-1] is None and set(counts) == {1, None}


def test_a_large_entry_that_is_doubted_stays_so_and_keeps_its_rows():
    fill(cache := new_cache(), TYPE, FROM_ID, range(79, -1, -1))
    assert cache.trusted(KEY).size > 512
    cache.doubt(KEY)
    assert cache.trusted(KEY) is None
    assert cache.peek(KEY).doubted and cache.peek(KEY).rows.to_ids(0, 1) == [79]
