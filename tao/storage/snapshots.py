"""Answering fetches from the database. Fence, version, count and rows are all read at one moment."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from sqlalchemy import Dialect

from tao.cache import packed
from tao.cache.packed import Row
from tao.errors import InvalidArgument, NotMine, TaoError
from tao.keys import id_of, is_object_key, slot_of_key
from tao.storage import edges, objects, pages, sql
from tao.storage.edges import Head
from tao.storage.fences import Fence, Token, select_fences, to_fences
from tao.storage.objects import ObjectRow
from tao.storage.steps import LONG_WORK, Steps
from tao.wire.messages import Order
from tao.wire.peer_messages import Fetch, Page, Snapshot, StoredObject

Tokens = Mapping[int, Token] | None  # With none, any leader's fence will do, so long as the rows are here.

_SHORT_LIST = 100
# Each is a SELECT of its own. More are joined to their lists' rows, in the hope that all are short.
_SEPARATE_PREFIXES = 2
# More take too long for the event loop.
_MAX_IDS = 1000
_MAX_ROWS = 1000


class Fenced(NotMine):
    """The slot's fence does not admit this leader."""

    def __init__(self, slot: int, fence: Fence | None) -> None:
        super().__init__(f"slot {slot} is changing its leader or its database")
        self.slot = slot
        self.fence = fence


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
    dialect: Dialect, fetches: Sequence[Fetch], tokens: Tokens
) -> Steps[list[Snapshot | TaoError | None]]:
    """Outside a transaction. None for a fetch that needs one, since its large data takes more statements."""
    answers = yield from _read_all(dialect, fetches, tokens)
    return [None if answer.lacks_data() else _finished(answer) for answer in answers]


def read_snapshots(
    dialect: Dialect, fetches: Sequence[Fetch], tokens: Tokens, max_bytes: int
) -> Steps[list[Snapshot | TaoError]]:
    """In a transaction."""
    answers = yield from _read_all(dialect, fetches, tokens)
    stored = {answer.stored.id: answer.stored for answer in answers if answer.stored is not None}
    yield from objects.load_large_fields(dialect, stored.values(), max_bytes)
    for answer in answers:
        yield from _load_large_data(dialect, answer, max_bytes)
    return list(map(_finished, answers))


def _read_all(dialect: Dialect, fetches: Sequence[Fetch], tokens: Tokens) -> Steps[list[_Answer]]:
    """One statement; and a second, with their fences again, for lists that were not as short as was hoped."""
    if sum(len(fetch.to_ids or ()) for fetch in fetches) > _MAX_IDS:
        yield LONG_WORK
    answers = yield from _read(dialect, fetches, tokens, may_join=dialect.name == "mysql")
    rest = [fetch for fetch, answer in zip(fetches, answers, strict=True) if answer is None]
    later = filter(None, (yield from _read(dialect, rest, tokens, may_join=False)) if rest else ())
    return [answer or next(later) for answer in answers]


def _read(
    dialect: Dialect, fetches: Sequence[Fetch], tokens: Tokens, *, may_join: bool
) -> Steps[list[_Answer | None]]:
    of_lists = [fetch for fetch in fetches if not is_object_key(fetch.key)]
    paged = [(fetch.key, fetch.page) for fetch in of_lists if fetch.page is not None]
    prefixes: dict[bytes, int] = {}  # The longest that is wanted of each list.
    to_ids: dict[bytes, list[int]] = {}
    for fetch in of_lists:
        if fetch.prefix > prefixes.get(fetch.key, 0):
            prefixes[fetch.key] = fetch.prefix
        if fetch.to_ids:
            to_ids.setdefault(fetch.key, []).extend(fetch.to_ids)
    joined = [key for key, limit in prefixes.items() if limit <= _SHORT_LIST] if may_join else []
    if len(joined) <= _SEPARATE_PREFIXES:
        joined = []
    most_edges = max([prefixes.pop(key) for key in joined], default=0)

    groups = yield from sql.select_together(
        dialect,
        [
            select_fences(dialect, {slot_of_key(fetch.key) for fetch in fetches}),
            edges.select_heads(dialect, {fetch.key for fetch in of_lists}),
            objects.select_objects(dialect, {id_of(each.key) for each in fetches if is_object_key(each.key)}),
            edges.select_rows(dialect, to_ids),
            pages.select_short_lists(dialect, joined, most_edges) if joined else [],
            *(pages.select_page(dialect, key, Page(Order.NEWEST_FIRST, n)) for key, n in prefixes.items()),
            *(pages.select_page(dialect, key, page) for key, page in paged),
        ],
    )
    if sum(map(len, groups)) > _MAX_ROWS:
        yield LONG_WORK
    (fences, now_ms), heads, stored = (
        to_fences(groups[0]),
        edges.to_heads(groups[1]),
        objects.to_objects(groups[2]),
    )
    found, rest = edges.to_rows(to_ids, groups[3]), iter(groups[5:])
    newest = {key: pages.to_page(next(rest), Order.NEWEST_FIRST) for key in prefixes}
    if len(groups[4]) <= most_edges * len(joined):
        for key, rows in edges.to_rows(joined, groups[4]).items():
            if key in heads and len(rows) == heads[key].count:
                newest[key] = pages.in_order(rows.values(), Order.NEWEST_FIRST)

    answers: list[_Answer | None] = []
    for fetch in fetches:
        key, slot = fetch.key, slot_of_key(fetch.key)
        page = next(rest) if fetch.page is not None and not is_object_key(key) else []
        fence = fences.get(slot)
        if fence is None or not fence.admits(fence.token if tokens is None else tokens[slot]):
            answers.append(_Answer(fetch, Fenced(slot, fence), now_ms))
        elif is_object_key(key):
            row = stored.get(id_of(key))
            alive = row if row is not None and row.is_alive(now_ms) else None
            answers.append(_Answer(fetch, Snapshot(0, fence.last_sequence), now_ms, alive))
        else:
            head = heads.get(key) or Head()
            snapshot = Snapshot(head.version, fence.last_sequence, head.count)
            answer = _Answer(fetch, snapshot, now_ms)
            has_prefix = head.version and head.count and fetch.prefix > 0
            if has_prefix and key in newest:
                snapshot.prefix = packed.pack(newest[key][: fetch.prefix])
            if head.version and fetch.to_ids:  # A list that was never written has no edges.
                answer.found = [
                    found[key][each] for each in dict.fromkeys(fetch.to_ids) if each in found[key]
                ]
            if head.version and fetch.page is not None:
                answer.page = pages.to_page(page, fetch.page.order)
            answers.append(None if has_prefix and key not in newest else answer)
    return answers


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
