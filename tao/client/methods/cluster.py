"""Every method of the clients: those for the graph, and those about the cluster itself."""

from tao.client.methods.base import checked_address, operation
from tao.client.methods.basic_reads import BasicReadMethods
from tao.client.methods.edge_reads import EdgeReadMethods
from tao.client.methods.edge_writes import EdgeWriteMethods
from tao.client.methods.feed import FeedMethods
from tao.client.methods.objects import ObjectMethods
from tao.client.methods.removals import RemovalMethods
from tao.client.methods.walks import WalkMethods
from tao.client.requests.attempts import Plain
from tao.client.requests.calls import GET_CLUSTER_MAP, GET_HOT_KEYS, GET_NODE_STATS, GET_TOP
from tao.client.requests.routing import KnownNode, ShardNodes
from tao.client.requests.steps import Steps, Work
from tao.messages.public import (
    ClusterMap,
    ClusterMapRequest,
    HotKey,
    HotKeysReply,
    HotKeysRequest,
    NodeStats,
    NodeStatsRequest,
    TopGroup,
    TopMeasure,
    TopReply,
    TopRequest,
    TopRow,
)


class Methods(
    FeedMethods,
    BasicReadMethods,
    EdgeReadMethods,
    EdgeWriteMethods,
    ObjectMethods,
    RemovalMethods,
    WalkMethods,
):
    @property
    def cluster_id(self) -> str | None:
        """None before the first connection, and if the nodes are too old to say."""
        return self._credentials.cluster_id

    @operation
    def cluster_map(self) -> Steps[ClusterMap]:
        """The slots, live nodes and named types, fetched now. The client routes by it from here on."""
        chooser = self._state.chooser
        request = Plain(GET_CLUSTER_MAP, ClusterMapRequest(), chooser.anywhere)
        cluster: ClusterMap = yield request
        chooser.learn(cluster, request.node)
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

    @operation
    def top(
        self,
        measure: TopMeasure,
        group: TopGroup = TopGroup.KEYS,
        limit: int = 20,
        address: str | None = None,
    ) -> Steps[list[TopRow]]:
        """The busiest keys, types or clients of one node, which is chosen as for `hot_keys`."""
        reply: TopReply = yield Plain(GET_TOP, TopRequest(measure, group, limit), _only(address))
        return reply.rows


def _only(address: str | None) -> ShardNodes | None:
    return None if address is None else ShardNodes([KnownNode(checked_address(address))])
