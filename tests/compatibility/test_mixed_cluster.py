"""The calls between nodes, with each version as the leader of the other."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

import tao
from tao.model.slots import id_in_slot, slot_of
from tao.version import VERSION
from tests.compatibility import sample_graph as sample
from tests.compatibility.builds import connect
from tests.support.commands import Commands
from tests.support.proxy import Proxy
from tests.support.raw import idl

UNDECLARED, PAIRED, PAIRED_INVERSE, FEED = 30, 31, 32, 40
# These slots are in s1 from the start. No id of the sample is in them.
S1_SLOTS = range(1000, 2000)

_numbers = itertools.count(1000)


def new_id(shard):
    """An id that no other test uses. No test moves its slot."""
    return id_in_slot({"s0": 500, "s1": S1_SLOTS[0]}[shard], next(_numbers))


@pytest.fixture(scope="module", params=["the release leads", "this build leads"])
def cluster(request, last_release, current, tmp_path_factory):
    """The leader of s0, reached by `link`, is of one version. Its follower and s1 are of the other."""
    release_leads = request.param == "the release leads"
    leading, other = (last_release, current) if release_leads else (current, last_release)
    url = f"sqlite:///{tmp_path_factory.mktemp('mixed') / 'tao.db'}"
    last_release.tao("init", db=url)
    last_release.tao("shard add s1", db=url)
    sample.declare_types(last_release, url)
    last_release.tao(f"type set {PAIRED} --inverse {PAIRED_INVERSE}", db=url)
    last_release.tao(f"namespace set feed --types {FEED}", db=url)
    token = last_release.tao("token create admin", db=url)["token"]
    feed_token = last_release.tao("token create app --namespace feed", db=url)["token"]
    with ExitStack() as stack:
        link, nodes = stack.enter_context(Proxy()), {}
        # As in an upgrade, the release starts first, and the migration comes before this build's nodes.
        for build in (last_release, current):
            if build is current:
                current.tao("migrate", db=url)
            if build is leading:
                serving = build.serve(url, token=token, args=["--advertise", link.address])
                nodes["leader"] = stack.enter_context(serving)
                link.target_port = nodes["leader"].port
            else:
                nodes["follower"], nodes["s1"] = build.serve_shards(stack, url, "s0", "s1", token=token)
        if not release_leads:
            current.tao(f"shard switchover s0 --to {link.address} --yes", db=url)
        other.tao(f"shard move --slots {S1_SLOTS[0]}-{S1_SLOTS[-1]} --to s1 --yes", db=url)
        clients = {f"at_{name}": stack.enter_context(connect(node, token)) for name, node in nodes.items()}
        roles = {name: clients[f"at_{name}"].node_stats().leader for name in nodes}
        assert roles == {"leader": True, "follower": False, "s1": True}
        tokens = {"token": token, "feed_token": feed_token}
        yield SimpleNamespace(url=url, builds=[leading, other], link=link, **tokens, **nodes, **clients)


@pytest.fixture(params=[("follower", "s0"), ("s1", "s0"), ("leader", "s1")], ids=" to ".join)
def route(request, cluster):
    """A `client` of a `node`, and an unused `id` whose leader is of the other version."""
    name, shard = request.param
    node, client = getattr(cluster, name), getattr(cluster, f"at_{name}")
    return SimpleNamespace(node=node, client=client, id=new_id(shard), shard=shard)


def test_this_build_walks_over_the_releases_lists_and_the_release_is_refused_by_name(cluster, route):
    others = [new_id("s0"), new_id("s1")]
    for time, id_ in enumerate(others):
        route.client.put_assoc(UNDECLARED, route.id, id_)
        route.client.put_assoc(UNDECLARED, id_, 7 + time, time=time)
    query = tao.walk(route.id).out(UNDECLARED).out(UNDECLARED).newest(5).with_count(UNDECLARED)
    if route.client.node_stats().version == VERSION:
        assert [(row.id, row.via) for row in route.client.query(query).items] == [
            (8, others[1]),
            (7, others[0]),
        ]
        assert route.client.shortest_path(UNDECLARED, route.id, 8) == [route.id, others[1], 8]
    else:
        with pytest.raises(tao.InvalidArgument, match="is of an older release, and must be upgraded"):
            route.client.query(query)


def test_every_node_gives_the_leaders_answers(cluster):
    clients = [cluster.at_follower, cluster.at_leader]
    for write in (sample.write, sample.change):  # The second finds the lists in both caches.
        write(cluster.at_follower)
        answers = [sample.read(client) for client in clients]
        stored = sample.read(cluster.at_leader, strong=True)
        assert [sample.differences(each, stored) for each in answers] == [[], []]
    assert sample.differences(sample.read(cluster.at_follower, strong=True), stored) == []

    for kind in sample.WALKS:
        whole = sample.items_of(sample.walk(kind, [cluster.at_leader]))
        assert sample.items_of(sample.walk(kind, clients)) == whole, kind

    entries = cluster.at_s1.node_stats().counters["cache_entries"]
    cluster.builds[0].tao("shard move --slots 8000-16383 --to s1 --warm --yes", db=cluster.url)
    assert cluster.at_s1.node_stats().counters["cache_entries"] > entries
    for client in (cluster.at_s1, cluster.at_leader):
        assert sample.differences(sample.read(client), stored) == []
    for build in cluster.builds:
        assert build.tao("check", db=cluster.url)["problems"] == []


def test_a_follower_that_is_behind_honours_the_leaders_tickets(cluster):
    def read(client, **freshness):
        return client.list_assoc(UNDECLARED, 0, 0, 9, **freshness)  # Id 0 is in slot 0, which stays in s0.

    assert read(cluster.at_follower) == []
    cluster.link.refuse()
    try:
        puts = [tao.EdgeWrite(tao.EdgeAction.PUT, UNDECLARED, from_id, 2) for from_id in range(100)]
        # One that names its slots, and one for so many that it asks for a strong read.
        tickets = [cluster.at_leader.write_batch(writes).ticket for writes in (puts[:3], puts)]
        assert read(cluster.at_follower) == []
        with tao.Client(
            cluster.follower.address, token=cluster.token, discover=False, timeout_s=0.3
        ) as impatient:
            for ticket in tickets:
                with pytest.raises(tao.Unavailable):
                    read(impatient, ticket=ticket)
    finally:
        cluster.link.heal()
    assert [read(cluster.at_follower, ticket=ticket) for ticket in tickets] == [[2], [2]]


def test_a_node_reads_its_own_writes_after_a_miss(cluster, route):
    client, key = route.client, (UNDECLARED, route.id)
    owner = cluster.at_s1 if route.shard == "s1" else cluster.at_leader
    owner.add_assoc(*key, 1, b"first")
    # A stock client carries no tickets, so the node alone must keep the promise.
    with route.node.thrift() as stock:
        stock.authenticate(idl().AuthenticateRequest(cluster.token))
        assert stock.listAssoc(*key, 0, 9) == [1]
        for to_id in range(2, 9):
            assert stock.addAssoc(*key, to_id, "")
            assert stock.deleteAssoc(*key, to_id - 1)
            assert stock.listAssoc(*key, 0, 9) == [to_id]
    assert client.list_assoc(*key, 0, 9, strong=True) == [8]


def test_conditional_and_atomic_writes_apply_whole_or_not_at_all(route):
    client, key = route.client, (UNDECLARED, route.id)
    first = client.put_assoc(*key, 1, b"first", if_version=0)
    assert first.created
    with pytest.raises(tao.Conflict):
        client.put_assoc(*key, 1, b"second", if_version=0)
    assert client.set_assoc_data(*key, 1, b"third", if_version=first.version)

    def swap(version):
        edges = [
            tao.EdgeWrite(tao.EdgeAction.PUT, *key, 2),
            tao.EdgeWrite(tao.EdgeAction.REMOVE, *key, 1, if_version=version),
        ]
        return client.write_batch(edges, [tao.ObjectWrite(tao.ObjectAction.PUT, route.id, 1)], atomic=True)

    with pytest.raises(tao.Conflict):
        swap(first.version)
    [edge] = client.iter_assocs(*key, strong=True)
    assert (edge.to_id, edge.data, client.get_object(route.id)) == (1, b"third", None)
    swap(edge.version)
    assert client.list_assoc(*key, 0, 9) == [2] and client.get_object(route.id)


def test_minted_ids_differ_and_increments_count_once(route):
    client = route.client
    minted = [client.add_object(UNDECLARED, {"n": n}, near_id=route.id) for n in range(3)]
    assert len(set(minted)) == 3 and set(map(slot_of, minted)) == {slot_of(route.id)}
    with ThreadPoolExecutor(4) as pool:
        assert sorted(pool.map(lambda _: client.increment(minted[0], "n"), range(20))) == [*range(1, 21)]
    for strong in (False, True):
        assert [each.fields["n"] for each in client.get_objects(minted, strong=strong)] == [20, 1, 2]


def test_writes_pops_and_clears_reach_the_inverses_on_both_shards(route):
    client, key = route.client, (PAIRED, route.id)
    targets = [new_id(shard) for shard in ("s0", "s1") * 3]

    def expect(remaining):
        for strong in (False, True):
            assert client.list_assoc(*key, 0, 9, strong=strong) == remaining[::-1]
            inverses = [client.list_assoc(PAIRED_INVERSE, each, 0, 9, strong=strong) for each in targets]
            assert inverses == [[route.id] * (each in remaining) for each in targets]

    expect([])
    for time, target in enumerate(targets, start=1):
        edge = (*key, target) if time <= 3 else (PAIRED_INVERSE, target, route.id)
        client.put_assoc(*edge, time=time)
    expect(targets)
    assert [edge.to_id for edge in client.pop_assocs(*key, 2)] == targets[:2]
    assert [edge.to_id for edge in client.pop_assocs(*key, newest=True)] == targets[-1:]
    expect(targets[2:-1])
    assert client.clear_assocs(*key) == 3
    expect([])


def test_a_namespaces_token_cannot_write_outside_it(cluster, route):
    outside = new_id(route.shard)
    route.client.put_object(outside, UNDECLARED, {"n": 1})
    with connect(route.node, cluster.feed_token) as client:
        assert client.add_assoc(FEED, route.id, 1) and client.put_object(route.id, FEED, {}).applied
        assert client.increment(route.id, "n") == 1
        # Only the leader knows an object's type, so the limit must travel with the write.
        for call in (
            lambda: client.put_object(outside, FEED, {}),
            lambda: client.increment(outside, "n"),
            lambda: client.delete_object(outside),
            lambda: client.add_assoc(UNDECLARED, route.id, 1),
        ):
            with pytest.raises(tao.Denied):
                call()
    assert route.client.get_object(outside, strong=True).fields == {"n": 1}


def test_the_new_calls_are_refused_with_the_reason_and_write_nothing(route):
    graph, edge, other = (
        route.client,
        (UNDECLARED, route.id, 1),
        new_id("s1" if route.shard == "s0" else "s0"),
    )
    writes = [tao.EdgeWrite(tao.EdgeAction.PUT, UNDECLARED, id_, 1) for id_ in (route.id, other)]
    for call in (
        lambda: graph.write_batch(writes, atomic=True),
        lambda: graph.put_assoc(*edge, if_exists=True),
        lambda: graph.delete_assoc(*edge, time=1, keep_newer=True),
        lambda: graph.read_batch([tao.CountQuery(UNDECLARED, route.id)], atomic=True),
        lambda: graph.transaction(lambda tx: tx.is_assoc(*edge) or tx.add_assoc(*edge)),
    ):
        with pytest.raises((tao.InvalidArgument, tao.Unavailable), match=r"older release|too old"):
            call()
    assert not graph.is_assoc(*edge, strong=True)


def test_status_tells_the_versions_apart(cluster, current):
    status = current.tao("status", db=cluster.url)
    assert {node["version"] for node in status["nodes"]} == {VERSION, "before 0.3.0"}


def test_top_has_every_nodes_reads_and_says_who_is_too_old_for_the_rest(cluster, monkeypatch):
    monkeypatch.setenv("TAO_TOKEN", cluster.token)
    top, id_ = Commands("--server", cluster.leader.address), new_id("s0")
    for client in (cluster.at_leader, cluster.at_follower):
        client.multi_get_count(UNDECLARED, [id_] * 1000)
    found = top.json("top --limit 1000")
    assert not found["unanswered"] and [len(key["nodes"]) for key in found["keys"] if key["id"] == id_] == [2]
    found = top.json("top types")
    assert UNDECLARED in [row["type"] for row in found["types"]]
    assert found["unanswered"] and all("must be upgraded" in why for why in found["unanswered"].values())
