"""Answering fetches from the database. Fence, version, count and rows are all read at one moment."""

from collections.abc import Mapping, Sequence

from sqlalchemy import Connection

from tao.cache import packed
from tao.cache.packed import Row
from tao.errors import InvalidArgument, NotMine, TaoError
from tao.keys import id_of, is_object_key, slot_of_key
from tao.storage import edges, objects
from tao.storage.edges import Head
from tao.storage.fences import Fence, Token, read_fences
from tao.storage.objects import ObjectRow
from tao.wire.messages import Order
from tao.wire.peer_messages import Fetch, Page, Snapshot, StoredObject

_SHORT_LIST = 100


class Fenced(NotMine):
    """The slot's fence does not admit this leader."""

    def __init__(self, slot: int, fence: Fence | None) -> None:
        super().__init__(f"slot {slot} is changing its leader or its database")
        self.slot = slot
        self.fence = fence


def read_snapshots(
    connection: Connection, fetches: Sequence[Fetch], tokens: Mapping[int, Token] | None, max_bytes: int
) -> list[Snapshot | TaoError]:
    """With no `tokens`, any leader's fence will do, so long as the slot's rows are here."""
    fences, now_ms = read_fences(connection, {slot_of_key(fetch.key) for fetch in fetches}, lock=False)
    keys = dict.fromkeys(fetch.key for fetch in fetches)
    heads = edges.read_heads(connection, [key for key in keys if not is_object_key(key)])
    found = objects.read_objects(connection, [id_of(key) for key in keys if is_object_key(key)], max_bytes)
    counts = {key: head.count for key, head in heads.items() if head.count <= _SHORT_LIST}
    short = {each.key: counts[each.key] for each in fetches if 0 < counts.get(each.key, 0) <= each.prefix}
    whole = edges.read_whole_lists(connection, short) if len(short) > 1 else {}
    results: list[Snapshot | TaoError] = []
    for fetch in fetches:
        slot = slot_of_key(fetch.key)
        fence = fences.get(slot)
        if fence is None or not fence.admits(fence.token if tokens is None else tokens[slot]):
            results.append(Fenced(slot, fence))
        elif is_object_key(fetch.key):
            results.append(_object_snapshot(found.get(id_of(fetch.key)), fence.last_sequence, now_ms))
        else:
            head = heads.get(fetch.key, Head())
            rows = whole.get(fetch.key)
            results.append(_list_snapshot(connection, fetch, head, rows, fence.last_sequence, max_bytes))
    return results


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


def _list_snapshot(
    connection: Connection, fetch: Fetch, head: Head, whole: list[Row] | None, as_of: int, max_bytes: int
) -> Snapshot | TaoError:
    key = fetch.key
    snapshot = Snapshot(version=head.version, as_of=as_of, count=head.count)
    if not head.version:
        return snapshot  # Never written.
    if fetch.prefix and head.count:
        newest = whole or edges.read_page(connection, key, Page(Order.NEWEST_FIRST, fetch.prefix))
        snapshot.prefix = packed.pack(newest[: fetch.prefix])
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
