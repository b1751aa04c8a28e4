"""`--http` and the JSON log, on real nodes."""

import json
import re
import socket
from contextlib import ExitStack

import pytest
from prometheus_client import generate_latest

from follower.api.call_stats import SAMPLE_EVERY
from tao import Client, InvalidArgument
from tao.catalog.setup import init_cluster, open_catalog
from tao.node.monitoring.http_server import MAX_CONNECTIONS
from tao.node.workers.site import MergedMetrics
from tao.storage.statements import tables
from tao.version import VERSION
from tests.node.monitoring.scraping import exported, get, http_port, metrics
from tests.support import ROOT, free_port, wait_until
from tests.support.cluster import Cluster
from tests.support.commands import Commands


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    url = f"sqlite:///{tmp_path_factory.mktemp('monitored') / 'tao.db'}"
    with Cluster(url, http="127.0.0.1:0", log_format="json", slow_request_s=1e-6, lease_s=10) as started:
        yield started


def test_metrics_count_calls_on_both_paths(cluster):
    (follower,), reads = cluster.followers(), 3 * SAMPLE_EVERY
    with follower.thrift() as stock, Client(follower.address, discover=False) as client:
        stock.addAssoc(1, 2, 3, "")
        for _ in range(reads):
            assert stock.listAssoc(1, 2, 0, 9) == [3]
        with pytest.raises(InvalidArgument):
            client.list_assoc(1, 2, 0, 10**6)
    seen, leader = metrics(follower), metrics(cluster.leader())
    assert (seen["tao_calls_total", "addAssoc"], seen["tao_calls_total", "listAssoc"]) == (1, reads + 1)
    assert seen["tao_call_errors_total", "listAssoc", "INVALID_ARGUMENT"] == 1
    assert abs(seen["tao_call_seconds_count", "listAssoc"] - reads) <= SAMPLE_EVERY + 2
    assert 0 < seen["tao_call_seconds_sum", "addAssoc"] < 30
    assert seen["tao_cache_hits_total"] + seen["tao_cache_misses_total"] >= reads
    assert (seen["tao_leader"], leader["tao_leader"], leader["tao_elections_won_total"]) == (0, 1, 1)
    assert leader["tao_calls_total", "peerWrite"] == 1 and leader["tao_sql_statements_total"] > 0
    assert 0 <= seen["tao_stream_lag_seconds"] < 30


@pytest.mark.parametrize("path", ["docs/monitoring.md", "tao/node/monitoring/alerts.yml"])
def test_the_manual_and_the_alerts_name_only_metrics_that_exist(cluster, path):
    named = set(re.findall(r"\btao_[a-z_]+\b(?!…)", (ROOT / path).read_text()))
    of_supervisor = re.findall(r"TYPE (\S+)", generate_latest(MergedMetrics([], {})).decode())
    assert len(named) > 10 and named <= exported(cluster.leader()) | set(of_supervisor)


def test_each_nodes_version_is_in_the_status_the_page_and_the_metrics(cluster):
    assert Commands()("--version").startswith(f"tao {VERSION} ")
    status = Commands("--db", cluster.url)("status")
    for node in cluster.nodes:
        assert re.search(rf"^{node.address} +s0 .* {VERSION} *$", status, re.MULTILINE)
        assert metrics(node)["tao_build_info", VERSION] == 1
    wait_until(lambda: get(cluster.leader(), "/").text.count(f"<td>{VERSION}</td>") == 2)


def test_the_charts_follow_real_calls(cluster):
    node = cluster.leader()

    def captions():
        with node.thrift() as stock:
            assert [stock.listAssoc(8, 9, 0, 9) for _ in range(SAMPLE_EVERY)] == [[]] * SAMPLE_EVERY
        found = dict(re.findall(r"<figcaption><b>(.*?)</b><span.*?>(.*?)<", get(node, "/").text))
        return found["Hit rate"] == "100%" and found["Latency"].endswith("s") and found

    found = wait_until(captions)
    assert float(found["Calls a second"].replace(",", "")) > 0 and found["Errors a second"] == "0"


def test_the_page_shows_every_node_and_no_secret(cluster):
    wait_until(lambda: "<td>follower</td>" in get(cluster.leader(), "/").text)
    page = get(cluster.leader(), "/")
    assert all(node.address in page.text for node in cluster.nodes)
    assert cluster.view().layout.secret not in page.text
    assert "default-src 'none'" in page.headers["Content-Security-Policy"]


def test_it_only_reads_and_idlers_cannot_fail_a_health_check(cluster):
    node = cluster.leader()
    assert [get(node, "/", "POST").status, get(node, "/other").status] == [501, 404]
    assert get(node, "/readyz?verbose", "HEAD")[:2] == (200, "")
    with ExitStack() as stack:
        address = ("127.0.0.1", http_port(node))
        idlers = [
            stack.enter_context(socket.create_connection(address, 30)) for _ in range(MAX_CONNECTIONS + 1)
        ]
        assert get(node, "/healthz")[:2] == (200, "ok\n")
        assert idlers[0].recv(1) == b""


def test_the_log_is_json_and_names_slow_requests_without_their_data(cluster):
    node = cluster.leader()

    def logged():
        with node.thrift() as stock:
            stock.addAssoc(5, 6, 7, "private")
        entries = [json.loads(line) for line in node.log.splitlines()]
        return next((entry for entry in entries if entry.get("from_id") == 6), None)

    entry = wait_until(logged)
    assert (entry["message"], entry["call"], entry["assoc_type"], entry["outcome"]) == (
        "slow request",
        "addAssoc",
        5,
        "OK",
    )
    assert entry["ms"] > 0 and entry["client"].startswith("127.0.0.1:") and "private" not in node.log


def test_a_node_is_ready_once_it_has_caught_up_and_stays_so_while_degraded(cluster):
    leader, (follower,) = cluster.leader(), cluster.followers()
    assert get(follower, "/readyz").status == 200
    leader.pause()
    try:
        wait_until(lambda: get(follower, "/readyz")[:2] == (200, "degraded\n"))
    finally:
        leader.resume()


def test_a_node_with_no_leader_is_alive_but_not_ready(sqlite_url, start_node):
    init_cluster(sqlite_url)
    with open_catalog(sqlite_url) as catalog:
        held = {
            "holder": "other:86400000",
            "address": f"127.0.0.1:{free_port()}",
            "epoch": 1,
            "expires_ms": 2**62,
        }
        catalog.write(lambda connection: connection.execute(tables.shard.update().values(held)))
        node = start_node(sqlite_url, leader=False, args=["--http", "127.0.0.1:0"])
        assert (get(node, "/healthz").status, get(node, "/readyz").status) == (200, 503)
        catalog.write(lambda connection: connection.execute(tables.shard.update().values(holder=None)))
    wait_until(lambda: get(node, "/readyz")[:2] == (200, "ready\n"))
