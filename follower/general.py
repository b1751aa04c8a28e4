"""The general calls on the graph, each of which takes one struct and returns one."""

from collections.abc import Callable, Coroutine
from time import monotonic
from typing import Any

from follower.basic import Handler
from follower.queries import Queries
from follower.reads import Reading
from follower.scans import Scans
from follower.writes import Writes
from tao.limits import Limits
from tao.routing.subscription import Subscription
from tao.tickets import decode_tickets
from tao.wire.messages import (
    Freshness,
    GetAssocsReply,
    GetAssocsRequest,
    LookupQuery,
    Query,
    QueryResult,
    ReadReply,
)

Wrap = Callable[[list[QueryResult], bool], object]


class GeneralCalls:
    def __init__(
        self, queries: Queries, writes: Writes, scans: Scans, subscription: Subscription, limits: Limits
    ) -> None:
        self._queries = queries
        self._writes = writes
        self._scans = scans
        self._subscription = subscription
        self._limits = limits

    def handlers(self) -> dict[str, Handler]:
        return {
            "getAssocs": lambda args: self._get_assocs(args.request),
            "readBatch": lambda args: self._read(args.request.queries, args.request.freshness, ReadReply),
            "writeBatch": lambda args: self._writes.batch(args.request),
            "scanAssocs": lambda args: self._scans.page(args.request, objects=False),
            "scanObjects": lambda args: self._scans.page(args.request, objects=True),
        }

    def _get_assocs(self, asked: GetAssocsRequest) -> object:
        lookup = LookupQuery(
            asked.assoc_type, asked.from_id, asked.to_ids, asked.high, asked.low, asked.include_hidden
        )
        return self._read(
            [Query(lookup=lookup)],
            asked.freshness,
            lambda results, degraded: GetAssocsReply(results[0].edges or [], degraded),
        )

    def _read(self, queries: list[Query], freshness: Freshness | None, wrap: Wrap) -> object:
        reading = Reading(monotonic() + self._limits.request_timeout_s)
        if freshness is not None:
            self._limits.check_batch("tickets", len(freshness.tickets or ()))
            reading.sequences = decode_tickets(freshness.tickets or ())
            reading.strong = bool(freshness.strong) or reading.sequences is None
        results = self._queries.run(queries, reading)
        if isinstance(results, list):
            return wrap(results, self._degraded(reading))
        return self._later(results, reading, wrap)

    async def _later(
        self, results: Coroutine[Any, Any, list[QueryResult]], reading: Reading, wrap: Wrap
    ) -> object:
        return wrap(await results, self._degraded(reading))

    def _degraded(self, reading: Reading) -> bool:
        return reading.unconfirmed or (reading.used_cache and not self._subscription.current)
