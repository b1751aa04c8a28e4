from collections import Counter
from fractions import Fraction

from hypothesis import given, settings
from hypothesis import strategies as st

from tao.admin.placement import warnings_for
from tao.admin.plans import plan_drain, plan_rebalance
from tao.catalog.moves import Tier
from tao.catalog.view import ClusterView, Layout, Lease, NodeRecord
from tao.model.slot_map import Placement, Range, SlotMap
from tao.model.slots import SLOT_COUNT

NAMES = ["a", "b", "c", "d"]


@st.composite
def slot_maps(draw):
    starts = [0, *sorted(draw(st.sets(st.integers(1, SLOT_COUNT - 1), max_size=6)))]
    placements = st.builds(Placement, st.sampled_from(NAMES), st.sampled_from(["x", "y"]), st.just(1))
    return SlotMap(
        Range(first, end - 1, draw(placements))
        for first, end in zip(starts, [*starts[1:], SLOT_COUNT], strict=True)
    )


def carried_out(slots, transfers):
    owners = [placement.shard for placement in slots.placements]
    for transfer in transfers:
        assert len({slots.placements[slot] for slot in transfer.slots}) == 1
        for slot in transfer.slots:
            assert owners[slot] == transfer.source
            owners[slot] = transfer.target
    return Counter(owners)


@settings(max_examples=30)
@given(slot_maps(), st.lists(st.integers(0, 5), min_size=4, max_size=4).filter(any))
def test_a_rebalance_gives_each_its_share_and_moves_no_slot_needlessly(slots, weights):
    transfers = plan_rebalance(slots, Tier.SHARD, dict(zip(NAMES, map(Fraction, weights), strict=True)))
    after = carried_out(slots, transfers)
    for name, weight in zip(NAMES, weights, strict=True):
        assert abs(after[name] - Fraction(SLOT_COUNT * weight, sum(weights))) < 1
    assert not {each.source for each in transfers} & {each.target for each in transfers}


def test_an_even_spread_is_left_alone_whoever_has_the_odd_slot():
    ends = [(0, 5460, "a"), (5461, 10921, "b"), (10922, 16383, "c")]
    slots = SlotMap(Range(first, last, Placement(name, "x", 1)) for first, last, name in ends)
    assert plan_rebalance(slots, Tier.SHARD, dict.fromkeys("abc", Fraction(1))) == []


@settings(max_examples=15)
@given(slot_maps())
def test_a_drain_moves_only_that_shards_slots_to_the_emptiest(slots):
    transfers = plan_drain(slots, Tier.SHARD, "a", NAMES, NAMES[1:])
    after = carried_out(slots, transfers)
    assert after["a"] == 0
    for transfer in transfers:
        assert transfer.source == "a"
        assert after[transfer.target] <= min(after[name] for name in NAMES[1:]) + 1


def test_placement_warnings():
    def warnings(*nodes, wanted=1):
        layout = Layout(1, "", "", SlotMap([Range(0, SLOT_COUNT - 1, Placement("s0", "db0", 1))]), {})
        records = tuple(NodeRecord(f"n{n}", "s0", host, zone, None) for n, (host, zone) in enumerate(nodes))
        return warnings_for(
            ClusterView(layout, {"s0": Lease("s0", "h", "n0", 1, False, None, wanted)}, records)
        )

    assert warnings(("h1", "a"), ("h2", "b"), wanted=2) == []
    assert warnings(("h1", "a"), wanted=2) == ["shard s0 is short of nodes: it has 1 and wants 2"]
    assert warnings(("h1", "a"), ("h1", "b")) == ["shard s0 has all of its nodes on one host, h1"]
    assert warnings(("h1", "a"), ("h2", "a")) == ["shard s0 has all of its nodes in one zone, a"]
    assert warnings(("h1", "a"), ("h2", "a"), ("h3", "a"), ("h4", "b")) == [
        "zones are far out of balance: a has 3 nodes and b has 1"
    ]
