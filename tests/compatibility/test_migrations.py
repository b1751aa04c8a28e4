"""`tao migrate` comes first in an upgrade, so the release must go on working on this build's schema."""

from contextlib import ExitStack

import pytest

import tao
from tests.compatibility import sample_graph as sample
from tests.compatibility.builds import connect
from tests.support.commands import Commands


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


def test_this_build_runs_on_the_releases_schema_and_says_what_needs_a_migration(release, current, sqlite_url):
    release.tao("init", db=sqlite_url)
    with current.serve(sqlite_url) as node, connect(node) as client:
        assert client.add_assoc(1, 2, 3)
        admin = Commands("--db", sqlite_url)
        assert "run `tao migrate`" in admin.error("namespace set feed --types 1")
        admin("migrate")
        admin("namespace set feed --types 1")
        assert [each.name for each in client.node_stats().namespaces] == ["default", "feed"]


def test_no_node_of_the_release_lets_a_namespaces_token_out(release, current, sqlite_url):
    current.tao("init", db=sqlite_url)
    current.tao("namespace set feed --types 1", db=sqlite_url)
    with release.serve(sqlite_url) as old, ExitStack() as stack:
        [new] = current.serve_shards(stack, sqlite_url, "s0")
        admin = stack.enter_context(connect(old, current.tao("token create admin", db=sqlite_url)["token"]))
        token = current.tao("token create app --namespace feed", db=sqlite_url)["token"]
        admin.put_object(7, 2, {"n": 1})
        with connect(old, token) as client:
            for call in (lambda: client.get_object(7), lambda: client.get_assoc_count(2, 1)):
                with pytest.raises(tao.Denied):
                    call()
        with connect(new, token) as client:
            assert client.add_assoc(1, 2, 3) and client.get_object(8) is None
            with pytest.raises(tao.InvalidArgument, match="must be upgraded first"):
                client.put_object(7, 1, {})
        assert admin.get_object(7, strong=True).fields == {"n": 1}
        assert any(
            "too old for namespaces" in each for each in current.tao("status", db=sqlite_url)["warnings"]
        )
