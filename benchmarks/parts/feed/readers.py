"""What the sections share: turning the feed on, new edges to write, and readers in a process of their own."""

import asyncio
import multiprocessing
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from random import Random
from typing import Any

import tao
from benchmarks.measuring.encoding import FRAMED_BINARY, Exchange
from benchmarks.parts.cost.sides import Side
from benchmarks.parts.transactions.grid import TIMEOUT_S, require
from benchmarks.systems.servers import ASSOC_TYPE
from tests.support import run_tao

CONNECTIONS = 64
LISTS = 100_000


def enable_feed(grid: Side) -> None:
    run_tao("feed", "enable", "--type", ASSOC_TYPE, "--db", grid.leaders[0].db_url)


def new_edges(seeded: Random, count: int) -> list[tuple[int, int]]:
    return [(seeded.randrange(LISTS), seeded.getrandbits(62)) for _ in range(count)]


def as_calls(edges: list[tuple[int, int]]) -> list[Exchange]:
    return [FRAMED_BINARY.exchange("addAssoc", (ASSOC_TYPE, *edge, ""), True) for edge in edges]


@contextmanager
def waiting_readers(addresses: list[str], edges: list[tuple[int, int]]) -> Iterator[Callable[[], None]]:
    """A reader for each address. Gives a function that waits until each has read exactly these edges."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    process = context.Process(target=lambda: asyncio.run(_read_together(addresses, len(edges), theirs)))
    process.start()
    theirs.close()

    def await_all() -> None:
        require("what each reader got", ours.recv(), [sum(to_id for _, to_id in edges)] * len(addresses))

    try:
        ours.recv()  # They have begun.
        yield await_all
    finally:
        process.kill()
        process.join()
        ours.close()


async def _read_together(addresses: list[str], count: int, pipe: Any) -> None:
    clients = [tao.AsyncClient(each, discover=False, timeout_s=TIMEOUT_S) for each in addresses]
    # This wait lets each node take up the leaders' tails, as it would have for a reader of long standing.
    pages = await asyncio.gather(*[each.watch_page([ASSOC_TYPE], wait_s=0.2) for each in clients])

    async def read(client: tao.AsyncClient, cursor: bytes) -> int:
        total = got = 0
        while got < count:
            page = await client.watch_page([ASSOC_TYPE], after=cursor, wait_s=TIMEOUT_S)
            cursor, got = page.cursor, got + len(page.items)
            total += sum([each.edge.to_id for each in page.items])
        return total

    reading = asyncio.gather(
        *[read(client, page.cursor) for client, page in zip(clients, pages, strict=True)]
    )
    pipe.send("ready")
    async with asyncio.timeout(10 * TIMEOUT_S):
        pipe.send(await reading)
