"""Real processes: a node with a mistake in its address or TLS refuses to start, or gives way."""

import json
import socket
from contextlib import closing
from functools import partial

import pytest

from tao import Client, TaoError
from tao.catalog.records import record_heartbeat
from tao.catalog.setup import init_cluster, open_catalog
from tao.catalog.view import NodeRecord
from tests.faults import launcher
from tests.follower.access.certificates import issue
from tests.support import free_port, run_tao, wait_until
from tests.support.nodes import settings_env
from tests.support.proxy import Proxy

pytestmark = pytest.mark.slow


@pytest.fixture
def url(sqlite_url):
    init_cluster(sqlite_url)
    return sqlite_url


@pytest.fixture
def dead_end():
    """An address at which connections are refused."""
    with closing(socket.socket()) as bound:
        bound.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{bound.getsockname()[1]}"


def refusal(url, **settings):
    done = run_tao("serve", "--db", url, "--listen", "127.0.0.1:0", env=settings_env(settings), check=False)
    assert done.returncode == 1 and "Traceback" not in done.stderr, done.stderr
    return done.stderr.splitlines()[-1]


def warnings(url):
    return "\n".join(json.loads(run_tao("status", "--db", url, "--json").stdout)["warnings"])


def write_through(node, **options):
    with Client(node.address, discover=False, **options) as client:
        wait_until(lambda: client.put_assoc(1, 1, 1), "a write to succeed", ignoring=TaoError)


def test_another_nodes_address_is_refused(url, start_node, tmp_path):
    leader = start_node(url)
    init_cluster(other_url := f"sqlite:///{tmp_path}/other.db")
    assert "another node of shard s0" in refusal(url, advertise=leader.address)
    assert "a node of another cluster" in refusal(other_url, advertise=leader.address)
    assert leader.counters()["elections_won"] == 1 and leader.leads()


def test_a_node_stops_when_the_owner_of_its_address_comes_later(url, start_node):
    with Proxy() as address:
        copy = start_node(url, advertise=address.address, lease_s=1, program=launcher.program("other-host"))
        address.target_port = free_port()
        owner = start_node(url, port=address.target_port, advertise=address.address, lease_s=1)
        assert copy.wait() == 1 and "leads to another node of shard s0" in copy.log
        write_through(owner)


def test_an_address_that_a_node_on_another_host_advertises_is_refused(url):
    with Proxy() as address, open_catalog(url) as catalog:
        twin = NodeRecord(address.address, "s0", "elsewhere", None, None)
        catalog.write(partial(record_heartbeat, node=twin, alive_ms=3600_000))
        assert "a node on elsewhere advertises" in refusal(url, advertise=address.address, lease_s=1)


def test_a_leader_at_a_dead_end_serves_alone_and_gives_way_to_a_newcomer(url, start_node, dead_end):
    wrong = start_node(url, advertise=dead_end, lease_s=1)
    write_through(wrong)
    assert f"node {dead_end} is running, but does not answer" in warnings(url)
    right = start_node(url, lease_s=1)
    write_through(right)
    write_through(wrong)
    assert "giving way" in wrong.log and not wrong.stats().leader
    assert any("cannot reach itself" in each for each in wrong.stats().warnings)


def test_a_follower_at_a_dead_end_lets_another_take_the_lease(url, start_node, dead_end):
    leader = start_node(url)
    wrong, right = (start_node(url, leader=False, **each) for each in ({"advertise": dead_end}, {}))
    for node in (wrong, right):
        with Client(node.address, discover=False) as client:
            wait_until(lambda client=client: len(client.cluster_map().nodes) == 3)
    leader.terminate()
    wait_until(right.leads)
    assert wrong.counters()["elections_won"] == 0


def test_a_loopback_address_in_a_cluster_of_several_hosts_is_warned_of(url, start_node):
    first = start_node(url, lease_s=1)
    start_node(url, leader=False, lease_s=1, program=launcher.program("other-host"))
    wait_until(lambda: f"node {first.address}: nodes on other hosts cannot dial a loopback" in warnings(url))


def test_a_lone_follower_that_never_reaches_a_sound_leader_is_warned_of_and_changes_nothing(url, start_node):
    leader = start_node(url, lease_s=1)
    follower = start_node(url, leader=False, lease_s=1, program=launcher.program("no-links"))
    for _ in range(3):
        seen = leader.counters()["sql_statements"]
        wait_until(lambda seen=seen: leader.counters()["sql_statements"] > seen + 20, "a lease to pass")
    assert f"node {follower.address}: it cannot connect to its leader" in warnings(url)
    assert leader.leads() and leader.counters()["elections_won"] == 1


def test_a_certificate_that_no_node_would_accept_is_refused(url, tmp_path):
    good = issue(tmp_path / "good")
    for files, reason in (
        (issue(tmp_path / "name", "127.0.0.2"), "IP address mismatch"),
        (issue(tmp_path / "old", days_left=-1), "expired"),
        (issue(tmp_path / "foreign")._replace(tls_ca=good.tls_ca), "issuer"),
    ):
        line = refusal(url, **files._asdict())
        assert "other nodes would not accept" in line and reason in line


def test_a_node_must_agree_with_the_running_ones_on_tls(url, start_node, tmp_path):
    files = issue(tmp_path / "ours")._asdict()
    plain = start_node(url)
    assert f"{plain.address} uses no TLS" in refusal(url, **files)
    plain.terminate()
    secure = start_node(url, leader=False, **files)
    assert f"{secure.address} uses TLS" in refusal(url)
    assert "tls_ca does not accept" in refusal(url, **issue(tmp_path / "theirs")._asdict())
    write_through(start_node(url, leader=False, **files), tls=files["tls_ca"])


def test_a_frozen_node_stops_no_start(url, start_node):
    start_node(url, lease_s=1).pause()
    write_through(start_node(url, lease_s=1))
