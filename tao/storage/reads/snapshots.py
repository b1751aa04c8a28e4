"""Answering fetches from the database. Fence, version, count and rows are all read at one moment."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import Dialect

from tao.messages.peer import Fetch, PageFetch, Snapshot, StoredObject
from tao.messages.public import Order
from tao.model import packed
from tao.model.errors import InvalidArgument, NotMine, TaoError
from tao.model.keys import id_of, is_object_key, slot_of_key
from tao.model.packed import Row
from tao.storage.reads.short_reads import Owners, read_short
from tao.storage.rows import edges, objects, pages
from tao.storage.rows.edges import Head
from tao.storage.rows.fences import Fenced, select_fences, to_fences
from tao.storage.rows.objects import ObjectRow
from tao.storage.statements import sql
from tao.storage.statements.steps import LONG_WORK, PAUSE, Steps

# More take too long for the event loop. The rows are those of one list, which are converted in one go.
_MAX_IDS = 1000
_MAX_ROWS = 1000
_ROWS_PER_TURN = 400


@dataclass(slots=True)
class _Answer:
    """A fetch's snapshot, but for what may need its large data loaded."""

    fetch: Fetch
    snapshot: Snapshot | TaoError
    now_ms: int
    stored: ObjectRow | None = None
    found: list[Row] = field(default_factory=list)
    page: list[Row] = field(default_factory=list)

    def lacks_data(self) -> bool:
        if self.stored is not None:
            return self.stored.fields is None
        rows = self.found * self.fetch.with_data + self.page * bool(
            self.fetch.page and self.fetch.page.with_data
        )
        return any(row.data is None for row in rows)


def read_at_once(
    dialect: Dialect, fetches: Sequence[Fetch], owners: Owners
) -> Steps[list[Snapshot | TaoError | None]]:
    """Outside a transaction. None for a fetch that needs one, since its large data takes more statements.

    The usual fetches share one statement. The others share a second, which reads their fences again.
    """
    results = yield from read_short(dialect, fetches, owners)
    rest = [at for at, result in enumerate(results) if result is None and not is_object_key(fetches[at].key)]
    if rest:
        answers = yield from _read(dialect, [fetches[at] for at in rest], owners)
        for at, answer in zip(rest, answers, strict=True):
            results[at] = None if answer.lacks_data() else _finished(answer)
    return results


def read_snapshots(
    dialect: Dialect, fetches: Sequence[Fetch], owners: Owners, max_bytes: int
) -> Steps[list[Snapshot | TaoError]]:
    """Answers the fetches, inside the caller's transaction."""
    results = yield from read_short(dialect, fetches, owners)
    rest = [fetch for fetch, result in zip(fetches, results, strict=True) if result is None]
    later = iter((yield from read_with_large_data(dialect, rest, owners, max_bytes)) if rest else ())
    return [next(later) if result is None else result for result in results]


def read_with_large_data(
    dialect: Dialect, fetches: Sequence[Fetch], owners: Owners, max_bytes: int
) -> Steps[list[Snapshot | TaoError]]:
    """Answers the fetches with all of their data, inside a transaction."""
    answers = yield from _read(dialect, fetches, owners)
    stored = {answer.stored.id: answer.stored for answer in answers if answer.stored is not None}
    yield from objects.load_large_fields(dialect, stored.values(), max_bytes)
    for answer in answers:
        yield from _load_large_data(dialect, answer, max_bytes)
    return list(map(_finished, answers))


