"""The calls that are about the node and not the graph."""

import hmac
from collections.abc import Callable

from follower.access.tokens import Session
from follower.activity.ranking import rank
from follower.activity.recent import Activity
from tao.cache.hot import HotKeys
from tao.catalog.tokens import TokenRecord
from tao.messages.public import (
    ClusterMap,
    HotKey,
    HotKeysReply,
    HotKeysRequest,
    NodeInfo,
    NodeStats,
    SlotRange,
    TopReply,
    TopRequest,
    TypeInfo,
)
from tao.model.errors import Denied
from tao.model.keys import OBJECTS, split_key
from tao.routing.router import Router
from tao.settings import Settings


class NodeCalls:
    def __init__(
        self,
        settings: Settings,
        router: Router,
        hot: HotKeys,
        activity: Activity,
        stats: Callable[[], NodeStats],
    ) -> None:
        self.stats = stats
        self._settings = settings
        self._router = router
        self._hot = hot
        self._activity = activity

    @property
    def cluster_id(self) -> str:
        return self._router.watcher.view.layout.cluster_id

    def hot_keys(self, request: HotKeysRequest) -> HotKeysReply:
        self._settings.limits.check_page(0, request.limit)
        keys = []
        for key, rate in self._hot.hottest(request.limit):
            space, id_ = split_key(key)
            keys.append(
                HotKey(id_, rate, rate >= self._settings.hot_reads_per_s, None if space == OBJECTS else space)
            )
        return HotKeysReply(keys)

    async def top(self, request: TopRequest, limited: TokenRecord | None) -> TopReply:
        self._settings.limits.check_page(0, request.limit)
        return TopReply(await rank(self._activity, request, limited))

    def hello(self, session: Session, secret: str) -> bool:
        if not hmac.compare_digest(secret.encode(), self._router.watcher.view.layout.secret.encode()):
            raise Denied("that is not this cluster's secret")
        session.is_peer = session.out_of_order = True
        return True

    def cluster_map(self) -> ClusterMap:
        view = self._router.watcher.view
        slots: list[SlotRange] = []
        for span in view.layout.slots.ranges:
            if slots and slots[-1].shard == span.placement.shard:
                slots[-1].last_slot = span.last
            else:
                slots.append(SlotRange(span.first, span.last, span.placement.shard))
        nodes = [
            NodeInfo(
                node.address, node.shard, node.address == view.leader_of(node.shard), node.zone, node.region
            )
            for node in view.nodes
        ]
        types = [TypeInfo(each.assoc_type, each.name, each.inverse) for each in view.layout.types.values()]
        limits = self._settings.max_batch, self._settings.max_message
        return ClusterMap(
            view.layout.version, slots, nodes, self._router.address, types, *limits, bool(view.layout.plugins)
        )
