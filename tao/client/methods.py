"""Every method of the clients: those for the graph, and those about the cluster itself."""

from tao.client.base import checked_address, operation
from tao.client.basic_reads import BasicReadMethods
from tao.client.calls import GET_CLUSTER_MAP, GET_HOT_KEYS, GET_NODE_STATS
from tao.client.edge_reads import EdgeReadMethods
from tao.client.edge_writes import EdgeWriteMethods
from tao.client.objects import ObjectMethods
from tao.client.requests import Plain
from tao.client.routing import Node, Route
from tao.client.steps import Steps
from tao.wire.messages import (
    ClusterMap,
    ClusterMapRequest,
    HotKey,
    HotKeysRequest,
    NodeStats,
    NodeStatsRequest,
)


class Methods(BasicReadMethods, EdgeReadMethods, EdgeWriteMethods, ObjectMethods):
    @operation
    def cluster_map(self) -> Steps[ClusterMap]:
        """The slots, live nodes and named types, fetched now. The client routes by it from here on."""
        request = Plain(GET_CLUSTER_MAP, ClusterMapRequest())
        router = self._session.router
        cluster = yield from self._session.perform(request, router.anywhere)
        router.learn(cluster, request.answered_by)
        return cluster

    @operation
    def node_stats(self, address: str | None = None) -> Steps[NodeStats]:
        """The role and counters of the node at `address`, or of the first given node that answers."""
        return self._session.perform(Plain(GET_NODE_STATS, NodeStatsRequest()), _only(address))

    @operation
    def hot_keys(self, limit: int = 20, address: str | None = None) -> Steps[list[HotKey]]:
        """What is read most on the node at `address`, or on the first given node that answers."""
        reply = yield from self._session.perform(Plain(GET_HOT_KEYS, HotKeysRequest(limit)), _only(address))
        return reply.keys


def _only(address: str | None) -> Route | None:
    return None if address is None else Route([Node(checked_address(address))])
