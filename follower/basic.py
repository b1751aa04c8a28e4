"""The basic calls, each as one question or one write."""

from collections.abc import Callable, Coroutine, Mapping
from contextlib import suppress
from time import monotonic
from typing import Any, TypeVar

from follower.reads import Reading, Reads
from follower.writes import Writes
from tao.cache import packed
from tao.cache.lists import ListEntry
from tao.cache.packed import Row
from tao.cache.questions import CountQuestion, LookupQuestion, ObjectQuestion, PageQuestion, Question
from tao.cache.store import Cache
from tao.catalog.types import TypeRecord
from tao.errors import TaoError
from tao.keys import list_key, object_key
from tao.limits import Limits
from tao.wire import messages
from tao.wire.messages import AssocCount, EdgeAction, EdgeWrite, Order
from tao.wire.peer_messages import Page

T = TypeVar("T")
Handler = Callable[[Any], object]

_MAX_I32 = 2**31 - 1
# An edge and its target may get their times from different databases.
CLOCK_SLACK_MS = 10_000
# Among more, one is sure to be old, and to need the database anyway.
_MAX_DATED_TARGETS = 64


class BasicCalls:
    def __init__(
        self,
        reads: Reads,
        writes: Writes,
        limits: Limits,
        cache: Cache,
        types: Callable[[], Mapping[int, TypeRecord]],
    ) -> None:
        self._cache = cache
        self._types = types
        self._reads = reads
        self._writes = writes
        self._limits = limits

    def handlers(self) -> dict[str, Handler]:
        write, page, edge = self._write, self._page, self._edge
        return {
            "addAssoc": lambda args: write(EdgeAction.PUT, args, data=args.data),
            "deleteAssoc": lambda args: write(EdgeAction.REMOVE, args),
            "refreshUpdateTime": lambda args: write(EdgeAction.TOUCH, args),
            "setAssocRank": lambda args: write(EdgeAction.SET_RANK, args, rank=args.rank),
            "invalid": lambda args: self._writes.one(
                EdgeWrite(EdgeAction.RECOUNT, args.assoc_type, args.from_id, 0)
            ),
            "isAssoc": lambda args: edge(args, bool),
            "getAssoc": lambda args: edge(args, lambda rows: rows[0].id if rows else 0),
            "getAssocData": lambda args: edge(
                args, lambda rows: rows[0].data if rows else b"", with_data=True
            ),
            "listAssoc": lambda args: page(args, Page(Order.NEWEST_FIRST, args.limit, args.offset)),
            "listAssocByRank": lambda args: page(
                args, Page(Order.BY_RANK, args.limit, args.offset, low=args.rank)
            ),
            "getAssocTimeRange": lambda args: page(
                args, Page(Order.NEWEST_FIRST, args.limit, 0, args.high, args.low)
            ),
            "getAssocCount": lambda args: self._ask(CountQuestion(_key(args)), _as_i32),
            "filterAssoc": self._filter,
            "multiGetCount": self._counts,
        }

    def _write(self, action: EdgeAction, args: Any, **values: Any) -> Coroutine[Any, Any, bool]:
        return self._writes.one(EdgeWrite(action, args.assoc_type, args.from_id, args.to_id, **values))

    def _edge(self, args: Any, render: Callable[[list[Row]], object], with_data: bool = False) -> object:
        return self._look_up(args.assoc_type, LookupQuestion(_key(args), [args.to_id], with_data), render)

    def _page(self, args: Any, page: Page) -> object:
        self._limits.check_page(page.offset, page.limit)
        return self._ask(PageQuestion(_key(args), page), lambda found: packed.ids(found.edges))

    def _filter(self, args: messages.FilterAssocArgs) -> object:
        self._limits.check_batch("toIds", len(args.to_ids))
        question = LookupQuestion(_key(args), list(dict.fromkeys(args.to_ids)))
        return self._look_up(args.assoc_type, question, lambda rows: {row.to_id for row in rows})

    def _look_up(
        self, assoc_type: int, question: LookupQuestion, render: Callable[[list[Row]], object]
    ) -> object:
        record = self._types().get(assoc_type)
        if record and record.after_target and len(question.to_ids) <= _MAX_DATED_TARGETS:
            entry = self._cache.peek(question.key)
            longest = self._cache.bounds.max_prefix
            if isinstance(entry, ListEntry) and entry.count > longest and question.answer(entry) is None:
                return self._look_up_after_targets(question, render)
        return self._ask(question, render)

    async def _look_up_after_targets(
        self, question: LookupQuestion, render: Callable[[list[Row]], object]
    ) -> object:
        """No edge of this type is older than its target, so a recent target is in the prefix or nowhere."""
        reading, targets = self._reading(), [ObjectQuestion(object_key(to_id)) for to_id in question.to_ids]
        # The bound only saves work: the list's own shard can answer while a target's is away.
        with suppress(TaoError):
            brief = Reading(monotonic() + self._limits.request_timeout_s / 4)
            found = [entry.stored async for wave in self._reads.answers(targets, brief) for entry in wave]
            if found and all(found):
                question.oldest = min(stored.created_at for stored in found if stored) - CLOCK_SLACK_MS
        return await self._fetch(question, render, reading)

    async def _counts(self, args: messages.MultiGetCountArgs) -> list[AssocCount]:
        self._limits.check_batch("fromIds", len(args.from_ids))
        questions = [CountQuestion(list_key(args.assoc_type, from_id)) for from_id in args.from_ids]
        counts = [count async for wave in self._reads.answers(questions, self._reading()) for count in wave]
        return [
            AssocCount(from_id, _as_i32(count)) for from_id, count in zip(args.from_ids, counts, strict=True)
        ]

    def _ask(self, question: Question[T], render: Callable[[T], object]) -> object:
        reading = self._reading()
        answer = self._reads.cached(question, reading)
        return self._fetch(question, render, reading) if answer is None else render(answer)

    async def _fetch(self, question: Question[T], render: Callable[[T], object], reading: Reading) -> object:
        return render(await self._reads.answer(question, reading))

    def _reading(self) -> Reading:
        return Reading(monotonic() + self._limits.request_timeout_s)


def _key(args: Any) -> bytes:
    return list_key(args.assoc_type, args.from_id)


def _as_i32(count: int) -> int:
    return min(count, _MAX_I32)
