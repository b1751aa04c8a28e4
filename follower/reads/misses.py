"""What reads that miss have in common: what to fetch, version checks, fallbacks, and their time limits."""

import asyncio
from collections.abc import Callable, Coroutine, Mapping, Sequence
from time import monotonic
from typing import Any

from follower.questions.arguments import ReadArguments
from follower.questions.question import Question
from follower.reads.fills import Fills
from follower.reads.stale import StaleReads
from tao.cache.fill import Filled
from tao.cache.format.entry import Entry
from tao.cache.query import CacheQuery
from tao.cache.store import Cache
from tao.concurrency.background import wait_for_all
from tao.concurrency.promises import Promise
from tao.messages.peer import Fetch
from tao.model.errors import TaoError, Unavailable, error_for
from tao.model.fetches import is_long
from tao.model.keys import OBJECTS, list_key, object_key, slot_of_id
from tao.model.slots import SLOT_COUNT
from tao.model.types.edge_types import TypeRecord
from tao.native import memory
from tao.routing.links.other_shards import OtherShard, OtherShards

# An edge and its target may get their times from different databases.
CLOCK_SLACK_MS = 10_000

_ROUNDS = 4
_MAX_MISSED_KEYS = 10_000  # Only combinations and walks can miss more often than a call has queries.
_MAX_UNAWAITED_CHECKS = 1000
_SKIP_WAITING_S = 0.25
# A lookup with more targets than this is sure to have an old one, and to need the database anyway.
_MAX_DATED_TARGETS = 64


class Miss:
    """A query that the cache could not answer.

    Call `Reads.start_fetch`, wait, and call `Reads.outcome`. Do so again for as long as that gives None.
    """

    def __init__(self, question: Question) -> None:
        self.question = question
        self.rounds = 0
        self.first_fetch: Fetch | None = None  # Tried before any fetch that the query itself would make.
        self.pending: Promise | None = None
        self.filled: Entry | None = None  # What the last round gave.
        self.is_check = False  # The cached entry may be used if its check fails.
        self.from_replica: Entry | None = None
        self.is_degraded = False


