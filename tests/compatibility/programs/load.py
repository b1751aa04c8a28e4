"""`load FIRST_WORKER FILE ADDRESS...` writes and reads until SIGTERM, and prints a line for each round.

Each worker has a list and an object of its own, so it knows what every read must give. While FILE names a
node, that node gets only reads: a write that is sent just as a node hangs up ends as OutcomeUnknown.
"""

import asyncio
import itertools
import json
import signal
import sys
from pathlib import Path

from .clients import KINDS, AnyClient

LIKES, LIKED_BY, COUNTER = 1, 2, 3
WORKERS = len(KINDS)
# A worker takes a new client this often, so that a restarted node is soon used again.
ROUNDS_PER_CLIENT = 4
# Leaves some of the CPU to the nodes that are starting.
_PAUSE_S = 0.1
_DATA_SIZES = (0, 20, 300, 65536, 5)


def target(worker, round_):
    """Consecutive ids are spread over the slots, so about half of the inverses are in another shard."""
    return 1_000_000 * worker + round_


def data(worker, round_):
    return (f"{worker}.{round_} ".encode() * 20_000)[: _DATA_SIZES[round_ % len(_DATA_SIZES)]]


def surviving(rounds):
    """The rounds whose edges are there after this many, newest first. Every third deletes the one before."""
    return [each for each in reversed(range(rounds)) if each % 3 != 1 or each == rounds - 1]


async def play_round(graph, reader, worker, round_):
    to_id, payload = target(worker, round_), data(worker, round_)
    if round_ == 0:
        await graph.put_object(worker, COUNTER, {})
    if round_ % 2:
        await graph.add_assoc(LIKES, worker, to_id, payload)
    else:
        await graph.add_assoc(LIKED_BY, to_id, worker, payload)
    if round_ % 3 == 2:
        assert await graph.delete_assoc(LIKES, worker, to_id - 1), "the last round's edge is missing"
    assert await graph.increment(worker, "rounds") == round_ + 1, "an increment was lost or repeated"
    kept = surviving(round_ + 1)
    answers = await asyncio.gather(
        graph.list_assoc(LIKES, worker, 0, 5),
        graph.get_assoc_count(LIKES, worker),
        graph.get_assoc_data(LIKES, worker, to_id),
        graph.get_assoc_data(LIKED_BY, to_id, worker),
        reader.is_assoc(LIKED_BY, to_id, worker, ticket=await graph.ticket(to_id)),
    )
    wanted = [[target(worker, each) for each in kept[:5]], len(kept), payload, payload, True]
    assert answers == wanted, f"worker {worker} read {answers!r:.300}, and not {wanted!r:.300}"


async def work(worker, addresses, drained_file, stopping):
    kind, rounds = KINDS[worker % 2], itertools.count()
    # This client lasts through every restart, and so meets both versions at one address.
    async with AnyClient(kind, addresses, spread_reads=True) as reader:
        for turn in itertools.count(worker):
            drained = drained_file.read_text()
            usable = [address for address in addresses if address != drained]
            first = turn % len(usable)
            # Without discovery it stays on the first node that answers, whichever shard a call is for.
            discover = turn % 3 > 0 and not drained
            async with AnyClient(kind, usable[first:] + usable[:first], discover=discover) as graph:
                for round_ in itertools.islice(rounds, ROUNDS_PER_CLIENT):
                    await play_round(graph, reader, worker, round_)
                    print(json.dumps([worker, round_ + 1]), flush=True)
                    await asyncio.sleep(_PAUSE_S)
                    if stopping.is_set():
                        return
                    if drained_file.read_text() != drained:
                        break


async def main(first_worker, drained_file, addresses):
    stopping = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stopping.set)
    workers = range(first_worker, first_worker + WORKERS)
    await asyncio.gather(*(work(worker, addresses, drained_file, stopping) for worker in workers))


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:]))
