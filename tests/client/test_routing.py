"""Which node gets a call."""

from collections import Counter
from types import SimpleNamespace

import pytest

import tao
from tao.client.requests import routing
from tao.model.slots import SLOT_COUNT, id_in_slot
from tests.client.scripted import map_of
from tests.support import free_port, wait_until

LOW, HIGH = id_in_slot(0, 1), id_in_slot(SLOT_COUNT - 1, 1)


def share(cluster, *nodes):
    for node in nodes:
        node.map = cluster


def served_by(client, nodes, from_id=LOW):
    """The nodes that one read reached."""
    for node in nodes:
        node.received.clear()
    client.get_assoc(1, from_id, 3)
    return [node for node in nodes if node.calls()]


def test_calls_go_straight_to_their_shard(connect, scripted):
    low, high = nodes = scripted(), scripted()
    share(map_of({"s0": [low], "s1": [high]}), *nodes)
    client = connect(low)
    assert (served_by(client, nodes, LOW), served_by(client, nodes, HIGH)) == ([low], [high])
    client.add_assoc(1, HIGH, 3)
    assert (len(low.calls("writeBatch")), len(high.calls("writeBatch"))) == (0, 1)


def test_without_discovery_only_the_given_address_is_used(connect, scripted):
    seed, other = nodes = scripted(), scripted()
    seed.map = map_of({"s0": [other]})
    client = connect(seed, discover=False)
    client.cluster_map()
    assert served_by(client, nodes) == [seed]


def test_a_client_stays_on_one_node_unless_it_spreads_reads(connect, scripted):
    nodes = [scripted() for _ in range(3)]
    share(map_of({"s0": nodes}), *nodes)
    for spread_reads, expected in ((False, 1), (True, 3)):
        client = connect(nodes[0], spread_reads=spread_reads)
        assert len({served_by(client, nodes)[0] for _ in range(60)}) == expected


def test_an_added_node_takes_its_share_and_no_other_client_moves():
    nodes = [SimpleNamespace(address=f"node{number}.invalid:1") for number in range(4)]
    moves = Counter()
    for _ in range(400):
        router = routing.NodeChooser([nodes[0].address], zone=None, discover=True, refresh_s=10)
        chosen = []
        for members in (nodes[:3], nodes):
            router.learn(map_of({"s0": members}), router.anywhere.nodes[0])
            chosen.append(router.by_slot[0].nodes[0].address)
        if chosen[0] != chosen[1]:
            moves[chosen[1]] += 1
    assert list(moves) == [nodes[3].address]
    assert 50 < moves.total() < 160


@pytest.mark.parametrize("spread_reads", [False, True])
def test_the_clients_zone_and_the_seeds_region_come_first(connect, scripted, spread_reads):
    seed, near, abroad = nodes = scripted(), scripted(), scripted()
    share(map_of({"s0": nodes}, zone={near: "a", abroad: "a"}, region={abroad: "eu"}), *nodes)
    for start, expected in ((seed, near), (abroad, abroad)):
        for _ in range(8):
            assert served_by(connect(start, zone="a", spread_reads=spread_reads), nodes) == [expected]


@pytest.mark.parametrize("fault", ["dead", "frozen", "cut off"])
def test_a_bad_node_is_left_and_then_avoided(connect, scripted, fault):
    nodes = scripted(), scripted()
    share(map_of({"s0": nodes}), *nodes)
    client = connect(*nodes, timeout_s=1)
    (bad,) = served_by(client, nodes)
    (good,) = set(nodes) - {bad}
    if fault == "dead":
        bad.close()
    bad.frozen = fault == "frozen"
    bad.always["getAssoc"] = tao.Unavailable("no leader")
    assert good in served_by(client, nodes)
    assert served_by(client, nodes) == [good]


def test_a_client_returns_to_its_node(connect, scripted, monkeypatch):
    monkeypatch.setattr(routing, "MIN_AVOID_S", 0.05)
    first, second = nodes = scripted(), scripted()
    first.script["getAssoc"] = [tao.Unavailable("no leader")]
    client = connect(first, second, discover=False)
    assert served_by(client, nodes) == [first, second]
    wait_until(lambda: served_by(client, nodes) == [first])


def test_a_client_keeps_its_node_when_every_node_refuses(connect, scripted):
    first, second = nodes = scripted(), scripted()
    first.always["getAssocCount"] = second.always["getAssocCount"] = tao.Unavailable("no database")
    client = connect(first, second, discover=False, timeout_s=0.3)
    with pytest.raises(tao.Unavailable):
        client.get_assoc_count(1, 2)
    assert served_by(client, nodes) == [first]


def test_the_map_is_refreshed_now_and_then(connect, scripted):
    old, new = nodes = scripted(), scripted()
    client = connect(old, refresh_s=0.05)
    assert served_by(client, nodes) == [old]
    share(map_of({"s1": [new]}, version=2), *nodes)
    wait_until(lambda: served_by(client, nodes) == [new])


def test_the_map_is_refreshed_after_a_failure_and_not_before(connect, scripted, monkeypatch):
    monkeypatch.setattr(routing, "MIN_REFRESH_S", 0)
    seed, old, new = nodes = scripted(), scripted(), scripted()
    seed.map = map_of({"s0": [old]})
    client = connect(seed, refresh_s=3600)
    assert served_by(client, nodes) == [old]
    seed.map = map_of({"s0": [new]})
    assert served_by(client, nodes) == [old]
    old.close()
    assert served_by(client, nodes) == [new]


def test_the_seed_serves_when_advertised_addresses_do_not(connect, fake):
    addresses = [*(f"127.0.0.1:{free_port()}" for _ in range(5)), "not an address"]
    fake.map = map_of({"s0": [SimpleNamespace(address=address) for address in addresses]})
    assert connect(fake).add_assoc(1, 2, 3) is True


def test_loopback_addresses_behind_a_port_forward_are_not_dialled(connect, scripted):
    forwarded, local = nodes = scripted(), scripted()
    forwarded.map = map_of({"s0": [local]})
    forwarded.map.answered_by = local.address
    assert served_by(connect(forwarded), nodes) == [forwarded]


def test_a_call_does_not_fail_for_want_of_a_map(connect, fake):
    fake.always["getClusterMap"] = tao.Unavailable("no catalog")
    assert connect(fake).get_assoc(1, 2, 3) == 3


def test_stats_come_from_the_named_node_or_not_at_all(connect, scripted):
    seed, other = scripted(), scripted()
    client = connect(seed)
    assert client.node_stats().address == seed.address
    assert client.node_stats(other.address).address == other.address
    other.close()
    with pytest.raises(tao.Unavailable):
        client.node_stats(other.address)
