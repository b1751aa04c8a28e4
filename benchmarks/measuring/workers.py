"""Load from real Python clients: processes that each play scripts of calls, and check every answer."""

import gc
import multiprocessing
import pickle
import time
import traceback
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from typing import Any

from benchmarks.figures import Round
from benchmarks.measuring.meters import WrongReply, cpu_seconds, round_of

# Steps of (the client's method, its arguments, the right answer).
Script = Sequence[tuple[str, tuple, object]]

PROCESSES = 8
_CONNECT_TIMEOUT_S = 120


def run_scripts(connect: Callable[[], Any], scripts: Sequence[Script], server_pids: Sequence[int]) -> Round:
    """Each script has a client of its own. Whatever the clients count in `tally` is added to the round."""
    context = multiprocessing.get_context("fork")
    shares = [scripts[index::PROCESSES] for index in range(min(PROCESSES, len(scripts)))]
    with ExitStack() as stack:
        pipes = []
        for share in shares:
            ours, theirs = context.Pipe()
            process = context.Process(target=_work, args=(connect, share, theirs))
            process.start()
            theirs.close()
            stack.callback(process.join)
            stack.callback(process.kill)
            pipes.append(stack.enter_context(ours))
        for pipe in pipes:
            _receive(pipe)  # It has connected.
        began, server_s = time.monotonic(), cpu_seconds(server_pids)
        for pipe in pipes:
            pipe.send("go")
        ends, client_s, latencies, tallies = zip(*map(_receive, pipes), strict=True)
        server_s = cpu_seconds(server_pids) - server_s
    merged = [latency for share in latencies for latency in share]
    return round_of(merged, max(ends) - began, server_s, sum(client_s)) | sum(tallies, Counter())


def _receive(pipe: Any) -> Any:
    message = pipe.recv()
    if isinstance(message, Exception):
        raise message
    return message


def _work(connect: Callable[[], Any], scripts: Sequence[Script], pipe: Any) -> None:
    # Neither copying the parent's pages as they are touched nor collecting them is part of a client's cost.
    scripts = pickle.loads(pickle.dumps(scripts))
    gc.freeze()
    try:
        with ExitStack() as stack, ThreadPoolExecutor(len(scripts)) as threads:
            clients = [stack.enter_context(closing(connect())) for _ in scripts]
            pipe.send("ready")
            if not pipe.poll(_CONNECT_TIMEOUT_S):
                return
            cpu_s = time.process_time()
            latencies = [latency for each in threads.map(_play, clients, scripts) for latency in each]
            tally = sum((getattr(client, "tally", Counter()) for client in clients), Counter())
            pipe.send((time.monotonic(), time.process_time() - cpu_s, latencies, tally))
    except WrongReply as error:
        pipe.send(error)
    except Exception:
        pipe.send(RuntimeError(f"a client failed:\n{traceback.format_exc()}"))


def _play(client: Any, script: Script) -> list[float]:
    clock, latencies = time.perf_counter, []
    for method, arguments, expected in script:
        began = clock()
        answer = getattr(client, method)(*arguments)
        latencies.append(clock() - began)
        if answer != expected:
            raise WrongReply(
                f"{type(client).__name__}.{method}{arguments} gave {answer!r:.200}, not {expected!r:.200}"
            )
    return latencies
