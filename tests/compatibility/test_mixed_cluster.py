"""The calls between nodes, with each version as the leader of the other."""

from contextlib import ExitStack
from types import SimpleNamespace

import pytest

import tao
from tests.compatibility import sample_graph as sample
from tests.compatibility.builds import connect
from tests.support.proxy import Proxy

UNDECLARED = 30


@pytest.fixture(scope="module", params=["the release leads", "this build leads"])
def cluster(request, release, current, tmp_path_factory):
    """The leader of s0, reached by `link`, is of one version. Its follower and s1 are of the other."""
    leading, other = (release, current) if request.param == "the release leads" else (current, release)
    url = f"sqlite:///{tmp_path_factory.mktemp('mixed') / 'tao.db'}"
    release.tao("init", db=url)
    release.tao("shard add s1", db=url)
    sample.declare_types(release, url)
    current.tao("migrate", db=url)
    with ExitStack() as stack:
        link = stack.enter_context(Proxy())
        leader = stack.enter_context(leading.serve(url, args=["--advertise", link.address]))
        link.target_port = leader.port
        follower, s1 = other.serve_shards(stack, url, "s0", "s1")
        nodes = {"leader": leader, "follower": follower, "s1": s1}
        clients = {f"at_{name}": stack.enter_context(connect(node)) for name, node in nodes.items()}
        assert [client.node_stats().leader for client in clients.values()] == [True, False, True]
        yield SimpleNamespace(url=url, builds=[leading, other], link=link, **nodes, **clients)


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

    cluster.builds[0].tao("shard move --slots 8000-16383 --to s1 --warm --yes", db=cluster.url)
    assert cluster.at_s1.node_stats().counters["cache_entries"] > 0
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
        with tao.Client(cluster.follower.address, discover=False, timeout_s=0.3) as impatient:
            for ticket in tickets:
                with pytest.raises(tao.Unavailable):
                    read(impatient, ticket=ticket)
    finally:
        cluster.link.heal()
    assert [read(cluster.at_follower, ticket=ticket) for ticket in tickets] == [[2], [2]]


def test_what_an_old_node_does_not_understand_is_refused_whole(cluster):
    """Whichever of the two is old, the call meets it. Id 0 is in slot 0, which stays in s0."""
    client, key = cluster.at_follower, (UNDECLARED + 1, 0)
    client.add_assoc(*key, 1, b"old")
    writes = [
        tao.EdgeWrite(tao.EdgeAction.REMOVE, *key, 1),
        tao.EdgeWrite(tao.EdgeAction.PUT, *key, 2, if_version=9),
    ]
    for call in (
        lambda: client.write_batch(writes, atomic=True),
        lambda: client.set_assoc_data(*key, 1, b"new"),
        lambda: client.pop_assocs(*key),
        lambda: client.purge(0),
    ):
        with pytest.raises(tao.InvalidArgument, match=r"unknown method|no EdgeAction"):
            call()
    assert client.put_assoc(*key, 3).created is None
    assert client.get_assoc_data(*key, 1, strong=True) == b"old"
