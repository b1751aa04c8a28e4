"""Outages of real servers, as `tao status`, the page and the metrics show them."""

import time
from contextlib import closing
from functools import partial

import pymysql
import pytest
from sqlalchemy import make_url, select

from tao.admin.health.pulse import COLUMNS, Pulse, write_pulse
from tao.catalog.setup import init_cluster
from tao.storage.connections.database import Database
from tao.storage.connections.purposes import Purpose
from tests.leader.region.conftest import Replicated
from tests.node.monitoring.scraping import get, metrics
from tests.support import wait_until
from tests.support.cluster import Cluster
from tests.support.commands import Commands
from tests.support.nodes import run_tao
from tests.support.proxy import Proxy

HTTP = {"http": "127.0.0.1:0", "lease_s": 10}
ACCOUNT, PASSWORD = "quiet_account", "quiet-password"


def with_account(server, url, privileges):
    local = f"{ACCOUNT}@'127.0.0.1'"
    server.execute(f"CREATE USER {local} IDENTIFIED BY '{PASSWORD}'")
    server.execute(f"GRANT {privileges} ON {make_url(url).database}.* TO {local}")
    return make_url(url).set(username=ACCOUNT, password=PASSWORD).render_as_string(hide_password=False)


def tells_no_account(node):
    told = get(node, "/").text + get(node, "/metrics").text + repr(node.stats())
    return ACCOUNT not in told and PASSWORD not in told


def outages(status):
    return [each for each in status["warnings"] if each.startswith(("database", "the replica"))]


def wait_for_database(tao, nodes, state, warning=None):
    for node in nodes:
        wait_until(
            lambda node=node: ("tao_database_state", "db1", state) in metrics(node), f"db1 to be {state}"
        )
    for node in nodes:
        seen = metrics(node)
        assert (seen["tao_database_up", "db1"], seen["tao_database_up", "db0"]) == (state == "up", 1)
        if warning is not None:
            page = get(node, "/").text
            assert seen["tao_degraded"] == 1 and "Warning: database db1 " in page and ", degraded" in page
            assert tells_no_account(node)
    status = tao.json("status")
    assert [each["state"] for each in status["databases"]] == ["up", state]
    assert outages(status) == ([f"database db1 {warning}"] if warning else [])


def test_losing_a_database_without_slots_or_traffic_shows_and_readiness_stays(tmp_path, start_node):
    init_cluster(url := f"sqlite:///{tmp_path / 'tao.db'}")
    tao, file = Commands("--db", url), tmp_path / "db1.db"
    tao("db add db1", f"sqlite:///{file}")
    node = start_node(url, **HTTP)
    wait_for_database(tao, [node], "up")
    assert metrics(node)["tao_degraded"] == 0
    file.unlink()
    wait_for_database(tao, [node], "down", "is down")
    assert get(node, "/readyz")[:2] == (200, "ready\n") and not node.stats().degraded
    assert metrics(node)["tao_cache_unconfirmed"] == 0
    assert not file.exists() and node.log.count("database db1 is down") == 1


@pytest.mark.mysql
def test_status_looks_for_itself_when_no_node_runs(sqlite_url, mysql_url, monkeypatch):
    init_cluster(sqlite_url)
    tao = Commands("--db", sqlite_url)

    def state():
        return tao.json("status")["databases"][1]["state"]

    monkeypatch.setenv("DB1_PASSWORD", make_url(mysql_url).password or "")
    with Proxy.to_database(mysql_url) as link:
        url = make_url(link.url).update_query_dict({"password_env": "DB1_PASSWORD"})
        tao("db add db1", url.render_as_string(hide_password=False))
        assert state() == "up"
        link.cut()
        assert state() == "unresponsive"
        link.refuse()
        assert "Warning: database db1 is down" in tao("status")
    monkeypatch.delenv("DB1_PASSWORD")
    assert state() == "bad-url"


@pytest.mark.slow
def test_live_nodes_tell_of_a_dead_shard_and_forget_a_removed_one(sqlite_url, start_node):
    init_cluster(sqlite_url)
    (tao := Commands("--db", sqlite_url))("shard add s1")
    watcher = start_node(sqlite_url, **HTTP)
    doomed = start_node(sqlite_url, shard="s1")
    remote = start_node(sqlite_url, shard="s1", region="eu", leader=False, **HTTP)
    wait_until(lambda: metrics(watcher)["tao_shard_has_leader", "s1"] and metrics(remote)["tao_leader"])
    doomed.kill()
    wait_until(lambda: not any(metrics(each)["tao_shard_has_leader", "s1"] for each in (watcher, remote)))
    assert metrics(watcher)["tao_shard_has_leader", "s0"] == 1
    remote.terminate()
    wait_until(lambda: tao.run("shard remove s1 --yes").status == 0)
    wait_until(lambda: ("tao_shard_has_leader", "s1") not in metrics(watcher))