class Reads:
    def __init__(
        self,
        cache: Cache,
        fills: Fills,
        check_wait_s: float,
        is_current: Callable[[], bool],
        types: Callable[[], Mapping[int, TypeRecord]],
        stale: StaleReads | None = None,
        other_shards: OtherShards | None = None,
    ) -> None:
        self.misses = self.passed_on = 0
        self.is_turn_spent = False  # A read has used up this turn of the event loop.
        self._answer_view = Entry()  # For one kept answer at a time.
        self.spare_parts: list[Any] = []  # Making a ReadPart costs more than filling one.
        self._other_shards = other_shards
        self._seen = bytearray(8 * SLOT_COUNT)
        self.unconfirmed = 0
        self.cache = cache
        self.fills = fills
        self._check_wait_s = check_wait_s
        self.is_current = is_current
        self.types = types
        self._stale = stale
        self._checks: dict[Promise, float] = {}  # Oldest first.
        self._check_failed_at = -_SKIP_WAITING_S

    @property
    def checks_failing(self) -> bool:
        now = monotonic()
        oldest = next(iter(self._checks.values()), now)
        return now - oldest > self._check_wait_s or now - self._check_failed_at < _SKIP_WAITING_S

    def spend_turn(self) -> None:
        """Makes other batches wait for a later turn, so that large ones cannot add up to one long turn."""
        if not self.is_turn_spent:
            self.is_turn_spent = True
            asyncio.get_running_loop().call_soon(self._begin_turn)

    def _begin_turn(self) -> None:
        self.is_turn_spent = False

    def may_pass_on(self, read: ReadArguments) -> bool:
        """A part is never passed on again, so there is one hop and no loop."""
        others = self._other_shards
        return others is not None and others.has_any and not (read.is_part or read.freshness.strong)

    def shard_for(self, read: ReadArguments, query: CacheQuery) -> OtherShard | None:
        """None if this node is to answer. A query that needs the database goes straight to the leader."""
        assert self._other_shards is not None
        if read.freshness.needs_database(query):
            return None
        return self._other_shards.of_slot(slot_of_id(query.id))

    def set_floors(self, read: ReadArguments, query: CacheQuery) -> None:
        """Says how fresh another node's answer must be."""
        slot = slot_of_id(query.id)
        query.floor = max(read.freshness.min_sequence(query), self.cache.entries.written(slot))
        query.seen = memory.word(self._seen, slot)

    def note_answer(self, slot: int, sequence: int) -> None:
        """Records how fresh an answer was, so that a node that is further behind cannot give an older one."""
        memory.set_word(self._seen, slot, max(sequence, memory.word(self._seen, slot)))

    def note_miss(self, read: ReadArguments, query: CacheQuery) -> None:
        self.misses += 1
        if read.missed is None:
            read.missed = []
        if len(read.missed) < _MAX_MISSED_KEYS:
            read.missed.append(query.key())

    def start_fetch(self, miss: Miss, read: ReadArguments) -> None:
        freshness, query, view, entries = read.freshness, miss.question.query, read.view, self.cache.entries
        miss.is_check, miss.from_replica = False, None
        miss.rounds += 1
        assert miss.rounds <= _ROUNDS, "an exact fetch always answers"
        is_cached = miss.rounds == 1 and entries.open_kept(view, query.space, query.id)
        min_sequence, is_strong = freshness.min_sequence(query), freshness.needs_database(query)
        if is_cached and self.cache.answers.select(query, view, self._answer_view) is not None:
            fetch = Fetch(query.key())  # Its version alone may confirm the whole entry.
            miss.is_check = not (is_strong or entries.is_restored(view)) and view.as_of >= min_sequence
        else:
            fetch = self._fetch_for(miss, view if is_cached else miss.filled)
        fetch.min_sequence, fetch.strong = max(min_sequence, query.seen), is_strong
        if query.space == OBJECTS:
            fetch.asked_in = read.token_namespace()
        if is_strong and not freshness.strong:
            miss.pending = self.fills.start(fetch, freshness.check_since(query))
        else:
            miss.pending = self.check(fetch) if miss.is_check else self.fills.start(fetch)

    def _fetch_for(self, miss: Miss, entry: Entry | None) -> Fetch:
        cache, query = self.cache, miss.question.query
        if miss.rounds == _ROUNDS:
            return query.exact()
        wider, miss.first_fetch = miss.first_fetch or miss.question.wider(entry, cache.bounds), None
        prefix = 0 if wider or entry is None else cache.whole_lists.prefix_after_miss(query, entry)
        if prefix:
            wider = Fetch(query.key(), prefix=prefix)
            if is_long(wider):  # This caller need not wait for the long fetch.
                self.fills.start(wider)
                wider = None
        return wider or query.exact()

    def outcome(self, miss: Miss, read: ReadArguments) -> Entry | None:
        """The entry from which the query has selected its rows. None if another fetch is needed."""
        query, answers, view = miss.question.query, self.cache.answers, read.view
        result = miss.pending.result() if miss.pending is not None and miss.pending.done() else None
        if isinstance(result, Filled):
            filled = result
            miss.is_degraded |= not (filled.authoritative or filled.fetch.strong)
            miss.filled = filled.entry
            return answers.select(query, filled.entry, view) or filled.entry_alone(query)
        entry = miss.from_replica
        # The entry is looked up again, since a view does not stay valid through a wait.
        if miss.is_check and self.cache.entries.open_kept(view, query.space, query.id):
            entry = view
        if entry is not None and entry.as_of >= read.freshness.min_sequence(query):
            entry = answers.select(query, entry, view)
            if entry is not None:
                self.unconfirmed += 1
                read.witness.doubt()
                miss.is_degraded = True
                return entry
        if result is not None:
            raise error_for(result.code, result.message)  # A copy: many readers share the result.
        if not miss.is_check:
            raise Unavailable("the leader or its database did not answer in time")
        return None

    def wait(
        self, misses: Sequence[Miss], read: ReadArguments, deadline: float
    ) -> Promise | Coroutine[Any, Any, None]:
        """Waits until each miss has its fill or its fallback, or until the deadline."""
        pending, is_plain = (
            misses[0].pending,
            len(misses) == 1 and not misses[0].is_check and self._stale is None,
        )
        if pending is not None and is_plain and self.fills.all_end_by(deadline):
            return pending
        return self._wait(misses, read, deadline, not self.checks_failing)

    def check(self, fetch: Fetch) -> Promise | None:
        if len(self._checks) >= _MAX_UNAWAITED_CHECKS and self.checks_failing:
            return None
        pending = self.fills.start(fetch)
        if pending not in self._checks:
            self._checks[pending] = monotonic()
            pending.add_done_callback(self._checked)
        return pending

    def _checked(self, pending: Promise) -> None:
        del self._checks[pending]
        if isinstance(pending.result(), TaoError):
            self._check_failed_at = monotonic()

    async def _ask_replicas(
        self, stale: StaleReads, misses: Sequence[Miss], read: ReadArguments, deadline: float
    ) -> None:
        """Gives a fallback to each miss whose fill is slow or has failed."""
        needy = {miss.pending for miss in misses if miss.pending and not miss.is_check}
        await wait_for_all(needy, min(deadline, monotonic() + stale.wait_s(self._check_wait_s)))
        stuck = [
            miss
            for miss in misses
            if miss.pending
            and not miss.is_check
            and not read.freshness.needs_database(miss.question.query)
            and (not miss.pending.done() or isinstance(miss.pending.result(), Unavailable))
        ]
        if stuck:
            queries = [miss.question.query for miss in stuck]
            floors = [read.freshness.min_sequence(query) for query in queries]
            for miss, entry in zip(stuck, await stale.entries(queries, floors, deadline), strict=True):
                miss.from_replica = entry

    async def _wait(
        self, misses: Sequence[Miss], read: ReadArguments, deadline: float, waits_for_checks: bool
    ) -> None:
        if self._stale is not None and not read.freshness.strong:
            await self._ask_replicas(self._stale, misses, read, deadline)
        checks_until = min(deadline, monotonic() + self._check_wait_s)
        needed = [
            miss.pending
            for miss in misses
            if miss.pending and not miss.is_check and miss.from_replica is None
        ]
        await wait_for_all(needed, deadline)
        if waits_for_checks and len(needed) < len(misses):
            await wait_for_all([miss.pending for miss in misses if miss.pending], checks_until)

    def has_dates(self, query: CacheQuery) -> bool:
        """Whether the targets' creation times may spare this lookup a search of a long list."""
        record = self.types().get(query.space)
        if record is None or not record.after_target or not 0 < query.id_count <= _MAX_DATED_TARGETS:
            return False
        entry = self.cache.peek(list_key(query.space, query.id))
        if entry is None or entry.count <= self.cache.bounds.max_prefix:
            return False
        return self.cache.answers.select(query, entry, entry) is None

    async def date_targets(self, query: CacheQuery, namespace: str | None, deadline: float) -> None:
        """Bounds the lookup by its targets' creation times.

        No edge of this type is older than its target.
        """
        dates, fills = [], []
        for key in map(object_key, query.to_ids()):
            if (entry := self.cache.trusted(key)) is None:
                fills.append(self.fills.start(Fetch(key, asked_in=namespace)))
            elif entry.has_object:
                dates.append(entry.created_at)
        # The bound only saves work: the list's own shard can answer while a target's is away.
        await wait_for_all(fills, monotonic() + (deadline - monotonic()) / 4)
        for filled in (pending.result() for pending in fills if pending.done()):
            if isinstance(filled, Filled) and filled.entry.has_object:
                dates.append(filled.entry.created_at)
        if len(dates) == query.id_count:
            query.oldest = max(query.oldest, min(dates) - CLOCK_SLACK_MS)
