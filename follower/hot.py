"""Telling callers which lists and objects are hot: all at once, or as a hint beside each result."""

from collections.abc import Coroutine
from typing import Any

from follower.basic import Handler
from tao.cache.hot import HotKeys
from tao.keys import id_of, is_object_key, list_key, object_key, split_list_key
from tao.limits import Limits
from tao.wire.messages import HotKey, HotKeysReply, HotKeysRequest, Query, ReadReply


class HotCalls:
    def __init__(self, hot: HotKeys, read_batch: Handler, hot_reads_per_s: float, limits: Limits) -> None:
        self._hot = hot
        self._read_batch = read_batch
        self._threshold = hot_reads_per_s
        self._limits = limits

    def handlers(self) -> dict[str, Handler]:
        return {"getHotKeys": lambda args: self._hottest(args.request), "readBatch": self._read}

    def _hottest(self, request: HotKeysRequest) -> HotKeysReply:
        self._limits.check_page(0, request.limit)
        return HotKeysReply(
            [
                HotKey(
                    id_of(key),
                    rate,
                    rate >= self._threshold,
                    None if is_object_key(key) else split_list_key(key)[0],
                )
                for key, rate in self._hot.hottest(request.limit)
            ]
        )

    def _read(self, args: Any) -> object:
        reply: Any = self._read_batch(args)
        if not args.request.want_hot:
            return reply
        if isinstance(reply, Coroutine):
            return self._hint_later(args.request.queries, reply)
        return self._hint(args.request.queries, reply)

    async def _hint_later(self, queries: list[Query], reply: Coroutine[Any, Any, ReadReply]) -> ReadReply:
        return self._hint(queries, await reply)

    def _hint(self, queries: list[Query], reply: ReadReply) -> ReadReply:
        for query, result in zip(queries, reply.results, strict=True):
            if (key := _key_of(query)) is not None:
                result.hot = self._hot.reads_per_s(key) >= self._threshold
        return reply


def _key_of(query: Query) -> bytes | None:
    if about := query.count or query.lookup or query.page:
        return list_key(about.assoc_type, about.from_id)
    return object_key(query.graph_object.id) if query.graph_object else None
