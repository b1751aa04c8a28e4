"""Commands tell the truth when a COMMIT or its reply is lost, and check whose database they have reached."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from tao.catalog import changes
from tao.catalog.records import read_view
from tao.catalog.setup import init_cluster, open_catalog
from tao.catalog.tokens import digest_of
from tao.model.errors import Unavailable
from tests.support.cluster import Cluster
from tests.support.commands import Commands
from tests.support.proxy import COMMIT, Proxy
from tests.support.rows import Rows

LAYOUT = rb"UPDATE tao_cluster"


@pytest.fixture
def link(mysql_url):
    with Proxy.to_database(mysql_url) as proxy:
        yield proxy


@pytest.fixture(params=["the reply is lost", "the commit is lost", "the commit is late"])
def despite_loss(request, link):
    """Runs a command whose first COMMIT after a statement like `after` goes wrong, and gives its report."""

    def run(words, *more, after=LAYOUT):
        is_held = request.param != "the reply is lost"
        trap = link.hold(COMMIT, after) if is_held else link.drop_commit_reply(after)

        def strike():
            trap.wait()
            if request.param == "the commit is lost":
                link.call(link.reset_connections)
            elif is_held:
                trap.hang_up()
                trap.release()

        with ThreadPoolExecutor(1) as pool:
            striking = pool.submit(strike)
            report = Commands("--db", link.url).json(words, *more)
            striking.result()
        return report

    return run


@pytest.mark.slow
def test_changes_to_the_catalog_are_made_once_and_reported_as_made(mysql_url, mysql_host, despite_loss):
    def view():
        with open_catalog(mysql_url) as catalog:
            return catalog.read(read_view)

    assert despite_loss("init", after=rb"INSERT INTO tao_cluster")["created"]
    secret = despite_loss("token create web")["token"]
    assert [token.digest for token in view().layout.tokens] == [digest_of(secret)]
    despite_loss("token revoke web --yes")
    despite_loss("shard add s1")
    despite_loss("shard set s1 --nodes 3", after=rb"UPDATE tao_shard")
    despite_loss("type set 1 --name follows")
    despite_loss("db add db1", second := mysql_host.create_database())
    now = view()
    assert now.layout.tokens[0].revoked and now.leases["s1"].wanted_nodes == 3
    assert now.layout.types[1].name == "follows" and "db1" in now.layout.database_urls
    assert despite_loss("shard remove s1 --yes", after=rb"DELETE FROM tao_shard")["applied"]
    assert despite_loss("db remove db1 --yes", after=rb"DELETE FROM tao_database")["applied"]
    assert list(view().leases) == ["s0"] and list(view().layout.database_urls) == ["db0"]
    mysql_host.drop_database(second)


@pytest.mark.slow
def test_a_move_and_a_switchover_happen_once(mysql_url, despite_loss):
    with Cluster(mysql_url, shards=2, nodes=2) as cluster:
        assert despite_loss("shard move --from s0 --count 10 --to s1 --yes")["moves"] == [1]
        assert len(cluster.view().layout.slots.slots_of(shard="s1")) == 8192 + 10
        (follower,), epoch = cluster.followers(), cluster.view().leases["s0"].epoch
        words = f"shard switchover s0 --to {follower.address} --yes"
        assert despite_loss(words, after=rb"UPDATE tao_shard")["applied"]
        assert not Commands("--db", mysql_url).json(words)["applied"]
        assert cluster.leader() is follower and cluster.view().leases["s0"].epoch == epoch + 1


def test_a_command_that_cannot_find_out_says_so(mysql_url, link, monkeypatch):
    init_cluster(mysql_url)
    monkeypatch.setattr(changes, "FIND_OUT_S", 0.5)
    trap = link.hold(COMMIT, LAYOUT)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(lambda: (trap.wait(), link.refuse()))
        message = Commands("--db", link.url).error("token create web")
    assert message.startswith("OUTCOME_UNKNOWN: the change may or may not") and "revoke it" in message


def test_a_command_leaves_alone_another_clusters_database(mysql_url, mysql_host):
    tao, second = Commands("--db", mysql_url), mysql_host.create_database()
    tao("init")
    tao("db add db1", second)
    with closing(Rows(second)) as sql:
        sql("UPDATE tao_identity SET cluster_id = 'theirs'")
        for words in ("check", "migrate"):
            assert "not this cluster's db1" in tao.error(words)
        assert "may still count" in tao("db remove db1 --yes")
        assert sql("SELECT cluster_id FROM tao_identity") == [("theirs",)]
    mysql_host.drop_database(second)


def test_a_command_notices_another_catalog_on_a_new_connection(mysql_url, link):
    init_cluster(mysql_url)
    with open_catalog(link.url) as catalog, closing(Rows(mysql_url)) as sql:
        catalog.read(read_view)
        sql("UPDATE tao_identity SET cluster_id = 'theirs'")
        link.call(link.reset_connections)
        with pytest.raises(Unavailable, match="not this cluster's db0"):
            catalog.read(read_view)
