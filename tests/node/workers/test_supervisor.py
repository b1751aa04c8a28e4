"""`tao serve --workers`, as real processes."""

import asyncio
import json
import os
import random
import re
import signal
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from itertools import count
from pathlib import Path
from threading import Event

import pytest

from tao import Client
from tao.catalog.setup import init_cluster
from tao.model.errors import SetupError
from tao.model.limits import MIB
from tao.node.workers.site import WorkersSite
from tao.node.workers.supervisor import Supervisor
from tao.node.workers.worker import Worker
from tao.settings import load_settings
from tests.cli.test_dev import has_ended
from tests.follower.access.certificates import issue, presented
from tests.node.monitoring.scraping import get, metrics
from tests.support import NodeProcess, run_tao, wait_until
from tests.support.commands import Commands
from tests.support.lab import until
from tests.support.nodes import WorkersProcess


def free_ports(count):
    """The first of that many in a row. They are below those that the system gives to outgoing connections."""
    for first in random.SystemRandom().sample(range(20_000, 30_000), 100):
        with suppress(OSError), ExitStack() as stack:
            for port in range(first, first + count):
                stack.enter_context(socket.create_server(("127.0.0.1", port)))
            return first
    raise AssertionError("found no free ports")


@pytest.fixture
def url(sqlite_url):
    init_cluster(sqlite_url)
    return sqlite_url


