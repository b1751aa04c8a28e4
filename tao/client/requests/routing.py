"""Which node to ask. Any node answers any call, so a wrong choice costs a hop and nothing else.

Threads share this without a lock: routes are replaced whole, and a race on a node's health only
changes how long it is avoided.
"""

import os
import random
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from hashlib import blake2b
from ipaddress import ip_address
from math import inf

from tao.messages.public import ClusterMap, NodeInfo
from tao.model.slots import SLOT_COUNT
from tao.net.addresses import parse_address

MIN_AVOID_S = 2.0
MAX_AVOID_S = 30.0
MIN_REFRESH_S = 1.0
# This prefix to an address names the pool for calls that go to a node outside their shard. Their shard may be
# down, and they must not take up the connections that the node's own calls need.
DETOUR = "by way of "

# Not the module's generator: an application's seeded sequence must not depend on our calls.
_random = random.Random()


@dataclass(eq=False, slots=True)
class KnownNode:
    address: str
    # False for a seed that the map does not list: it may be a load balancer, with many nodes behind it.
    distinct: bool = True
    reached: bool = False
    failures: int = 0
    avoid_until: float = -inf
    # It let a call time out, so it must answer a cheap one before it gets another that matters.
    silent: bool = False
    # For each slot that the client has written: when it last answered a read of it, and was not degraded.
    # A read of another slot proves nothing, since the node may have passed it to another shard.
    current_at: dict[int, float] = field(default_factory=dict)

    def answered(self) -> None:
        self.reached, self.failures, self.avoid_until, self.silent = True, 0, -inf, False

    def avoid(self, now: float) -> None:
        if self.avoid_until <= now:  # Calls that fail together count once.
            self.avoid_until = now + min(MIN_AVOID_S * 2 ** min(self.failures, 8), MAX_AVOID_S)
            self.failures += 1


@dataclass(frozen=True, slots=True, eq=False)
class ShardNodes:
    # Best first.
    nodes: Sequence[KnownNode]
    # The equally good ones, over which reads may be spread.
    peers: Sequence[KnownNode] = ()
    # The nodes that belong to the shard. None if the route is not for one shard.
    members: frozenset[KnownNode] | None = None

    def pick(self, now: float, tried: Mapping[KnownNode, int]) -> KnownNode:
        return min(self.nodes, key=lambda node: (node.avoid_until > now, tried.get(node, 0)))

    def any_peer(self) -> KnownNode:
        return _random.choice(self.peers) if self.peers else self.nodes[0]


