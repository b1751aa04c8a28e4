"""A node that is offered ten times what its MySQL can take."""

import asyncio
import itertools
import sys
from collections import Counter
from pathlib import Path
from time import monotonic

import pytest
from sqlalchemy import make_url
from thriftpy2.thrift import TApplicationException

from tao.catalog.records import read_view
from tao.catalog.setup import init_cluster, open_catalog
from tao.messages import public as m
from tao.model.limits import KIB
from tao.wire.framing import FRAMED_BINARY
from tests.follower.server.serving import RawClient
from tests.support import wait_until

# A trigger makes each row take this long, so MySQL's limit is known, and is low on any machine.
ROW_S = 0.01
WRITERS = 2
BATCH = 20
DATA = bytes(8 * KIB)
LOAD_S = 10
REFUSALS = {"OVERLOADED", "UNAVAILABLE"}


def resident_bytes(pid):
    return int(Path(f"/proc/{pid}/status").read_text().partition("VmRSS:")[2].split()[0]) * KIB


class Load:
    """Sends at a fixed rate, however slowly the node answers: writes to new lists, and misses."""

    def __init__(self, node):
        self.node = node
        self.outcomes = {}
        self.idle = []
        self.ids = itertools.count(1000)

    async def call(self, name, *args):
        if self.idle:
            client = self.idle.pop()
        else:
            client = RawClient(*await asyncio.open_connection("127.0.0.1", self.node.port), FRAMED_BINARY)
        answer = await client.call(name, *args)
        self.idle.append(client)
        return answer

    async def write(self):
        ids = list(itertools.islice(self.ids, BATCH))
        answer = await self.call(
            "writeBatch", m.WriteRequest([m.EdgeWrite(m.EdgeAction.PUT, 1, id_, 1, DATA) for id_ in ids])
        )
        errors = [answer] * BATCH if isinstance(answer, m.TaoError) else [each.error for each in answer.edges]
        self.outcomes |= {
            id_: error.code.name if error else "OK" for id_, error in zip(ids, errors, strict=True)
        }

    async def miss(self):
        answer = await self.call("multiGetCount", 2, list(itertools.islice(self.ids, BATCH)))
        assert isinstance(answer, list) or answer.partition(":")[0] in REFUSALS

    async def hit(self):
        assert await self.call("listAssoc", 1, 1, 0, 9) == [7]

    async def run(self):
        """The node's memory, step by step."""
        step_s, began, memory = BATCH * ROW_S / WRITERS / 10, monotonic(), []
        async with asyncio.TaskGroup() as calls:
            for step in range(int(LOAD_S / step_s)):
                await asyncio.sleep(began + step * step_s - monotonic())
                for send in (self.write, self.hit, *([self.miss] if step % 4 == 0 else [])):
                    calls.create_task(send())
                memory.append(resident_bytes(self.node.pid))
        for client in self.idle:
            client.writer.close()
        return memory


@pytest.mark.skipif(sys.platform != "linux", reason="reads memory from /proc")
@pytest.mark.slow
def test_memory_stays_bounded_the_lease_holds_and_hits_are_served(mysql_host, mysql_url, start_node):
    init_cluster(mysql_url)
    name = make_url(mysql_url).database
    node = start_node(mysql_url, cache_size="8MiB", db_writers=WRITERS)
    with open_catalog(mysql_url) as catalog, node.thrift() as stock:
        stock.addAssoc(1, 1, 7, "")
        stock.listAssoc(1, 1, 0, 9)
        before = catalog.read(read_view).leases["s0"].epoch
        mysql_host.execute(
            f"CREATE TRIGGER {name}.slow BEFORE INSERT ON {name}.tao_edge FOR EACH ROW DO SLEEP({ROW_S})"
        )

        load = Load(node)
        memory = asyncio.run(load.run())

        assert catalog.read(read_view).leases["s0"].epoch == before
        assert node.counters()["elections_won"] == 1
        outcomes = Counter(load.outcomes.values())
        assert set(outcomes) <= {"OK", "OUTCOME_UNKNOWN", *REFUSALS}
        assert outcomes.total() > 4 * outcomes["OK"]
        assert outcomes["OK"] > outcomes["OUTCOME_UNKNOWN"], "MySQL's time went on writes nobody waited for"
        # By half time requests have been timing out for a while, so what comes after must not be kept.
        offered_late = outcomes.total() * len(DATA) / 2
        assert max(memory) - max(memory[: len(memory) // 2]) < offered_late / 2

        wait_until(
            lambda: stock.addAssoc(1, 1, 8, ""), "writes to work again", ignoring=TApplicationException
        )
        stored = {row[0] for row in mysql_host.execute(f"SELECT from_id FROM {name}.tao_edge")}
        assert {id_ for id_, outcome in load.outcomes.items() if outcome == "OK"} <= stored
        assert not {id_ for id_, outcome in load.outcomes.items() if outcome in REFUSALS} & stored
