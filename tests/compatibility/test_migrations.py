"""`tao migrate` comes first in an upgrade, so the release must go on working on this build's schema."""

from tests.compatibility import sample_graph as sample
from tests.compatibility.builds import connect


def test_the_release_runs_on_a_database_that_this_build_has_migrated(release, current, mysql_url):
    release.tao("init", db=mysql_url)
    sample.declare_types(release, mysql_url)
    with release.serve(mysql_url) as node, connect(node) as client:
        sample.write(client)
        assert [each["database"] for each in current.tao("migrate", db=mysql_url)] == ["db0"]
        sample.change(client)
        answers = sample.read(client, strong=True)

        node.restart()  # As a supervisor would, before that node's turn to be upgraded.
        assert sample.differences(sample.read(client), answers) == []

        release.tao("assoc add follows 5 6", server=node.address)
        assert client.list_assoc(sample.FOLLOWED_BY, 6, 0, 9) == [5]
        release.tao(f"type set {sample.PLAIN} --inverse 7", db=mysql_url)
        assert len(list(client.scan_assocs(7))) == len(list(client.scan_assocs(sample.PLAIN))) > 0
        release.tao("shard set s0 --nodes 1", db=mysql_url)
        assert release.tao("status", db=mysql_url)["shards"][0]["leader"] == node.address
        assert release.tao("check", db=mysql_url)["problems"] == []
        with connect(node, release.tao("token create app", db=mysql_url)["token"]) as known:
            assert known.is_assoc(sample.FOLLOWS, 5, 6)
