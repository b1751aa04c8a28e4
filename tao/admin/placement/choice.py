"""Choosing the shard that needs a node most. No I/O happens here."""

from collections import Counter
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

from tao.catalog.moves import State, Tier
from tao.catalog.view import ClusterView, Layout, NodeRecord

AUTO = "auto"


class ShardChoice(NamedTuple):
    shard: str
    reason: str  # It completes "joining shard s0, because ...".
    is_return: bool = False


class _Rank(NamedTuple):
    """The least wins, so each field outweighs all of those below it."""

    is_draining: bool
    all_in_one_zone: bool
    all_on_one_host: bool
    has_enough: bool
    can_wait: bool  # It is short of nodes, but serves nothing yet.
    has_nodes: bool
    gains_no_second_zone: bool
    has_no_slots: bool
    gains_no_second_host: bool  # Several workers of one host count as several nodes, but are lost together.
    share_of_wanted: Fraction
    nodes_in_this_zone: int
    nodes_on_this_host: int
    minus_slots: int


def choose_shard(view: ClusterView, node: NodeRecord) -> ShardChoice:
    """`view.nodes` must include those that are still starting. `node.shard` is not looked at."""
    slots = _slots_after_moves(view.layout)
    ranks, reasons = {}, {}
    for name, lease in sorted(view.leases.items()):
        peers = [peer for peer in view.nodes_of(name, node.region) if peer.address != node.address]
        wanted = lease.wanted_nodes if node.region is None else 1  # The number is for the primary region.
        is_draining = not slots[name] and bool(view.layout.slots.slots_of(shard=name))
        ranks[name] = _rank(node, peers, wanted, slots[name], is_draining)
        reasons[name] = _reason(node, ranks[name], len(peers), wanted)
    best = min(ranks, key=ranks.__getitem__)
    reason = reasons[best]
    short = [name for name, rank in ranks.items() if not rank.has_enough and not rank.is_draining]
    if short and best not in short:
        place = f"in zone {node.zone}" if ranks[short[0]].all_in_one_zone else f"on host {node.host}"
        reason = f"shard {short[0]}, which is short of nodes, would have all of them {place}"
    return ShardChoice(best, reason)


def _rank(node: NodeRecord, peers: Sequence[NodeRecord], wanted: int, slots: int, is_draining: bool) -> _Rank:
    in_zone = sum(peer.zone == node.zone for peer in peers) if node.zone else 0
    on_host = sum(peer.host == node.host for peer in peers)
    zones = {peer.zone for peer in peers if peer.zone}
    return _Rank(
        is_draining=is_draining and bool(peers),  # With no node, it has no leader to move its slots away.
        all_in_one_zone=0 < in_zone == len(peers),
        all_on_one_host=0 < on_host == len(peers),
        has_enough=len(peers) >= wanted,
        can_wait=len(peers) < wanted and not slots and not is_draining,
        has_nodes=bool(peers),
        gains_no_second_zone=not (node.zone and len(zones) == 1 and not in_zone),
        has_no_slots=not slots,
        gains_no_second_host=not (len({peer.host for peer in peers}) == 1 and not on_host),
        share_of_wanted=Fraction(len(peers), wanted),
        nodes_in_this_zone=in_zone,
        nodes_on_this_host=on_host,
        minus_slots=-slots,
    )


def _reason(node: NodeRecord, rank: _Rank, nodes: int, wanted: int) -> str:
    if not rank.has_nodes:
        return "it has no node" + (f" in region {node.region}" if node.region else "")
    if not rank.has_enough:
        return f"it has {nodes} of the {wanted} nodes that it wants"
    if not rank.gains_no_second_zone:
        return f"zone {node.zone} gives it a second zone"
    if not rank.gains_no_second_host:
        return f"{node.host} gives it a second host"
    return f"no shard is short of nodes, and this one, with {nodes}, can best use another"


def _slots_after_moves(layout: Layout) -> Counter[str]:
    owners = [placement.shard for placement in layout.slots.placements]
    for move in layout.moves:
        if move.tier is Tier.SHARD and move.state is not State.ABORTING:
            owners[move.first_slot : move.last_slot + 1] = [move.target] * len(move.slots)
    return Counter(owners)