class NodeChooser:
    def __init__(
        self,
        seeds: Sequence[str],
        *,
        zone: str | None,
        discover: bool,
        refresh_s: float,
        region: str | None = None,
    ) -> None:
        self._seeds = [KnownNode(address, distinct=not discover) for address in dict.fromkeys(seeds)]
        self._zone = zone
        self._discover = discover
        self._refresh_s = refresh_s
        self._region = region or None
        self._knows_region = region is not None
        self._regions: dict[str, str | None] = {}  # Of the seeds, as far as is known.
        self.nodes = {node.address: node for node in self._seeds}
        self.anywhere = ShardNodes(self._seeds, self._seeds)
        self.by_slot = [self.anywhere] * SLOT_COUNT
        # What a node takes in one call. Both are 0 unless batches are to be split by shard.
        self.max_batch = self.max_message = 0
        self.inverses: dict[int, int] = {}
        self.has_plugins = False
        self.choose_again()

    def choose_again(self) -> None:
        """Picks nodes afresh, so that forked workers do not all use their parent's."""
        self._identity = os.urandom(16)
        self._asked_at = -inf
        self.refresh_at = -inf if self._discover else inf

    def refresh_soon(self) -> None:
        if self._discover:
            self.refresh_at = min(self.refresh_at, self._asked_at + MIN_REFRESH_S)

    def begin_refresh(self, now: float) -> KnownNode:
        """The node to ask for the map. Other calls go on with the old map meanwhile."""
        self._asked_at = now
        self.refresh_at = now + self._refresh_s
        return min(self.anywhere.nodes, key=lambda node: node.failures)

    def learn(self, cluster: ClusterMap, source: KnownNode) -> None:
        if not self._discover or _is_tunnel(source.address, cluster.answered_by):
            return
        for info in cluster.nodes:
            # Only once: falling back on a seed in another region must not move the client there for good.
            if info.address == cluster.answered_by and not self._knows_region:
                self._region, self._knows_region = info.region, True
        near, far = self._split_seeds(cluster, source)
        usable = [info for info in cluster.nodes if info.region == self._region and _is_valid(info.address)]
        usable.sort(key=self._preference, reverse=True)

        known = {info.address: self.nodes.get(info.address) or KnownNode(info.address) for info in usable}
        for node in known.values():
            node.distinct = True
        anywhere = ShardNodes(_unique(near, known.values(), far), near or list(known.values()))
        routes: dict[str, ShardNodes] = {}
        shards = {span.shard for span in cluster.slots}
        for shard in shards:
            members = [info for info in usable if info.shard == shard]
            best = [known[info.address] for info in members]
            in_zone = [known[info.address] for info in members if self._in_zone(info)]
            # Seeds come early: behind NAT no advertised address works, and each costs a wait.
            nodes = _unique(best[:2], near, best, known.values(), far)
            own = frozenset(best) if len(shards) > 1 else None
            routes[shard] = ShardNodes(nodes, in_zone or best or anywhere.peers, own)
        by_slot = [anywhere] * SLOT_COUNT
        for span in cluster.slots:
            first, end = max(span.first_slot, 0), min(span.last_slot + 1, SLOT_COUNT)
            if first < end:
                by_slot[first:end] = [routes[span.shard]] * (end - first)
        self.nodes = {node.address: node for node in anywhere.nodes}
        self.anywhere, self.by_slot = anywhere, by_slot
        self.inverses = {each.assoc_type: each.inverse for each in cluster.types if each.inverse is not None}
        self.has_plugins = bool(cluster.has_plugins)
        self.max_batch = (cluster.max_batch or 0) if len(shards) > 1 else 0
        self.max_message = (cluster.max_message or 0) if len(shards) > 1 else 0

    def _split_seeds(self, cluster: ClusterMap, source: KnownNode) -> tuple[list[KnownNode], list[KnownNode]]:
        """Those that may be in the client's region, and those that are not, and so are a last resort."""
        listed = {info.address: info.region for info in cluster.nodes}
        if cluster.answered_by in listed:
            listed[source.address] = listed[cluster.answered_by]
        self._regions |= {
            seed.address: listed[seed.address] for seed in self._seeds if seed.address in listed
        }
        near = [seed for seed in self._seeds if self._regions.get(seed.address, self._region) == self._region]
        return near, [seed for seed in self._seeds if seed not in near]

    def _in_zone(self, info: NodeInfo) -> bool:
        return self._zone is not None and info.zone == self._zone

    def _preference(self, info: NodeInfo) -> tuple[bool, bytes]:
        """Rendezvous hashing: a new node takes its share of the clients, and no other client moves."""
        return self._in_zone(info), blake2b(info.address.encode(), key=self._identity, digest_size=8).digest()


def _unique(*groups: Iterable[KnownNode]) -> list[KnownNode]:
    return list(dict.fromkeys(node for group in groups for node in group))


def _is_valid(address: str) -> bool:
    try:
        parse_address(address)
    except ValueError:
        return False
    return True


def _is_tunnel(dialled: str, advertised: str) -> bool:
    """Whether the client reached the node through a tunnel, so that the map's loopback addresses are not its
    own.
    """
    if not _is_valid(advertised):
        return False
    (host, port), (its_host, its_port) = parse_address(dialled), parse_address(advertised)
    return _is_local(its_host) and not (_is_local(host) and port == its_port)


def _is_local(host: str) -> bool:
    try:
        address = ip_address(host)
    except ValueError:
        return host == "localhost"
    return address.is_loopback or address.is_unspecified
