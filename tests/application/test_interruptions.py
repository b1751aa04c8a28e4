"""Whatever interrupts a call reaches the application as it is, and leaves the client sound."""

import os
import signal
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack, closing, contextmanager
from functools import partial

import pytest

import tao
from tests.client.scripted import SILENCE, ScriptedNode, map_of
from tests.client.test_builds import IGNORE_EXTENSIONS
from tests.support import ROOT, child_env

BUILDS = {"as built": "", "source": IGNORE_EXTENSIONS}


def without_delay(node, call):
    """Otherwise the second of two replies would wait 40 ms for an acknowledgement."""
    call.connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return node.default(call)


@pytest.fixture
def shards():
    """Two nodes, each of which is a shard, so that batches are split."""
    with ExitStack() as stack:
        nodes = [stack.enter_context(closing(ScriptedNode())) for _ in range(2)]
        for node in nodes:
            node.always["setConnectionOptions"] = partial(without_delay, node)
            node.always["getClusterMap"] = cluster = map_of({"s0": nodes[:1], "s1": nodes[1:]})
            cluster.answered_by, cluster.max_batch, cluster.max_message = node.address, 100, 2**20
        yield nodes


def run(code, *arguments):
    command = [sys.executable, "-c", code, *arguments]
    done = subprocess.run(command, cwd=ROOT, env=child_env(), capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return done.stdout


@contextmanager
def signalled(handler):
    """Gives a scripted answer that never comes, and has the handler run instead."""

    def interrupt(_call):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)
        return SILENCE

    before = signal.signal(signal.SIGUSR1, handler)
    try:
        yield interrupt
    finally:
        signal.signal(signal.SIGUSR1, before)


@pytest.mark.parametrize(
    ("how", "build"),
    [
        ("at_each_line", "source"),
        ("at_each_line_of_a_task", "as built"),
        ("by_signals", "source"),
        ("by_signals", "as built"),
    ],
)
def test_an_exception_at_any_moment_costs_only_its_call(shards, how, build):
    code = BUILDS[build] + "import sys; from tests.application.interrupted import main; main(*sys.argv[1:])"
    assert int(run(code, how, shards[0].address)) > 50


@pytest.mark.parametrize(
    "error", [TimeoutError("too slow"), ConnectionResetError(104, "gone"), ValueError()], ids=repr
)
@pytest.mark.parametrize("method", ["getAssoc", "writeBatch", "readBatch"])
def test_a_signal_handlers_exception_is_not_taken_for_the_nodes_failure(shards, error, method):
    def handle(*_details):
        raise error

    with signalled(handle) as interrupt, tao.Client(shards[0].address, pool_size=1) as client:
        shards[0].script[method] = [interrupt]
        with pytest.raises(type(error)) as raised:
            client.get_assoc(1, 0, 3)
            client.add_assoc(1, 0, 3)
            client.read_batch([tao.CountQuery(1, id_) for id_ in range(4)])
        assert raised.value is error and len(shards[0].calls(method)) == 1
        assert [client.get_assoc(1, id_, 7) for id_ in range(4)] == [7] * 4


def test_a_signal_handlers_exception_is_not_taken_for_a_wrong_argument(shards):
    class Signalling:
        def __index__(self):
            signal.raise_signal(signal.SIGUSR1)

    def handle(*_details):
        raise ValueError("the handler's")

    with (
        signalled(handle),
        tao.Client(shards[0].address) as client,
        pytest.raises(ValueError, match="handler's"),
    ):
        client.get_assoc(1, 2, Signalling())


FORKING_IN_A_CALL = """
import os, signal, sys, tao
signal.signal(signal.SIGUSR1, lambda *_: os.fork() and os._exit(os.waitstatus_to_exitcode(os.wait()[1])))
client = tao.Client(sys.argv[1], discover=False, timeout_s=20)
client.get_assoc_count(1, 2)
print(client.get_assoc(1, 2, os.getpid()) == os.getppid())
"""


@pytest.mark.parametrize("build", BUILDS)
def test_a_call_that_goes_on_in_a_forked_child_leaves_its_parents_connection(shards, build):
    def have_it_fork(call):
        os.kill(call.args.to_id, signal.SIGUSR1)
        return SILENCE

    shards[0].script["getAssoc"] = [have_it_fork]
    assert run(BUILDS[build] + FORKING_IN_A_CALL, shards[0].address) == "True\n"
    assert len(shards[0].connections) == 2