@pytest.fixture
def systemd():
    """A socket that stands in for systemd's. Gives its variables, and a way to wait for a message."""
    name = f"tao-test-{os.getpid()}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
        link.bind(f"\0{name}")
        link.settimeout(60)

        def read_to(last):
            return [*iter(lambda: link.recv(100).decode(), last), last]

        yield {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": 300_000}, read_to


def pid_on_page(host, worker):
    return int(
        re.search(rf"<tr><td>{worker}</td><td>[^<]*</td><td>s\d</td><td>(\d+)<", get(host, "/").text)[1]
    )


def test_workers_spread_over_shards_and_have_one_budget_one_site_and_one_log(sqlite_url, systemd, tmp_path):
    init_cluster(sqlite_url, 2)
    token = Commands("--db", sqlite_url).json("token create web")["token"]
    (env, read_to), port = systemd, free_ports(2)
    options = {"cache_size": "64MiB", "cache_file": tmp_path / "cache", "log_format": "json", "env": env}
    with closing(WorkersProcess(sqlite_url, shard="auto", port=port, http="127.0.0.1:0", **options)) as host:
        NodeProcess.start(host, leader=False)
        assert host.addresses == [f"127.0.0.1:{port}", f"127.0.0.1:{port + 1}"]
        assert sorted(re.findall(r"shard (\w+) has a node", host.output)) == ["s0", "s1"]
        assert read_to("WATCHDOG=1") == ["READY=1", "WATCHDOG=1"]
        assert get(host, "/readyz")[:2] == (200, "ready\n") and get(host, "/healthz").status == 200
        with Client(host.address, token=token) as graph:
            assert graph.add_assoc(1, 1, 9) and graph.add_assoc(1, -1, 9)  # One in each half of the slots.

        seen = metrics(host)
        for worker in "01":
            assert seen["tao_cache_capacity_bytes", worker] == 32 * MIB
            assert seen["tao_worker_up", worker] == seen["tao_leader", worker] == 1
            assert seen["tao_commits_total", worker] >= 1 and seen["tao_worker_restarts_total", worker] == 0
        assert [pid_on_page(host, worker) for worker in (0, 1)] == host.first_pids
        assert "This host" in get(host, "/").text and get(host, "/other").status == 404

        assert host.terminate() == 0
        assert set(read_to("STOPPING=1")) <= {"WATCHDOG=1", "STOPPING=1"}
        assert sorted(path.name for path in tmp_path.glob("cache*")) == ["cache.0", "cache.1"]
        assert {json.loads(line).get("worker") for line in host.log.splitlines()} == {None, 0, 1}


def test_one_node_tells_systemd_once_it_takes_writes(url, systemd):
    env, read_to = systemd
    with closing(NodeProcess(url, env=env)) as node:
        node.start(leader=False)
        assert read_to("READY=1") == ["READY=1"] and node.leads()
        read_to("WATCHDOG=1")
        assert node.terminate() == 0
        read_to("STOPPING=1")


async def test_a_site_that_other_machines_reach_shows_nothing_without_a_token(lab):
    token = (await asyncio.to_thread(Commands("--db", lab.url).json, "token create web"))["token"]
    # A worker does not listen at `http`, and here no supervisor does either.
    worker = Worker(0, load_settings(db=lab.url, listen="127.0.0.1:0", http="0.0.0.0:0"), has_own_page=False)
    site = WorkersSite(Supervisor([worker], restarts=False))

    async def statuses(given):
        return [(await site.respond(path, given)).status for path in ("/", "/metrics", "/healthz")]

    try:
        await worker.start()
        await until(lambda: is_answered(statuses(token), [200, 200, 200]))
        for wrong in (None, "", token[:-1]):
            await until(lambda wrong=wrong: is_answered(statuses(wrong), [401, 401, 200]))
    finally:
        await worker.stop()
    assert await statuses(None) == [503, 503, 200]


def test_a_worker_does_not_run_another_tao_that_is_in_the_working_folder(tmp_path, monkeypatch):
    (tmp_path / "tao.py").write_text("raise SystemExit(42)")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", [each for each in sys.path if os.path.isabs(each)])
    with pytest.raises(SetupError, match="no database is named"):
        asyncio.run(Worker(0, load_settings(), has_own_page=False).start())


async def test_a_worker_that_hangs_as_it_starts_is_killed(lab):
    worker = Worker(0, load_settings(db=lab.url, listen="127.0.0.1:0"), has_own_page=False)
    starting = asyncio.ensure_future(worker.start(within_s=0.2))
    while (pid := worker.pid) is None:
        await asyncio.sleep(0)
    os.kill(pid, signal.SIGSTOP)
    with pytest.raises(SetupError, match=r"did not listen within 0\.2 s, and was killed"):
        await starting
    assert has_ended(pid)


async def is_answered(asked, expected):
    """On a busy machine a worker may be too late, which is a 503."""
    found = await asked
    assert found == expected or 503 in found
    return found == expected


@pytest.mark.slow
def test_the_supervisor_and_its_workers_take_a_new_certificate(url, tmp_path):
    files = issue(tmp_path)
    with closing(NodeProcess(url, workers=1, http="127.0.0.1:0", **files._asdict())) as host:
        host.start(leader=False)
        addresses = host.address, re.search(r"page is at https://(.*)/", host.log)[1]
        for _ in range(2):
            wait_until(lambda: set(map(presented, addresses)) == {Path(files.tls_cert).read_text()})
            issue(tmp_path)


def test_a_wrong_setting_stops_all_workers_and_is_said_once(url):
    done = run_tao("serve", "--db", url, "--workers=2", "--listen=127.0.0.1:0", "--shard=s9", check=False)
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr == "tao: there is no shard 's9': run `tao shard add s9` first\n"


@pytest.mark.slow
def test_killing_each_worker_fails_no_call_and_ctrl_c_stops_the_leader_last(mysql_url, tmp_path):
    init_cluster(mysql_url)
    done, calls = Event(), [0] * 4

    def call(caller):
        with Client(host.address) as graph:
            for number in count(1):
                assert graph.add_assoc(1, caller, number)
                assert graph.get_assoc_count(1, caller) == number
                calls[caller] = number
                if done.wait(0.01):
                    return

    def go_on():
        before = list(calls)
        wait_until(lambda: any(each.done() for each in callers) or all(map(int.__gt__, calls, before)))

    def leader():
        return next(n for n, each in enumerate(host.each_stats()) if each.leader)

    host = WorkersProcess(mysql_url, http="127.0.0.1:0", cache_file=tmp_path / "cache")
    with host, ThreadPoolExecutor(4) as threads:
        callers = [threads.submit(call, caller) for caller in range(4)]
        try:
            first = leader()
            for worker in (1 - first, first):
                go_on()
                os.kill(host.first_pids[worker], signal.SIGKILL)
                wait_until(
                    lambda n=worker: f'restarts_total{{worker="{n}"}} 1.0' in get(host, "/metrics").text
                )
                wait_until(lambda: get(host, "/readyz").text == "ready\n")
            go_on()
        finally:
            done.set()
        for each in callers:
            each.result()
        assert len(re.findall(r"worker \d was ended by signal 9, and starts again", host.log)) == 2

        last, logged = leader(), len(host.log)
        os.killpg(host.pid, signal.SIGINT)
        assert host.wait() == 0
        # A follower that was still there would have taken the lease.
        assert "becoming the leader" not in host.log[logged:]
        assert re.findall(r"saved \d+ of .* worker=(\d)", host.log[logged:]) == [str(1 - last), str(last)]
        assert "Traceback" not in host.log


@pytest.mark.slow
def test_a_stuck_worker_is_replaced_a_taken_port_is_waited_for_and_none_outlives_the_supervisor(url):
    with WorkersProcess(url, 1, http="127.0.0.1:0", lease_s=0.5) as host:
        os.kill(host.first_pids[0], signal.SIGSTOP)
        wait_until(lambda: get(host, "/readyz")[:2] == (503, "0 of 1 workers are ready\n"))
        host.wait_for(lambda: "has not answered for 5 s, and is killed" in host.log, "it killed the worker")
        with wait_until(lambda: socket.create_server((host.host, host.port)), ignoring=OSError):
            host.wait_for(lambda: "could not start (cannot listen on" in host.log, "it found the port taken")
            assert get(host, "/metrics").status == 503 and get(host, "/healthz").status == 200
        host.wait_for(lambda: get(host, "/readyz").status == 200, "it was ready again")
        assert metrics(host)["tao_worker_restarts_total", "0"] >= 2

        pid = pid_on_page(host, 0)
        host.kill()
        wait_until(lambda: has_ended(pid), "the worker to end")
