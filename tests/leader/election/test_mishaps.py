"""Real processes: a dead leader is replaced at once, and a healthy one stays whatever happens around it."""

import signal
from contextlib import closing
from time import monotonic

import pymysql
import pytest
from sqlalchemy import make_url

from tao import Client, TaoError
from tao.catalog.setup import init_cluster
from tests.faults import launcher
from tests.support import wait_until
from tests.support.cluster import Cluster
from tests.support.proxy import Proxy
from tests.support.rows import Rows

pytestmark = pytest.mark.slow

LEASE_S = 3
HOUR_MS = 3600_000


def lease(cluster):
    return cluster.view().leases["s0"]


def await_renewals(cluster, count):
    seen = set()
    wait_until(lambda: seen.add(lease(cluster).expires_ms) or len(seen) > count, "the lease to be renewed")


def keep_doing(action, seconds):
    ends_at = monotonic() + seconds
    wait_until(lambda: (action(), monotonic() > ends_at)[1], "the mishap to end")


def test_a_killed_leader_is_replaced_long_before_its_lease_ends(mysql_url):
    with Cluster(mysql_url, nodes=2, lease_s=12) as cluster:
        leader, (follower,) = cluster.leader(), cluster.followers()
        await_renewals(cluster, 1)
        with Client(follower.address, discover=False, timeout_s=30) as client:
            client.add_assoc(1, 1, 1)
            leader.kill()
            wait_until(lambda: follower.stats().degraded or follower.leads(), "the follower to notice")
            assert client.add_assoc(1, 1, 2) and client.list_assoc(1, 1, 0, 9) == [2, 1]
        assert "has left the database" in follower.log and "run out" not in follower.log


def test_a_leader_that_its_follower_cannot_reach_stays(mysql_url):
    with Cluster(mysql_url, nodes=2, proxied=True, lease_s=LEASE_S) as cluster:
        before, (follower,) = lease(cluster), cluster.followers()
        cluster.leader().peer_link.refuse()
        wait_until(lambda: follower.stats().degraded, "the follower to notice")
        await_renewals(cluster, 3)
        assert lease(cluster).epoch == before.epoch


def test_steps_of_the_catalogs_clock_neither_unseat_a_leader_nor_keep_one(mysql_url):
    """To a lease, a step of the clock is the same as the opposite step of its expiry."""
    with Cluster(mysql_url, nodes=2, lease_s=LEASE_S) as cluster, closing(Rows(mysql_url)) as sql:
        leader, (follower,), before = cluster.leader(), cluster.followers(), lease(cluster)
        step = f"UPDATE tao_shard SET expires_ms = expires_ms - {HOUR_MS} WHERE expires_ms > :floor"
        keep_doing(lambda: sql(step, floor=before.expires_ms - HOUR_MS // 2), 1.5 * LEASE_S)
        assert lease(cluster).epoch == before.epoch
        leader.pause()
        sql("UPDATE tao_shard SET expires_ms = :later", later=before.expires_ms + HOUR_MS)
        wait_until(follower.leads, "the frozen leader to be replaced")
        leader.resume()


@pytest.mark.parametrize(
    ("begin", "end"),
    [
        ("FLUSH TABLES WITH READ LOCK", "UNLOCK TABLES"),
        ("SET GLOBAL read_only = 1", "SET GLOBAL read_only = 0"),
        ("SELECT * FROM tao_shard FOR UPDATE", "ROLLBACK"),
    ],
    ids=["a backup's lock", "read_only", "a lock on the row"],
)
def test_a_catalog_that_cannot_be_written_unseats_nobody(start_mysql, begin, end):
    mysql = start_mysql()
    url = make_url(mysql.create_database())
    mysql.execute("CREATE USER plain IDENTIFIED BY 'secret'")  # Root may write to a read-only server.
    mysql.execute(f"GRANT ALL ON {url.database}.* TO plain")
    own_url = url.set(username="plain", password="secret").render_as_string(hide_password=False)
    with (
        Cluster(own_url, nodes=3, lease_s=LEASE_S) as cluster,
        pymysql.connect(
            host=url.host, port=url.port, user="root", database=url.database, ssl_disabled=True
        ) as root,
    ):
        before = lease(cluster)
        await_renewals(cluster, 1)
        root.query(begin)
        keep_doing(lambda: None, 2 * LEASE_S)
        assert lease(cluster).expired
        root.query(end)
        await_renewals(cluster, 3)
        assert lease(cluster).epoch == before.epoch and cluster.client().add_assoc(1, 1, 1)


def test_a_node_leaves_alone_another_clusters_database_at_its_catalogs_address(start_mysql, start_node):
    ours, theirs = start_mysql(), start_mysql()
    url = make_url(ours.create_database())
    other_url = url.set(port=theirs.port).render_as_string(hide_password=False)
    for each in (url.render_as_string(hide_password=False), other_url):
        init_cluster(each)
    with Proxy.to_database(url) as link, closing(Rows(other_url)) as sql:
        node = start_node(link.url, lease_s=1)
        tables = ("tao_shard", "tao_node", "tao_identity", "tao_fence", "tao_edge")
        before = [sql(f"SELECT * FROM {table}") for table in tables]

        def repoint(server):
            link.target_port = server.port
            link.refuse()
            link.heal()

        repoint(theirs)
        wait_until(lambda: "not this cluster's db0" in node.log and node.stats().degraded, "a refusal")
        with Client(node.address, discover=False, timeout_s=3) as client:
            with pytest.raises(TaoError):
                client.add_assoc(1, 1, 1)
            assert [sql(f"SELECT * FROM {table}") for table in tables] == before
            repoint(ours)
            wait_until(lambda: client.add_assoc(1, 1, 2), "writes to resume", ignoring=TaoError)


def test_a_busy_event_loop_does_not_cost_the_lease(mysql_url):
    with Cluster(mysql_url, nodes=2, lease_s=LEASE_S, program=launcher.program("busy-loop")) as cluster:
        leader, before = cluster.leader(), lease(cluster)
        leader.process.send_signal(signal.SIGUSR1)
        leader.wait_for(lambda: "spun" in leader.log, "its loop was free again")
        await_renewals(cluster, 2)
        assert lease(cluster).epoch == before.epoch and cluster.client().add_assoc(1, 1, 1)
