"""`main(HOW, ADDRESS)` interrupts one client's calls again and again, and checks the client after each."""

import asyncio
import itertools
import random
import signal
import sys
from contextlib import suppress

import tao

CLASSES = (KeyboardInterrupt, TimeoutError, RuntimeError, OSError)
IDS = range(1, 9)


def calls(client):
    client.get_assoc(1, 2, 3)
    client.add_assoc(1, 2, 3)
    client.read_batch([tao.CountQuery(1, id_) for id_ in IDS])


def check(client, number):
    """With one connection to each node, a place that was lost would fail these."""
    assert [client.get_assoc(1, id_, number + id_) for id_ in IDS] == [number + id_ for id_ in IDS]


def raise_at_line(count, error, files):
    """Returns the list of lines that have run, which has `count` items once it has raised."""
    lines = []

    def trace(frame, event, _argument):
        if event == "line":
            lines.append(frame.f_lineno)
            if len(lines) == count:
                raise error
        return trace if any(each in frame.f_code.co_filename for each in files) else None

    sys.settrace(trace)
    return lines


def at_each_line(address):
    client = tao.Client(address, pool_size=1)
    check(client, 0)
    for count in itertools.count(1):
        error = CLASSES[count % 2]()
        lines = raise_at_line(count, error, ("socket_pool", "blocking_calls"))
        try:
            calls(client)
        except BaseException as caught:
            assert caught is error, repr(caught)
        else:
            assert len(lines) < count, f"{error!r} was swallowed at line {lines[count - 1]}"
            break
        finally:
            sys.settrace(None)
        check(client, count)
    return count


def at_each_line_of_a_task(address):
    async def run():
        client = tao.AsyncClient(address, pool_size=1, discover=False)
        for count in range(1, 60):
            await client.get_assoc(1, 2, 3)
            call = client.get_assoc(1, 2, 3)
            raise_at_line(count, RuntimeError(), ("async_pool", "async_connection"))
            with suppress(RuntimeError):
                call.send(None)
            sys.settrace(None)
            call.close()
            assert await client.get_assoc(1, 2, count) == count
        return count

    return asyncio.run(run())


def by_signals(address):
    client, chooser, due = tao.Client(address, pool_size=1), random.Random(1), []

    def handle(_number, _frame):
        raise due.pop()

    signal.signal(signal.SIGALRM, handle)
    for count in range(200):
        due.append(error := CLASSES[count % len(CLASSES)]())
        try:
            signal.setitimer(signal.ITIMER_REAL, chooser.uniform(1e-6, 1e-3))
            while due:
                calls(client)
        except BaseException as caught:
            assert caught is error, repr(caught)
        else:
            raise AssertionError(f"{error!r} was swallowed")
        check(client, count)
    return count


def main(how, address):
    print(globals()[how](address))
