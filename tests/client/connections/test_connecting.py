"""Every kind of Thrift connection: its keep-alives, a name's silent address, and a slow resolver."""

import asyncio
import os
import socket
import threading
from contextlib import ExitStack, suppress
from pathlib import Path
from time import monotonic

import pytest

import tao
from tao.net.keep_alive import keep_alive
from tao.wire.channel import Channel, NotSent
from tests.support import ROOT, free_port, run_tao
from tests.support.proxy import Proxy

NAME = "nodes.test"
KEEPIDLE = getattr(socket, "TCP_KEEPIDLE", None) or socket.TCP_KEEPALIVE


class ReplacedResolver:
    """Gives NAME the loopback addresses with these `ports`, while it `may_answer`."""

    def __init__(self):
        self.ports = []
        self.lookups = 0
        self.may_answer = threading.Event()
        self.may_answer.set()
        self._real = socket.getaddrinfo

    def __call__(self, host, *args, **options):
        if host != NAME:
            return self._real(host, *args, **options)
        self.lookups += 1
        self.may_answer.wait(8)
        return [(socket.AF_INET, socket.SOCK_STREAM, 6, "", ("127.0.0.1", port)) for port in self.ports]


@pytest.fixture
def resolver(monkeypatch):
    monkeypatch.setattr(socket, "getaddrinfo", replaced := ReplacedResolver())
    yield replaced
    replaced.may_answer.set()


@pytest.fixture
def silent_port():
    """Its backlog is full, so the kernel drops each further attempt to connect."""
    with ExitStack() as stack:
        address = stack.enter_context(socket.create_server(("127.0.0.1", 0), backlog=0)).getsockname()
        with suppress(TimeoutError):
            while True:
                stack.enter_context(socket.create_connection(address, 0.05))
        yield address[1]


def port_of(node):
    return int(node.address.rpartition(":")[2])


def first_probes(ports):
    """For each end in this process of a connection to those ports: the seconds before its first probe."""
    found = []
    for path in [path for path in Path("/dev/fd").iterdir() if path.is_socket()]:
        with suppress(OSError), socket.fromfd(int(path.name), socket.AF_INET, socket.SOCK_STREAM) as end:
            ends = end.getsockname(), end.getpeername()
            if any(isinstance(each, tuple) and each[1] in ports for each in ends):
                is_on = end.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)
                found.append(end.getsockopt(socket.IPPROTO_TCP, KEEPIDLE) if is_on else None)
    return found


async def test_both_ends_of_every_connection_probe_after_half_a_minute(lab):
    leader, follower = await lab.nodes(2)
    await follower.client.add_assoc(1, 2, 3)
    with tao.Client(leader.address, discover=False) as blocking:
        await asyncio.to_thread(blocking.is_assoc, 1, 2, 3)
        probes = first_probes({port_of(leader), port_of(follower)})
    assert len(probes) >= 6 and set(probes) == {30}


def test_a_unix_socket_is_left_working():
    one, other = socket.socketpair()
    with one, other:
        keep_alive(one)
        one.send(b"x")
        assert other.recv(1) == b"x"


@pytest.mark.parametrize("trouble", ["silent", "frozen", "refused"])
def test_a_client_goes_on_to_a_names_next_address(connect, scripted, resolver, silent_port, trouble):
    frozen, sound = scripted(), scripted()
    frozen.frozen = True
    first = {"silent": silent_port, "frozen": port_of(frozen), "refused": free_port()}[trouble]
    resolver.ports = [first, port_of(sound)]
    assert connect(f"{NAME}:1", timeout_s=4).add_assoc(1, 2, 3)
    assert len(sound.calls()) == 1 and frozen.calls() == []


def test_a_name_whose_addresses_all_fail_is_reported(connect, resolver, silent_port):
    resolver.ports = [free_port(), silent_port]
    with pytest.raises(tao.Unavailable, match=f"cannot connect to {NAME}:1: timed out"):
        connect(f"{NAME}:1", discover=False, timeout_s=0.4).is_assoc(1, 2, 3)


@pytest.mark.parametrize("kind", ["blocking", "asyncio"])
def test_a_slow_resolver_takes_no_more_than_the_timeout(resolver, kind):
    async def call():
        async with tao.AsyncClient(f"{NAME}:1", timeout_s=0.4) as client:
            await client.is_assoc(1, 2, 3)

    resolver.may_answer.clear()
    began = monotonic()
    with pytest.raises(tao.Unavailable, match="timed out"):
        asyncio.run(call()) if kind == "asyncio" else tao.Client(f"{NAME}:1", timeout_s=0.4).is_assoc(1, 2, 3)
    assert monotonic() - began < 4 and resolver.lookups == 1


def test_a_slow_lookup_is_waited_for_and_its_answer_serves_while_the_next_is_slow(
    connect,
    fake,
    resolver,
):
    resolver.ports = [port_of(fake)]
    resolver.may_answer.clear()
    threading.Timer(0.7, resolver.may_answer.set).start()  # Longer than one attempt waits.
    client = connect(f"{NAME}:1", discover=False, timeout_s=4)
    assert client.get_assoc(1, 2, 3) == 3
    resolver.may_answer.clear()
    fake.hang_up()
    assert client.get_assoc(1, 2, 4) == 4 and len(fake.connections) == 2


@pytest.fixture
def proxy():
    with Proxy() as started:
        yield started


async def test_a_node_reaches_a_leader_whose_first_address_is_silent(lab, resolver, silent_port, proxy):
    resolver.ports = [silent_port, port_of(proxy)]
    leader = await lab.node(advertise=f"{NAME}:1")
    proxy.target_port = int(leader.listening.rpartition(":")[2])
    follower = await lab.node()
    assert await follower.client.add_assoc(1, 2, 3) and leader.counter("commits") == 1


def test_a_node_gives_up_on_a_slow_resolver(resolver):
    resolver.may_answer.clear()
    began = monotonic()
    with pytest.raises(NotSent, match="lookup of its name timed out"):
        asyncio.run(Channel.open(NAME, 1, 0.1))
    assert monotonic() - began < 4


def test_a_command_reaches_a_names_second_address(server, assoc_type, silent_port, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import socket\n"
        f"ports = {silent_port}, {server.port}\n"
        "socket.getaddrinfo = lambda *_, **__: [(2, 1, 6, '', ('127.0.0.1', port)) for port in ports]\n"
    )
    env = {"PYTHONPATH": f"{tmp_path}{os.pathsep}{ROOT}"}
    assert run_tao("assoc", "count", assoc_type, 1, "--server", f"{NAME}:1", env=env).stdout == "0\n"
