"""Hot keys on real nodes: the hint, `tao top`, and a client that keeps what is hot."""

import tao
from tests.support import raw, wait_until
from tests.support.cluster import Cluster
from tests.support.commands import Commands


def test_the_most_read_keys_are_named_hinted_and_kept(sqlite_url):
    with Cluster(sqlite_url, shards=1, nodes=2, lease_s=30, hot_reads_per_s=33) as cluster:
        first, second = cluster.nodes
        top, thrift = Commands("--server", first.address), raw.idl()
        assert top("top").startswith("Nothing has been read")
        with first.thrift() as one, second.thrift() as other:

            def read_then_rank():
                for _ in range(150):
                    for client in (one, other):
                        client.listAssoc(7, 42, 0, 10)
                        client.getAssocCount(7, 42)
                    one.readBatch(thrift.ReadRequest([thrift.Query(graphObject=thrift.ObjectQuery(-5))]))
                return [
                    (key["type"], key["id"], key["hot"], len(key["nodes"])) for key in top.json("top")["keys"]
                ]

            wait_until(lambda: read_then_rank() == [(7, 42, True, 2), (None, -5, True, 1)], "both to be hot")
            assert top("top --limit 1").splitlines()[1].split()[:2] == ["7", "42"]
            assert [key["id"] for key in top.json(f"top --node {second.address}")["keys"]] == [42]

            both = thrift.Query(intersect=thrift.IntersectQuery(7, 42, 7, 44, 10))
            queries = [thrift.Query(count=thrift.CountQuery(7, id_)) for id_ in (42, 43)] + [both]
            for want_hot, hints in ((True, [True, False, None]), (None, [None] * 3)):
                reply = one.readBatch(thrift.ReadRequest(queries, wantHot=want_hot))
                assert [result.hot for result in reply.results] == hints

            with tao.Client(first.address, discover=False, local_cache_s=600) as client:
                assert [client.list_assoc(7, 42, 0, 10) for _ in range(2)] == [[], []]
                assert one.addAssoc(7, 42, 1, "")
                assert client.list_assoc(7, 42, 0, 10) == []  # Another's write may go unseen for that long.
                assert client.add_assoc(7, 42, 2)
                assert client.list_assoc(7, 42, 0, 10) == [2, 1]

        second.kill()
        assert "cannot connect" in top.error(f"top --node {second.address}")
        assert list(top.json("top")["unanswered"]) == [second.address]
