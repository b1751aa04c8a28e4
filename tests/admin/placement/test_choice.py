"""The choice of a shard, as a function of the catalog's view."""

from collections import Counter
from dataclasses import replace
from itertools import permutations, product
from math import ceil

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tao.admin.placement import warnings_for
from tao.admin.placement.choice import choose_shard
from tao.admin.switchover import choose_successor
from tao.catalog.moves import Move, Phase, State, Tier
from tao.catalog.view import ClusterView, Layout, Lease, NodeRecord
from tao.model.slot_map import Placement, Range, SlotMap
from tao.model.slots import SLOT_COUNT


def cluster(wanted, nodes=(), *, with_slots=None, moves=()):
    """`wanted` has a number for each shard, and a node is (shard, host, zone) or that and a region."""
    count = with_slots or len(wanted)
    ranges = [
        Range(SLOT_COUNT * n // count, SLOT_COUNT * (n + 1) // count - 1, Placement(f"s{n}", "db0", 1))
        for n in range(count)
    ]
    leases = {f"s{n}": Lease(f"s{n}", None, None, 0, True, None, each) for n, each in enumerate(wanted)}
    records = tuple(NodeRecord(f"n{n}", *(*node, None)[:4]) for n, node in enumerate(nodes))
    return ClusterView(Layout(1, "", "", SlotMap(ranges), {}, moves=moves), leases, records)


def choose(view, host="new", zone=None, region=None):
    return choose_shard(view, NodeRecord("new", "auto", host, zone, region))


def joined(view, places):
    for host, zone in places:
        node = NodeRecord(f"n{len(view.nodes)}", choose(view, host, zone).shard, host, zone, None)
        view = replace(view, nodes=(*view.nodes, node))
    return view


@pytest.mark.parametrize("hosts", ["one", "one for each zone", "one for each node"])
@pytest.mark.parametrize("with_slots", [1, 3])
def test_six_nodes_in_any_order_give_three_shards_a_node_in_each_zone(hosts, with_slots):
    for wanted in [(1, 1, 1), (2, 2, 2), (2, 1, 1), (1, 2, 2)]:
        empty = cluster(wanted, with_slots=with_slots)
        for zones in sorted(set(permutations("aaabbb"))):
            names = {"one": "hhhhhh", "one for each zone": zones, "one for each node": "123456"}[hosts]
            view = joined(empty, zip(names, zones, strict=True))
            placed = sorted((node.shard, node.zone) for node in view.nodes)
            assert placed == list(product(view.leases, "ab")), (wanted, zones)


HOSTS, ZONES = st.sampled_from("hij"), st.sampled_from(["a", "b", None])


@given(
    st.tuples(*[st.integers(1, 3)] * 3),
    st.lists(st.tuples(st.sampled_from(["s0", "s1", "s2"]), HOSTS, ZONES), max_size=8),
    st.integers(1, 3),
    HOSTS,
    ZONES,
)
def test_a_short_shard_comes_first_unless_that_puts_it_in_one_place(wanted, nodes, with_slots, host, zone):
    view = cluster(wanted, nodes, with_slots=with_slots)

    def in_one_zone(shard):
        return zone is not None and {node.zone for node in view.nodes_of(shard)} == {zone}

    def is_spread(shard):
        return not in_one_zone(shard) and {node.host for node in view.nodes_of(shard)} != {host}

    spread = [shard for shard in view.leases if is_spread(shard)]
    short = [shard for shard in spread if len(view.nodes_of(shard)) < view.leases[shard].wanted_nodes]
    fit = short or spread or [shard for shard in view.leases if not in_one_zone(shard)] or view.leases
    assert choose(view, host, zone).shard in fit


@given(st.lists(st.integers(1, 3), min_size=1, max_size=4), st.booleans())
def test_nodes_without_zones_give_each_shard_what_it_wants(wanted, share_a_host):
    view = joined(cluster(wanted), [("h" if share_a_host else f"h{n}", None) for n in range(sum(wanted))])
    assert [len(view.nodes_of(shard)) for shard in view.leases] == wanted


@pytest.mark.parametrize(("shards", "workers", "hosts"), [(4, 4, 3), (2, 5, 2), (3, 2, 3), (8, 16, 2)])
def test_the_workers_of_each_host_spread_over_the_shards(shards, workers, hosts):
    view = joined(cluster([2] * shards), [(f"h{n}", None) for n in range(hosts) for _ in range(workers)])
    for shard in view.leases:
        per_host = Counter(node.host for node in view.nodes_of(shard))
        assert len(per_host) >= 2 and max(per_host.values()) <= ceil(workers / shards)


def test_a_shard_on_one_host_gets_a_second_however_many_workers_it_has_there():
    view = cluster([2, 2], [*[("s0", "h", None)] * 4, ("s1", "h", None), ("s1", "i", None)])
    assert choose(view, host="j")[:2] == ("s0", "j gives it a second host")


def test_workers_of_one_host_do_not_pass_for_the_nodes_that_a_shard_wants():
    view = cluster([3], [("s0", host, None) for host in "hhii"])
    assert "shard s0 wants 3 nodes, and its 4 are on only 2 hosts" in warnings_for(view)
    assert warnings_for(cluster([3], [("s0", host, None) for host in "hhij"])) == ["shard s0 has no leader"]


def test_a_switchover_leaves_the_leaders_host():
    view = cluster([2], [("s0", host, None) for host in "hhi"])
    view = replace(view, leases={"s0": Lease("s0", "holder", "n0", 1, False, None, 2)})
    assert choose_successor(view, "s0", None) == "n2"


def test_the_reason_says_what_decided():
    view = cluster([3, 1], [("s0", "h", "a"), ("s1", "i", "b")])
    passed_over = "shard s0, which is short of nodes, would have all of them"
    assert choose(view, zone="b")[:2] == ("s0", "it has 1 of the 3 nodes that it wants")
    assert choose(view, zone="a")[:2] == ("s1", f"{passed_over} in zone a")
    assert choose(view, host="h", zone="c")[:2] == ("s1", f"{passed_over} on host h")
    assert choose(cluster([1], [("s0", "h", "a")]), zone="b").reason == "zone b gives it a second zone"


def test_a_shard_without_slots_gets_what_it_wants_and_no_spare_nodes():
    view = joined(cluster([2, 1], with_slots=1), [(f"h{n}", None) for n in range(5)])
    assert [node.shard for node in view.nodes] == ["s0", "s0", "s1", "s0", "s0"]


def test_a_shard_whose_slots_are_leaving_gets_a_node_only_if_it_has_none():
    first, last = SLOT_COUNT // 2, SLOT_COUNT - 1
    progress = (Phase.IDLE, 0, first, first, None, False, 0, 0, None)
    move = Move(1, Tier.SHARD, first, last, "s1", "s1", "s0", State.RUNNING, *progress)
    nodes = [("s0", "h", None), ("s1", "i", None)]
    assert choose(cluster([1, 2], nodes, moves=(move,))).shard == "s0"
    assert choose(cluster([1, 2], nodes[:1], moves=(move,))).shard == "s1"
    assert choose(cluster([1, 2], nodes, moves=(move._replace(state=State.ABORTING),))).shard == "s1"


def test_each_region_is_counted_apart():
    view = cluster([1, 1], [("s1", "h", None), ("s0", "i", None, "eu")])
    assert choose(view).shard == "s0"
    assert choose(view, region="eu")[:2] == ("s1", "it has no node in region eu")
