"""Real processes: a caller reads its own writes across partitions, late inverses and warmed entries."""

import asyncio
from contextlib import closing

import pytest

from tao import Client, TaoError
from tao.client.requests import own_writes
from tao.messages.peer import METHODS, CachedEntry, Fetch, Hello, Snapshot, WarmRequest
from tao.model.keys import list_key
from tao.model.slots import SLOT_COUNT, slot_of
from tao.model.tickets import Demands
from tao.wire.channel import Channel
from tests.support import wait_until
from tests.support.cluster import Cluster

pytestmark = pytest.mark.slow

ON_S0, ON_S1 = (next(id_ for id_ in range(99) if slot_of(id_) * 2 // SLOT_COUNT == shard) for shard in (0, 1))


def test_a_read_of_another_shard_does_not_end_a_tickets_use(mysql_url, monkeypatch):
    monkeypatch.setattr(own_writes, "SETTLE_S", 0)
    with Cluster(mysql_url, shards=2, nodes=2, proxied=True, lease_s=12) as cluster:
        leader, (follower,) = cluster.leader(), cluster.followers()
        wait_until(lambda: leader.counters()["fit_to_lead"])  # Its proxy was not ready for its first dial.
        with Client(follower.address, discover=False) as reader:
            assert reader.list_assoc(1, ON_S0, 0, 9) == []
            leader.peer_link.refuse()
            with Client(leader.address, discover=False) as direct:
                direct.add_assoc(1, ON_S0, 5)
                reader.adopt_ticket(direct.ticket())
            assert reader.list_assoc(1, ON_S1, 0, 9) == []
            with pytest.raises(TaoError):
                reader.list_assoc(1, ON_S0, 0, 9)
            leader.peer_link.heal()
            assert wait_until(lambda: [reader.list_assoc(1, ON_S0, 0, 9)], ignoring=TaoError) == [[5]]


def test_a_ticket_covers_an_inverse_only_if_it_was_on_time(mysql_url):
    with Cluster(mysql_url, shards=2, nodes=1, proxied=True, lease_s=12) as cluster:
        cluster.tao("type", "set", 1, "--inverse", 2)
        far = cluster.leader("s1")
        for slots in ({slot_of(ON_S0), slot_of(ON_S1)}, {slot_of(ON_S0)}):
            with Client(cluster.leader("s0").address, discover=False) as client:
                client.put_assoc(1, ON_S0, ON_S1, str(len(slots)).encode())
                assert set(Demands.of([client.ticket()]).sequences) == slots
            far.peer_link.refuse()
        far.peer_link.heal()
        with Client(far.address, discover=False) as client:
            wait_until(lambda: client.get_edge(2, ON_S1, ON_S0).data == b"1", "the inverse to follow")


def test_a_node_takes_no_warmed_entry_from_before_its_own_write(sqlite_url):
    async def warm(node, as_of):
        entry = CachedEntry(Fetch(list_key(1, ON_S0)), Snapshot(version=as_of, as_of=as_of, count=0))
        with closing(await Channel.open(node.host, node.port, 30)) as channel:
            for name, request in (("peerHello", Hello(secret)), ("peerWarm", WarmRequest([entry]))):
                assert (await channel.call(METHODS[name], METHODS[name].args(request), 30)).success
        return node.counters()["cache_entries"]

    with Cluster(sqlite_url, shards=2, nodes=1) as cluster:
        target, secret = cluster.leader("s1"), cluster.view().layout.secret
        with Client(target.address, discover=False) as client:
            client.add_assoc(1, ON_S0, 5)
            written = Demands.of([client.ticket()]).sequences[slot_of(ON_S0)]
        assert [asyncio.run(warm(target, as_of)) for as_of in (written - 1, written)] == [0, 1]
