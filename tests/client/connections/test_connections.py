"""No call gets another's reply, however the calls overlap or end."""

import asyncio
import os
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

import tao
from tests.client.scripted import SILENCE, Raw
from tests.support import child_env, wait_until


def answer_late(fake):
    """Has the node send the first call's reply just before the second's."""
    first = fake.calls()[0]
    with suppress(OSError):
        first.connection.sendall(first.reply(first.args.to_id))
    return first.connection


# test_multiplexing has the case of a connection that is shared.
@pytest.mark.parametrize("connect", ["blocking"], indirect=True)
def test_a_late_reply_reaches_no_other_call(connect, fake):
    fake.script["getAssoc"] = [SILENCE]
    client = connect(fake, timeout_s=0.3)
    with pytest.raises(tao.Unavailable):
        client.get_assoc(1, 2, 111)
    abandoned = answer_late(fake)
    assert client.get_assoc(1, 2, 222) == 222
    assert fake.calls()[-1].connection is not abandoned


def test_a_reply_with_another_sequence_id_is_not_believed(connect, fake):
    fake.script["getAssoc"] = [111, lambda _: Raw(fake.calls()[0].reply(111))]
    client = connect(fake)
    assert [client.get_assoc(1, 2, 111), client.get_assoc(1, 2, 222)] == [111, 222]
    assert len(fake.connections) == 2


def test_a_reply_may_be_long_and_come_in_pieces(connect, fake):
    def dribble(call):
        reply = call.reply(list(range(100_000)))
        call.connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for at in range(40):
            call.connection.sendall(reply[at : at + 1])
        return Raw(reply[40:])

    fake.always["listAssoc"] = dribble
    assert connect(fake).list_assoc(1, 2, 0, 10) == list(range(100_000))
    assert len(fake.calls()) == 1


def test_an_interrupted_call_gives_up_its_connection(fake):
    def interrupt(_):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)
        return SILENCE

    fake.script["getAssoc"] = [interrupt]
    before = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    try:
        with tao.Client(fake.address, pool_size=1) as client:
            with pytest.raises(KeyboardInterrupt):
                client.get_assoc(1, 2, 111)
            assert client.get_assoc(1, 2, 222) == 222
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert len(fake.connections) == 2


def test_threads_share_a_bounded_pool(fake):
    with tao.Client(fake.address, pool_size=3, timeout_s=60) as client, ThreadPoolExecutor(16) as threads:
        assert list(threads.map(lambda to_id: client.get_assoc(1, 2, to_id), range(500))) == list(range(500))
    assert len(fake.connections) <= 3


@pytest.mark.parametrize("library", ["asyncio", "uvloop"])
def test_tasks_share_one_connection(fake, library):
    async def main():
        async with tao.AsyncClient(fake.address, pool_size=3, timeout_s=60) as client:
            assert await client.add_assoc(1, 2, 3)
            return await asyncio.gather(*(client.get_assoc(1, 2, to_id) for to_id in range(500)))

    assert pytest.importorskip(library).run(main()) == list(range(500))
    assert len(fake.connections) == 1


def test_a_write_that_finds_no_free_connection_is_not_sent(fake):
    fake.script["getAssoc"] = [SILENCE]
    with tao.Client(fake.address, pool_size=1, timeout_s=1) as client, ThreadPoolExecutor(1) as threads:
        threads.submit(client.get_assoc, 1, 2, 3)
        wait_until(fake.calls)
        with pytest.raises(tao.Overloaded, match="pool_size"):
            client.add_assoc(1, 2, 3)
    assert fake.calls("writeBatch") == []


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_an_async_client_outlives_its_loop(fake):
    client = tao.AsyncClient(fake.address)
    assert [asyncio.run(client.get_assoc(1, 2, to_id)) for to_id in (3, 4)] == [3, 4]


FORKING = """
import os, sys, tao
client = tao.Client(sys.argv[1])
client.get_assoc(1, 2, 1)
if os.fork() == 0:
    client.get_assoc(1, 2, 2)
    os._exit(0)
os.wait()
client.get_assoc(1, 2, 3)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_leaves_its_parents_connection_alone(fake):
    subprocess.run([sys.executable, "-c", FORKING, fake.address], env=child_env(), check=True)
    before, child, after = (call.connection for call in fake.calls())
    assert before is after is not child


def test_closing_ends_the_connections_and_the_client(connect, fake):
    client = connect(fake)
    client.get_assoc(1, 2, 3)
    client.close()
    wait_until(lambda: fake.connections[0].fileno() == -1, "the node to see the hang-up")
    with pytest.raises(RuntimeError, match="closed"):
        client.get_assoc(1, 2, 3)


def test_a_reply_that_is_slow_to_come_is_waited_for_and_other_threads_run(fake):
    with tao.Client(fake.address, discover=False, timeout_s=60) as client, ThreadPoolExecutor(1) as threads:
        fake.script["getAssoc"] = [SILENCE]
        slow = threads.submit(client.get_assoc, 1, 2, 111)
        wait_until(fake.calls)
        with pytest.raises(TimeoutError):
            slow.result(0.1)  # Longer than the socket's own timeout.
        answer_late(fake)
        assert [slow.result(), client.get_assoc(1, 2, 222)] == [111, 222]
    assert len(fake.connections) == 1


def test_frequent_signals_do_not_put_off_a_timeout(fake):
    fake.frozen, done = True, threading.Event()

    def signal_often():
        while not done.wait(0.001):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)

    before = signal.signal(signal.SIGUSR1, lambda *_: None)
    signaller = threading.Thread(target=signal_often)
    signaller.start()
    try:
        with (
            tao.Client(fake.address, discover=False, timeout_s=0.3) as client,
            pytest.raises(tao.Unavailable, match="timed out"),
        ):
            client.get_assoc(1, 2, 3)
    finally:
        done.set()
        signaller.join()
        signal.signal(signal.SIGUSR1, before)


def test_a_large_write_to_a_node_that_does_not_read_times_out(connect):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        client = connect(f"127.0.0.1:{listener.getsockname()[1]}", discover=False, timeout_s=0.5)
        with pytest.raises((tao.OutcomeUnknown, tao.Unavailable), match="timed out"):
            client.add_assoc(1, 2, 3, bytes(15_000_000))
