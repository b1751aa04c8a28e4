"""Every method of the clients: those for the graph, and those about the cluster itself."""

from tao.client.base import checked_address, operation
from tao.client.basic_reads import BasicReadMethods
from tao.client.calls import GET_CLUSTER_MAP, GET_HOT_KEYS, GET_NODE_STATS
from tao.client.edge_reads import EdgeReadMethods
from tao.client.edge_writes import EdgeWriteMethods
from tao.client.objects import ObjectMethods
from tao.client.requests import Plain
from tao.client.routing import Node, Route
from tao.client.steps import Steps, Work
from tao.wire.messages import (
    ClusterMap,
    ClusterMapRequest,
    HotKey,
    HotKeysReply,
    HotKeysRequest,
    NodeStats,
    NodeStatsRequest,
)


class Methods(BasicReadMethods, EdgeReadMethods, EdgeWriteMethods, ObjectMethods):
    @operation
    def cluster_map(self) -> Steps[ClusterMap]:
        """The slots, live nodes and named types, fetched now. The client routes by it from here on."""
        router = self._session.router
        request = Plain(GET_CLUSTER_MAP, ClusterMapRequest(), router.anywhere)
        cluster: ClusterMap = yield request
        router.learn(cluster, request.node)
        return cluster

    @operation
    def node_stats(self, address: str | None = None) -> Work[NodeStats]:
        """The role and counters of the node at `address`, or of the first given node that answers."""
        return Plain(GET_NODE_STATS, NodeStatsRequest(), _only(address))

    @operation
    def hot_keys(self, limit: int = 20, address: str | None = None) -> Steps[list[HotKey]]:
        """What is read most on the node at `address`, or on the first given node that answers."""
        reply: HotKeysReply = yield Plain(GET_HOT_KEYS, HotKeysRequest(limit), _only(address))
        return reply.keys


def _only(address: str | None) -> Route | None:
    return None if address is None else Route([Node(checked_address(address))])
