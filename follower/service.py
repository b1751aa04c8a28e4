"""Finds each call's handler, and answers the calls that are about the node and not the graph."""

import hmac
from collections.abc import Callable, Mapping
from typing import Any

from follower.basic import Handler
from follower.dispatch import Session
from tao.errors import Denied
from tao.routing.router import Router
from tao.wire.messages import ClusterMap, NodeInfo, NodeStats, SlotRange, TypeInfo


class Service:
    def __init__(
        self, router: Router, handlers: Mapping[str, Handler], stats: Callable[[], NodeStats]
    ) -> None:
        self.handlers: dict[str, Handler] = {
            **handlers,
            "getClusterMap": lambda _args: self._cluster_map(),
            "getNodeStats": lambda _args: stats(),
        }
        self._router = router

    def call(self, session: Session, method: str, args: Any) -> object:
        if method == "peerHello":
            return self._hello(session, args.request.secret)
        return self.handlers[method](args)

    def _hello(self, session: Session, secret: str) -> bool:
        if not hmac.compare_digest(secret.encode(), self._router.watcher.view.layout.secret.encode()):
            raise Denied("that is not this cluster's secret")
        session.is_peer = True
        return True

    def _cluster_map(self) -> ClusterMap:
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
        return ClusterMap(view.layout.version, slots, nodes, self._router.address, types)
