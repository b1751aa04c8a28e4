"""Converts between cache entries and the snapshots that answer fetches."""

from tao.cache.format.constants import NEVER
from tao.cache.format.entry import Entry, PageNote
from tao.cache.format.rows import RowsBuilder, absent, from_packed, to_packed
from tao.cache.query import CacheQuery
from tao.messages.peer import Fetch, Snapshot
from tao.model.fetches import ALL_HIDDEN
from tao.model.keys import is_object_key


def to_entry(fetch: Fetch, snapshot: Snapshot, trusted_at: int = 0, expires_at: float = NEVER) -> Entry:
    entry = Entry()
    entry.version, entry.as_of, entry.count = snapshot.version, snapshot.as_of, snapshot.count
    entry.trusted_at, entry.expires_at = trusted_at, expires_at
    if is_object_key(fetch.key):
        return entry.with_object(snapshot.stored_object)
    builder, prefix = RowsBuilder(), from_packed(snapshot.prefix)
    builder.add(prefix, 0, prefix.length)
    if fetch.to_ids:
        found, in_prefix = from_packed(snapshot.found), set(prefix.to_ids(0, prefix.length))
        found_ids = found.to_ids(0, found.length)
        missing = list(set(fetch.to_ids).difference(in_prefix, found_ids))
        builder.add(absent(missing), 0, len(missing))
        start = 0
        for stop in [index for index, to_id in enumerate(found_ids) if to_id in in_prefix] + [found.length]:
            builder.add(found, start, stop)
            start = stop + 1
    if fetch.page is not None and fetch.page == ALL_HIDDEN and not fetch.to_ids:
        hidden = from_packed(snapshot.page)
        entry.has_all_hidden = hidden.length < ALL_HIDDEN.limit
        builder.add(hidden, 0, hidden.length if entry.has_all_hidden else 0)
    points = builder.length - prefix.length
    pages: list[PageNote] = []
    if fetch.page is not None:
        query, rows = CacheQuery(), from_packed(snapshot.page)
        query.load_page(fetch.page)
        builder.add(rows, 0, rows.length)
        pages.append((query.signature(), rows.length, snapshot.page_cut))
    return entry.with_rows(builder, prefix.length, points, pages)


def to_snapshot(entry: Entry, fetch: Fetch, as_of: int, now: float) -> Snapshot | None:
    """The answer to another node's miss, if the entry can tell."""
    snapshot = Snapshot(entry.version, as_of, entry.count)
    if is_object_key(fetch.key):
        snapshot.stored_object = entry.stored_object()
        if entry.expires_at != NEVER:
            snapshot.life_ms = max(0, int((entry.expires_at - now) * 1000))
        return snapshot
    if fetch.prefix:
        if fetch.prefix > entry.prefix and not entry.is_complete():
            return None
        snapshot.prefix = to_packed(entry.rows, list(range(min(fetch.prefix, entry.prefix))), False)
    if fetch.to_ids is not None:
        query = CacheQuery()
        query.load_lookup(fetch.to_ids)
        query.hidden, query.with_data = True, fetch.with_data
        if not query.select(entry):
            return None
        snapshot.found = to_packed(entry.rows, query.selected(), fetch.with_data)
    if fetch.page is not None:
        query = CacheQuery()
        query.load_page(fetch.page)
        if not query.select(entry):
            return None
        snapshot.page, snapshot.page_cut = to_packed(entry.rows, query.selected(), query.with_data), query.cut
    return snapshot
