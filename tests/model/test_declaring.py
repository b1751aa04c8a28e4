"""Declaring an inverse while clients write to both directions loses no edge, and revives none."""

import asyncio
import random

from tao import EdgeAction, EdgeWrite
from tao.catalog.setup import init_cluster
from tests.model.pairs import FOLLOWED_BY, FOLLOWS, reverse
from tests.support.commands import Commands
from tests.support.lab import until


class Writer:
    """Adds and deletes edges of its own. Each is only ever named in one direction."""

    def __init__(self, client, keys, seed):
        self.client, self.keys, self.present = client, keys, set(keys)
        self.writes = 0
        self._random = random.Random(seed)

    async def run(self, stop):
        while not stop.is_set():
            key = self._random.choice(self.keys)
            write = self.client.delete_assoc if key in self.present else self.client.add_assoc
            assert await write(*key), f"{key} was lost"
            self.present ^= {key}
            self.writes += 1


async def test_edges_of_either_direction_survive_a_declaration_under_load(lab, db_url, rows):
    init_cluster(db_url, 2)
    nodes = [await lab.node(db=db_url, shard=shard, lease_s=12) for shard in ("s0", "s1", "s0")]
    keys = [((FOLLOWS, FOLLOWED_BY)[number % 2], number // 7, 1000 + number) for number in range(600)]
    await nodes[0].client.write_batch(EdgeWrite(EdgeAction.PUT, *key) for key in keys)
    writers = [Writer(nodes[index % 3].client, keys[40 * index :][:40], index) for index in range(6)]

    async def each_writes_more():
        before = [writer.writes for writer in writers]
        await until(lambda: all(writer.writes > n + 3 for writer, n in zip(writers, before, strict=True)))

    stop = asyncio.Event()
    async with asyncio.TaskGroup() as tasks:
        for writer in writers:
            tasks.create_task(writer.run(stop))
        await each_writes_more()
        await asyncio.to_thread(Commands("--db", db_url), f"type set {FOLLOWS} --inverse {FOLLOWED_BY}")
        await each_writes_more()
        stop.set()

    expected = set(keys[240:]).union(*(writer.present for writer in writers))
    expected |= set(map(reverse, expected))
    await until(lambda: not rows("SELECT * FROM tao_outbox"), "the outbox to empty")
    assert set(rows("SELECT assoc_type, from_id, to_id FROM tao_edge")) == expected
    await asyncio.to_thread(Commands("--db", db_url), "check")
