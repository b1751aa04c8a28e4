"""The calls between nodes, with each version as the leader of the other."""

from contextlib import ExitStack
from types import SimpleNamespace

import pytest

import tao
from tests.compatibility import sample_graph as sample
from tests.compatibility.builds import connect
from tests.support.proxy import Proxy


@pytest.fixture(params=["the release leads", "this build leads"])
def builds(request, release, current):
    """The leader's and the follower's."""
    return (release, current) if request.param == "the release leads" else (current, release)


@pytest.fixture
def stack():
    with ExitStack() as opened:
        yield opened


@pytest.fixture
def shard(builds, release, current, sqlite_url, stack):
    """A `leader` and a `follower`, a client of each, and the `link` by which the leader is reached."""
    release.tao("init", db=sqlite_url)
    current.tao("migrate", db=sqlite_url)
    link = stack.enter_context(Proxy())
    leader = stack.enter_context(builds[0].serve(sqlite_url, args=["--advertise", link.address]))
    link.target_port = leader.port
    follower = stack.enter_context(builds[1].serve(sqlite_url))
    at_leader, at_follower = (stack.enter_context(connect(node)) for node in (leader, follower))
    assert at_leader.node_stats().leader and not at_follower.node_stats().leader
    return SimpleNamespace(link=link, follower=follower, at_leader=at_leader, at_follower=at_follower)


def test_a_follower_and_a_new_shard_give_the_leaders_answers(shard, builds, sqlite_url, stack):
    sample.declare_types(builds[0], sqlite_url)
    clients = [shard.at_follower, shard.at_leader]
    for write in (sample.write, sample.change):  # The second finds the lists in both caches.
        write(shard.at_follower)
        answers = [sample.read(client) for client in clients]
        stored = sample.read(shard.at_leader, strong=True)
        assert [sample.differences(each, stored) for each in answers] == [[], []]
    assert sample.differences(sample.read(shard.at_follower, strong=True), stored) == []

    for kind in sample.WALKS:
        whole = sample.items_of(sample.walk(kind, [shard.at_leader]))
        for turns in (clients, clients[::-1]):
            assert sample.items_of(sample.walk(kind, turns)) == whole, kind

    builds[0].tao("shard add s1", db=sqlite_url)
    other = stack.enter_context(builds[1].serve(sqlite_url, shard="s1"))
    at_other_shard = stack.enter_context(connect(other))
    builds[0].tao("shard rebalance --warm --yes", db=sqlite_url)
    assert at_other_shard.node_stats().counters["cache_entries"] > 0
    for client in (at_other_shard, shard.at_leader):
        assert sample.differences(sample.read(client), stored) == []
    for build in builds:
        assert build.tao("check", db=sqlite_url)["problems"] == []


def test_a_follower_that_is_behind_honours_the_leaders_tickets(shard):
    assert shard.at_follower.list_assoc(sample.PLAIN, 1, 0, 9) == []
    shard.link.refuse()
    puts = [tao.EdgeWrite(tao.EdgeAction.PUT, sample.PLAIN, from_id, 2) for from_id in range(100)]
    tickets = [shard.at_leader.write_batch(writes).ticket for writes in (puts[:3], puts)]
    assert shard.at_follower.list_assoc(sample.PLAIN, 1, 0, 9) == []
    with tao.Client(shard.follower.address, discover=False, timeout_s=0.3) as impatient:
        for ticket in tickets:
            with pytest.raises(tao.Unavailable):
                impatient.list_assoc(sample.PLAIN, 1, 0, 9, ticket=ticket)
    shard.link.heal()
    for ticket in tickets:
        assert shard.at_follower.list_assoc(sample.PLAIN, 1, 0, 9, ticket=ticket) == [2]