@pytest.mark.slow
@pytest.mark.mysql
def test_each_fault_of_a_second_database_shows_on_every_node(sqlite_url, start_mysql):
    server = start_mysql()
    name = make_url(url := server.create_database()).database
    with closing(Cluster(sqlite_url, **HTTP)) as cluster:
        tao = Commands("--db", sqlite_url)
        tao("db add db1", with_account(server, url, "ALL"))
        tao("db move --from db0 --count 100 --to db1 --yes")
        cluster.add_nodes(region="eu")
        nodes = cluster.nodes
        wait_for_database(tao, nodes, "up")

        server.execute("SET GLOBAL read_only = 1")
        wait_for_database(tao, nodes, "read-only", "is read-only")
        server.execute("SET GLOBAL read_only = 0")

        with pymysql.connect(unix_socket=str(server.socket), user="root", ssl_disabled=True) as backup:
            backup.query("FLUSH TABLES WITH READ LOCK")
            wait_for_database(tao, nodes, "locked", "is locked against writes, such as by a backup")

        server.execute(f"UPDATE {name}.tao_identity SET cluster_id = REVERSE(cluster_id)")
        wrong = "is not at its address, which leads to an empty database or another one"
        wait_for_database(tao, nodes, "wrong-database", wrong)
        server.execute(f"UPDATE {name}.tao_identity SET cluster_id = REVERSE(cluster_id)")

        server.execute(f"ALTER USER {ACCOUNT}@'127.0.0.1' ACCOUNT LOCK")
        server.host.end_sessions(url)
        wait_for_database(tao, nodes, "denied", "refuses tao's account")
        server.execute(f"ALTER USER {ACCOUNT}@'127.0.0.1' ACCOUNT UNLOCK")

        server.freeze()
        wait_for_database(tao, nodes, "unresponsive", "does not answer")
        began = time.monotonic()
        assert "database db1 does not answer" in run_tao("status", "--db", sqlite_url).stdout
        assert time.monotonic() - began < 15
        nodes[-1].terminate(timeout=10)
        assert nodes[-1].wait() == 0

        server.kill()
        wait_for_database(tao, nodes[:-1], "down", "is down")
        server.start()
        wait_for_database(tao, nodes[:-1], "up")
        wait_until(lambda: not any(metrics(node)["tao_degraded"] for node in nodes[:-1]))


@pytest.mark.slow
@pytest.mark.mysql
@pytest.mark.parametrize("region", [None, "eu"])
def test_a_replica_of_an_idle_database_shows_its_lag_with_only_select(
    sqlite_url, start_mysql, start_node, region
):
    pair, tao = Replicated(start_mysql), Commands("--db", sqlite_url)
    init_cluster(sqlite_url)
    tao("db add db1", pair.url)
    pair.catch_up()
    url = with_account(pair.replica, pair.replica_url, "SELECT")
    tao("db replica add db1", url, *(["--region", region] if region else []))

    def replica():
        [found] = tao.json("status")["replicas"]
        return found["state"], found["lag_s"]

    def metric(name):
        return metrics(node).get((f"tao_replica_{name}", "db1", region or ""))

    assert replica() == ("up", None)
    node = start_node(sqlite_url, **HTTP)
    if region:
        node = start_node(sqlite_url, region=region, leader=False, **HTTP)
    wait_until(lambda: replica() == ("up", 0) and metric("lag_seconds") == 0)

    began = time.monotonic()
    pair.replica.execute("STOP REPLICA")
    wait_until(lambda: (metric("lag_seconds") or 0) >= 5)
    state, lag_s = replica()
    assert state == "behind" and 5 <= lag_s < time.monotonic() - began + 5
    assert "is behind" in get(node, "/").text and "(behind, lag " in tao("status")
    assert metric("up") == 1 and tells_no_account(node)
    pair.primary.freeze()
    wait_until(lambda: metrics(node)["tao_database_up", "db1"] == 0)
    assert replica()[0] == "behind" and metric("lag_seconds") >= 5
    pair.primary.thaw()
    pair.resume()
    wait_until(lambda: replica() == ("up", 0))

    pair.replica.kill()
    wait_until(lambda: metric("up") == 0)
    assert replica() == ("down", None) and metric("lag_seconds") is None
    assert "Warning: the replica of db1" in get(node, "/").text
    wait_until(lambda: metrics(node)["tao_degraded"] == 0)


@pytest.mark.slow
@pytest.mark.mysql
def test_a_registered_replica_that_was_taken_into_use_shows_as_promoted(sqlite_url, start_mysql):
    pair, tao = Replicated(start_mysql), Commands("--db", sqlite_url)
    init_cluster(sqlite_url)
    tao("db add db1", pair.url)
    pair.catch_up()
    tao("db replica add db1", pair.replica_url)
    pair.promote()
    assert tao.json("status")["replicas"][0]["state"] == "up"
    with Database("db1", pair.replica_url) as copy:
        copy.take_into_use()  # As a node does once the primary's address leads there.
    status = tao.json("status")
    assert status["replicas"][0]["state"] == "promoted"
    assert outages(status)[-1].endswith("is now a primary, and no longer a replica")


def test_a_pulse_has_the_time_of_its_writing_and_not_that_of_a_slow_look(sqlite_url):
    init_cluster(sqlite_url)
    began_ms = int(1000 * time.time())
    looked = Pulse(began_ms - 8000, 5, began_ms - 9000)
    with Database("db0", sqlite_url) as database:
        database.run(Purpose.STATEMENT, partial(write_pulse, found=looked))
        first_ms, last_ms = database.read(lambda connection: connection.execute(select(*COLUMNS)).one())
    assert first_ms == 5 and last_ms >= began_ms - 1


@pytest.mark.slow
@pytest.mark.mysql
def test_status_without_the_catalog_says_so_or_uses_its_replica(start_mysql, monkeypatch):
    pair = Replicated(start_mysql)
    init_cluster(pair.url)
    pair.catch_up()
    pair.primary.kill()
    tao = Commands("--db", pair.url)
    assert "the catalog cannot be read: database db0" in tao.error("status")
    monkeypatch.setenv("TAO_CATALOG_REPLICA", pair.replica_url)
    status = tao.json("status")
    assert "may be out of date" in status["warnings"][0] and outages(status) == ["database db0 is down"]
