import pytest
from thriftpy2.thrift import TApplicationException

import tao as sdk
from tests.leader.region.conftest import counted
from tests.support import wait_until
from tests.support.proxy import Proxy

pytestmark = pytest.mark.slow

UNREAD = iter(range(1000, 10**6))


class Region:
    """A primary leader, and two remote nodes that reach it and the catalog only through links."""

    def __init__(self, pair, tao, start_node, stack):
        tao("db replica add db0 --region eu", pair.replica_url)
        self.links = [stack.enter_context(Proxy()), stack.enter_context(Proxy.to_database(pair.url))]
        self.primary = start_node(pair.url, args=["--advertise", self.links[0].address], leader=False)
        self.links[0].target_port = self.primary.port
        nodes = [
            start_node(self.links[1].url, args=["--region", "eu"], leader=False, request_timeout_s=1.5)
            for _ in range(2)
        ]
        self.leader, self.follower = sorted(nodes, key=lambda node: node.address)
        self.settle()

    def settle(self):
        wait_until(
            lambda: (
                self.leader.leads() and not (stats := self.follower.stats()).leader and not stats.degraded
            ),
            "the region to settle",
        )
        wait_until(self.fills_locally, "the replica to be used", ignoring=TApplicationException)

    def fills_locally(self):
        before = self.primary.counters()["database_fills"]
        with self.follower.thrift() as client:
            client.getAssocCount(1, next(UNREAD))
        return self.primary.counters()["database_fills"] == before


@pytest.fixture
def region(pair, tao, start_node, stack):
    return Region(pair, tao, start_node, stack)


def test_a_region_reads_locally_and_never_trusts_a_lagging_replica(pair, tao, region, through):
    home = through(region.primary)
    for owner in range(1, 6):
        home.put_assoc(1, owner, 100)
    pair.stop()
    before = region.primary.counters()["database_fills"], region.leader.counters()["replica_fills"]
    assert through(region.follower).list_assoc(1, 1, 0, 10) == [100]
    assert (region.primary.counters()["database_fills"], region.leader.counters()["replica_fills"]) == (
        before[0],
        before[1] + 1,
    )
    assert (tao.json("status")["shards"][0]["leader"]) == region.links[0].address

    for owner in (1, 2):  # One is cached, and one is not.
        with region.follower.thrift() as writer:
            writer.addAssoc(1, owner, 101, "")
            assert writer.listAssoc(1, owner, 0, 10) == [101, 100]
        assert through(region.leader).list_assoc(1, owner, 0, 10) == [101, 100]
    home.put_assoc(1, 3, 101)
    assert through(region.follower).get_assoc_count(1, 3, ticket=home.ticket()) == 2
    home.delete_assoc(1, 4, 100)
    wait_until(lambda: counted(through(region.follower), 4) == (0, False), "the delete to be heard of")

    # A regional leader that starts afresh has heard nothing, and the replica is as far behind as ever.
    region.leader.kill()
    home.put_assoc(1, 5, 101)
    wait_until(region.follower.leads, "the other node to lead the region")
    assert through(region.follower).list_assoc(1, 5, 0, 10) == [101, 100]
    tao("check")


def test_a_region_that_is_cut_off_serves_reads_and_catches_up(pair, tao, region, through):
    home, remote = through(region.primary), through(region.follower)
    for owner in (1, 2, 3):
        home.put_assoc(1, owner, 100)
    pair.stop()
    assert counted(remote, 1) == (1, False)
    for link in region.links:
        link.refuse()
    for owner in (1, 2):
        home.put_assoc(1, owner, 101)
    wait_until(lambda: region.follower.stats().degraded, "the region to notice")

    assert region.leader.stats().leader
    assert counted(remote, 1) == counted(remote, 2) == (1, True)
    with region.follower.thrift() as writer, pytest.raises(Exception, match="UNAVAILABLE"):
        writer.addAssoc(1, 3, 101, "")
    with pytest.raises(sdk.Unavailable):
        remote.get_assoc_count(1, 1, strong=True)

    region.leader.kill()
    wait_until(lambda: region.follower.stats().leader, "another regional leader")
    assert counted(remote, 1) == counted(remote, 2) == (1, True)

    for link in region.links:
        link.heal()
    wait_until(
        lambda: [counted(remote, owner) for owner in (1, 2, 3)] == [(2, False), (2, False), (1, False)],
        "the region to catch up",
    )
    tao("check")
