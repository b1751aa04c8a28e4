"""`tao migrate` comes first in an upgrade, and the last release goes on working until its nodes are gone."""

import pytest

import tao
from tests.compatibility import sample_graph as sample
from tests.compatibility.builds import connect
from tests.support import Child, wait_until


def test_the_release_runs_on_a_database_that_this_build_has_migrated(last_release, current, mysql_url):
    last_release.tao("init", db=mysql_url)
    sample.declare_types(last_release, mysql_url)
    with last_release.serve(mysql_url) as node, connect(node) as client:
        sample.write(client)
        assert [each["database"] for each in current.tao("migrate", db=mysql_url)] == ["db0"]
        sample.change(client)
        answers = sample.read(client, strong=True)

        node.restart()  # As a supervisor would, before that node's turn to be upgraded.
        assert sample.differences(sample.read(client), answers) == []

        last_release.tao("assoc add follows 5 6", server=node.address)
        assert client.list_assoc(sample.FOLLOWED_BY, 6, 0, 9) == [5]
        last_release.tao(f"type set {sample.PLAIN} --inverse 7", db=mysql_url)
        assert len(list(client.scan_assocs(7))) == len(list(client.scan_assocs(sample.PLAIN))) > 0
        last_release.tao("shard set s0 --nodes 1", db=mysql_url)
        assert last_release.tao("status", db=mysql_url)["shards"][0]["leader"] == node.address
        assert last_release.tao("check", db=mysql_url)["problems"] == []
        with connect(node, last_release.tao("token create app", db=mysql_url)["token"]) as known:
            assert known.is_assoc(sample.FOLLOWS, 5, 6)


def refusal(build, url):
    """What a node of the build says as it refuses to start."""
    command = build.command_line("tao", "serve", "--db", url, "--listen", "127.0.0.1:0")
    with Child(f"a node of {build}", command) as node:
        wait_until(lambda: not node.running or node.output, "the node to exit or to listen", timeout=60)
        assert not node.output and node.wait() != 0
        assert "Traceback" not in node.log
        return node.log


def test_this_build_starts_only_once_the_releases_schema_is_migrated(last_release, current, sqlite_url):
    last_release.tao("init", db=sqlite_url)
    assert "tao migrate" in refusal(current, sqlite_url)
    current.tao("migrate", db=sqlite_url)
    with current.serve(sqlite_url) as node, connect(node) as client:
        assert client.add_assoc(1, 2, 3)


def test_request_ids_wait_for_the_last_old_node_and_then_keep_old_nodes_out(
    last_release, current, sqlite_url
):
    def increment(node):
        with connect(node) as client:
            return client.increment(1, "n", request_id="once")

    def expect_refusals():
        # The client would try another node in place of an old one, so that refusal is not final.
        for node, error in ((new, tao.InvalidArgument), (old, tao.Unavailable)):
            with pytest.raises(error, match=r"(?i)request.?id") as refused:
                increment(node)
            refused.match(r"(?i)upgrad|\bold|release")

    last_release.tao("init", db=sqlite_url)
    with last_release.serve(sqlite_url) as old:
        current.tao("migrate", db=sqlite_url)
        with current.serve(sqlite_url) as new, connect(new) as client:
            client.put_object(1, 1, {"n": 0})
            expect_refusals()
            current.tao(f"shard switchover s0 --to {new.address} --yes", db=sqlite_url)
            expect_refusals()  # The old node only follows now, but it could lead again.
            assert client.get_object(1, strong=True).fields == {"n": 0}

            assert old.terminate() == 0
            first = wait_until(lambda: increment(new), "request ids to work", ignoring=tao.InvalidArgument)
            assert [first, increment(new)] == [1, 1]
            assert client.get_object(1, strong=True).fields == {"n": 1}
            assert "upgrade" in refusal(last_release, sqlite_url)