def _read(dialect: Dialect, fetches: Sequence[Fetch], owners: Owners) -> Steps[list[_Answer]]:
    """One statement."""
    if sum(len(fetch.to_ids or ()) for fetch in fetches) > _MAX_IDS:
        yield LONG_WORK
    of_lists = [fetch for fetch in fetches if not is_object_key(fetch.key)]
    paged = [(fetch.key, fetch.page) for fetch in of_lists if fetch.page is not None]
    prefixes: dict[bytes, int] = {}  # The longest that is wanted of each list.
    to_ids: dict[bytes, list[int]] = {}
    for fetch in of_lists:
        if fetch.prefix > prefixes.get(fetch.key, 0):
            prefixes[fetch.key] = fetch.prefix
        if fetch.to_ids:
            to_ids.setdefault(fetch.key, []).extend(fetch.to_ids)

    groups = yield from sql.select_together(
        dialect,
        [
            select_fences(dialect, {slot_of_key(fetch.key) for fetch in fetches}),
            edges.select_heads(dialect, {fetch.key for fetch in of_lists}),
            objects.select_objects(dialect, {id_of(each.key) for each in fetches if is_object_key(each.key)}),
            edges.select_rows(dialect, to_ids),
            *(
                pages.select_page(dialect, key, PageFetch(Order.NEWEST_FIRST, n))
                for key, n in prefixes.items()
            ),
            *(pages.select_page(dialect, key, page) for key, page in paged),
        ],
    )
    if max(map(len, groups)) > _MAX_ROWS:
        yield LONG_WORK
    (fences, now_ms), heads, stored = (
        to_fences(groups[0]),
        edges.to_heads(groups[1]),
        objects.to_objects(groups[2]),
    )
    found = edges.to_rows(to_ids, groups[3])
    orders = [Order.NEWEST_FIRST] * len(prefixes) + [page.order for _, page in paged]
    rest = iter((yield from _to_pages(groups[4:], orders)))
    newest = {key: next(rest) for key in prefixes}

    answers = []
    for fetch in fetches:
        key, slot = fetch.key, slot_of_key(fetch.key)
        page = next(rest) if fetch.page is not None and not is_object_key(key) else []
        fence = fences.get(slot)
        if fence is None or not fence.admits(fence.owner if owners is None else owners[slot]):
            answers.append(_Answer(fetch, Fenced(slot, fence), now_ms))
        elif is_object_key(key):
            row = stored.get(id_of(key))
            alive = row if row is not None and row.is_alive(now_ms) else None
            answers.append(_Answer(fetch, Snapshot(0, fence.last_sequence), now_ms, alive))
        else:
            head = heads.get(key) or Head()
            snapshot = Snapshot(head.version, fence.last_sequence, head.count)
            answer = _Answer(fetch, snapshot, now_ms)
            if head.version and head.count and fetch.prefix > 0:
                snapshot.prefix = packed.pack(newest[key][: fetch.prefix])
            if head.version and fetch.to_ids:  # A list that was never written has no edges.
                answer.found = [
                    found[key][each] for each in dict.fromkeys(fetch.to_ids) if each in found[key]
                ]
            if head.version and fetch.page is not None:
                answer.page = page
            answers.append(answer)
    return answers


def _to_pages(groups: list[list[Any]], orders: list[Order]) -> Steps[list[list[Row]]]:
    converted, rows_in_turn = [], 0
    for rows, order in zip(groups, orders, strict=True):
        if rows_in_turn and rows_in_turn + len(rows) > _ROWS_PER_TURN:
            yield PAUSE
            rows_in_turn = 0
        converted.append(pages.to_page(rows, order))
        rows_in_turn += len(rows)
    return converted


def _load_large_data(dialect: Dialect, answer: _Answer, max_bytes: int) -> Steps[None]:
    fetch, snapshot = answer.fetch, answer.snapshot
    if not isinstance(snapshot, Snapshot):
        return
    if fetch.with_data and answer.found:
        loaded = yield from edges.load_large_data(
            dialect, [(fetch.key, row) for row in answer.found], max_bytes
        )
        if len(loaded) < len(answer.found):
            answer.snapshot = InvalidArgument(
                f"these edges' data is over max_message ({max_bytes} bytes): ask for fewer"
            )
        answer.found = loaded
    if fetch.page is not None and fetch.page.with_data:
        keyed = [(fetch.key, row) for row in answer.page]
        answer.page = yield from edges.load_large_data(dialect, keyed, max_bytes // 4)
        snapshot.page_cut = len(answer.page) < len(keyed)


def _finished(answer: _Answer) -> Snapshot | TaoError:
    snapshot, row = answer.snapshot, answer.stored
    if not isinstance(snapshot, Snapshot):
        return snapshot
    if row is not None:
        if row.fields is None:
            return NotMine("too many large objects were asked for at once")  # The sender asks again.
        snapshot.version = row.version
        snapshot.stored_object = StoredObject(row.object_type, row.created_at, row.fields, row.expires_at)
        snapshot.life_ms = None if row.expires_at is None else row.expires_at - answer.now_ms
    elif snapshot.version:
        snapshot.found = packed.pack(answer.found) if answer.fetch.to_ids else None
        snapshot.page = None if answer.fetch.page is None else packed.pack(answer.page)
    return snapshot
