"""Answering fetches from the database. Fence, version, count and rows are all read at one moment."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from sqlalchemy import Connection

from tao.cache import packed
from tao.cache.packed import Row
from tao.errors import InvalidArgument, NotMine, TaoError
from tao.keys import id_of, is_object_key, slot_of_key
from tao.storage import edges, objects, sql
from tao.storage.edges import Head
from tao.storage.fences import Fence, Token, select_fences, to_fences
from tao.storage.objects import ObjectRow
from tao.wire.messages import Order
from tao.wire.peer_messages import Fetch, Page, Snapshot, StoredObject

_SHORT_LIST = 100
# Each is a SELECT of its own in the first statement. For more, a second statement for them all costs less.
_PREFIXES_AT_ONCE = 6


class Fenced(NotMine):
    """The slot's fence does not admit this leader."""

    def __init__(self, slot: int, fence: Fence | None) -> None:
        super().__init__(f"slot {slot} is changing its leader or its database")
        self.slot = slot
        self.fence = fence


@dataclass(slots=True)
class _Found:
    fences: dict[int, Fence]
    now_ms: int
    heads: dict[bytes, Head]
    objects: dict[int, ObjectRow]
    newest: dict[bytes, list[Row]]


def fit_one_statement(fetches: Sequence[Fetch]) -> bool:
    details = any(fetch.to_ids or fetch.page is not None for fetch in fetches)
    return not details and len(_prefixes(fetches)) <= _PREFIXES_AT_ONCE


def read_at_once(
    connection: Connection, fetches: Sequence[Fetch], tokens: Mapping[int, Token] | None
) -> list[Snapshot | TaoError] | None:
    """For fetches that `fit_one_statement`, as a GLANCE. None if an object is too large."""
    found = _find(connection, fetches, _prefixes(fetches))
    if any(row.fields is None for row in found.objects.values()):
        return None
    return [_snapshot(fetch, found, tokens) for fetch in fetches]


def read_snapshots(
    connection: Connection, fetches: Sequence[Fetch], tokens: Mapping[int, Token] | None, max_bytes: int
) -> list[Snapshot | TaoError]:
    """In a transaction. With no `tokens`, any leader's fence will do, so long as the slot's rows are here."""
    prefixes = _prefixes(fetches)
    if len(prefixes) <= _PREFIXES_AT_ONCE:
        found = _find(connection, fetches, prefixes)
    else:
        found = _find(connection, fetches, {})
        found.newest = _read_many_prefixes(connection, prefixes, found.heads)
    wanted = (found.objects.get(each) for each in _object_ids(fetches))
    objects.load_large_fields(connection, filter(None, wanted), max_bytes)
    results = [_snapshot(fetch, found, tokens) for fetch in fetches]
    return [
        _with_details(connection, fetch, result, max_bytes) if isinstance(result, Snapshot) else result
        for fetch, result in zip(fetches, results, strict=True)
    ]


def _prefixes(fetches: Sequence[Fetch]) -> dict[bytes, int]:
    """The longest that is wanted of each list."""
    prefixes: dict[bytes, int] = {}
    for fetch in fetches:
        if fetch.prefix > prefixes.get(fetch.key, 0) and not is_object_key(fetch.key):
            prefixes[fetch.key] = fetch.prefix
    return prefixes


def _object_ids(fetches: Sequence[Fetch]) -> Iterable[int]:
    return dict.fromkeys(id_of(fetch.key) for fetch in fetches if is_object_key(fetch.key))


def _find(connection: Connection, fetches: Sequence[Fetch], prefixes: Mapping[bytes, int]) -> _Found:
    fence_rows, head_rows, object_rows, *edge_rows = sql.run_together(
        connection,
        [
            select_fences(connection, {slot_of_key(fetch.key) for fetch in fetches}),
            edges.select_heads(connection, {fetch.key for fetch in fetches if not is_object_key(fetch.key)}),
            objects.select_objects(connection, _object_ids(fetches)),
            *(edges.select_newest(connection, key, limit) for key, limit in prefixes.items()),
        ],
    )
    newest = {
        key: edges.newest_first(map(edges.to_row, rows))
        for key, rows in zip(prefixes, edge_rows, strict=True)
    }
    return _Found(*to_fences(fence_rows), edges.to_heads(head_rows), objects.to_objects(object_rows), newest)


def _read_many_prefixes(
    connection: Connection, prefixes: Mapping[bytes, int], heads: Mapping[bytes, Head]
) -> dict[bytes, list[Row]]:
    counts = {key: heads[key].count for key in prefixes if key in heads and heads[key].count}
    short = {key: count for key, count in counts.items() if 0 < count <= min(_SHORT_LIST, prefixes[key])}
    newest = edges.read_whole_lists(connection, short) if len(short) > 1 else {}
    for key in counts.keys() - newest.keys():
        newest[key] = edges.read_page(connection, key, Page(Order.NEWEST_FIRST, prefixes[key]))
    return newest


def _snapshot(fetch: Fetch, found: _Found, tokens: Mapping[int, Token] | None) -> Snapshot | TaoError:
    slot = slot_of_key(fetch.key)
    fence = found.fences.get(slot)
    if fence is None or not fence.admits(fence.token if tokens is None else tokens[slot]):
        return Fenced(slot, fence)
    if is_object_key(fetch.key):
        return _object_snapshot(found.objects.get(id_of(fetch.key)), fence.last_sequence, found.now_ms)
    head = found.heads.get(fetch.key, Head())
    snapshot = Snapshot(version=head.version, as_of=fence.last_sequence, count=head.count)
    if head.version and head.count and fetch.prefix > 0:
        snapshot.prefix = packed.pack(found.newest[fetch.key][: fetch.prefix])
    return snapshot


def _object_snapshot(row: ObjectRow | None, as_of: int, now_ms: int) -> Snapshot | TaoError:
    if row is None or not row.is_alive(now_ms):
        return Snapshot(version=0, as_of=as_of)
    if row.fields is None:
        return NotMine("too many large objects were asked for at once")  # The sender asks again.
    return Snapshot(
        version=row.version,
        as_of=as_of,
        stored_object=StoredObject(row.object_type, row.created_at, row.fields, row.expires_at),
        life_ms=None if row.expires_at is None else row.expires_at - now_ms,
    )


def _with_details(
    connection: Connection, fetch: Fetch, snapshot: Snapshot, max_bytes: int
) -> Snapshot | TaoError:
    """Adds the single edges and the page that were asked for."""
    key = fetch.key
    if is_object_key(key) or not snapshot.version:  # A list that was never written has none.
        return snapshot
    if fetch.to_ids:
        rows = list(edges.read_rows(connection, {key: fetch.to_ids})[key].values())
        loaded = edges.with_large_data(connection, key, rows, max_bytes) if fetch.with_data else rows
        if len(loaded) < len(rows):
            return InvalidArgument(
                f"these edges' data is over max_message ({max_bytes} bytes): ask for fewer"
            )
        snapshot.found = packed.pack(loaded)
    if fetch.page is not None:
        rows = edges.read_page(connection, key, fetch.page)
        loaded = (
            edges.with_large_data(connection, key, rows, max_bytes // 4) if fetch.page.with_data else rows
        )
        snapshot.page, snapshot.page_cut = packed.pack(loaded), len(loaded) < len(rows)
    return snapshot
