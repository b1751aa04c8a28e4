"""Real nodes on one event loop in this process, so that a test can hold a message at an exact step.

Leases are long, and nothing changes hands until the test says so.
"""

import asyncio
import os
import threading
from collections import Counter
from contextlib import contextmanager
from inspect import isawaitable
from time import monotonic

from thriftpy2.thrift import TApplicationException

from follower.writes.pending import PendingWrites
from tao import AsyncClient, ErrorCode
from tao.concurrency.background import result_of
from tao.concurrency.promises import Promise
from tao.model.errors import Unavailable, error_for
from tao.model.resending import CALL_ID_BYTES
from tao.node.assembly import Node
from tao.settings import Settings
from tao.storage.connections.database import DatabaseUnavailable
from tests.support import raw
from tests.support.rows import Rows

TIMEOUT_S = 30
LONG_TIMEOUTS = {"lease_s": 60, "request_timeout_s": TIMEOUT_S, "check_wait_s": TIMEOUT_S}


async def until(condition, what="a condition"):
    """The first true value of `condition()`, which may be a coroutine."""
    deadline = monotonic() + TIMEOUT_S
    while True:
        value = condition()
        if value := await value if isawaitable(value) else value:
            return value
        assert monotonic() < deadline, f"waited {TIMEOUT_S} s for {what}"
        await asyncio.sleep(0.005)


def operations_of(writes, limits, within_s=TIMEOUT_S):
    """The writes as they reach a leader, from one new call."""
    call = PendingWrites(list(writes), False, None, None)
    call.begin(os.urandom(CALL_ID_BYTES), 0, 0)
    for _ in call.writes:
        call.add_next(limits, None)
    deadline = monotonic() + within_s
    for each in call.operations:
        each.deadline = deadline
    return call.operations


class Gate:
    """Holds a leader's replies of one kind on their way to a node."""

    def __init__(self):
        self._to_hold = 0
        self._held = []

    @property
    def is_shut(self):
        return bool(self._to_hold or self._held)

    def hold(self, count=2**31):
        self._to_hold = count

    async def holding(self):
        await until(lambda: self._held, "a reply to reach the gate")

    def release(self):
        self._to_hold = 0
        while self._held:
            self._held.pop()()

    def after(self, call):
        async def gated(*args):
            reply, released = await call(*args), asyncio.Event()
            self._admit(released.set)
            await released.wait()
            return reply

        return gated

    def after_promise(self, call):
        def gated(*args):
            later = Promise()
            call(*args).add_done_callback(lambda reply: self._admit(lambda: later.set_result(reply.result())))
            return later

        return gated

    def _admit(self, let_through):
        if self._to_hold:
            self._to_hold -= 1
            self._held.append(let_through)
        else:
            let_through()


class LabNode(Node):
    """`client` talks to this node alone. `fetched` and `pulled` gate its fills and its change stream.

    While `pulled` is shut, the events that come with the answers to its writes are lost too.
    """

    def __init__(self, settings):
        super().__init__(settings)
        self.fetched, self.pulled = Gate(), Gate()
        self.fetches_to = Counter()  # By address.
        self.cut_off_from = set()  # The addresses from which it can pull nothing.
        self.unreachable = set()  # The purposes for which the database fails.
        self._may_write = threading.Event()
        self._may_write.set()
        self._run_sql, self.databases.catalog.run = self.databases.catalog.run, self._gated_sql
        self._write_sql, self.databases.catalog.write = self.databases.catalog.write, self._gated_write

    @property
    def term(self):
        return self.elector.term

    @property
    def store(self):
        return self.term.stores["db0"]

    def counter(self, name):
        return self.follower.stats().counters[name]

    async def start(self):
        await super().start()
        subscription, take_carried = self.follower.subscription, self.follower.subscription.take_carried
        subscription.take_carried = lambda *args: self.pulled.is_shut or take_carried(*args)
        self.client = AsyncClient(self.address, discover=False, timeout_s=2 * TIMEOUT_S, pool_size=64)

    async def call_basic(self, method, *args):
        """One call by a stock client, which tries nothing twice."""

        def call():
            with raw.connect(self.address) as stock:
                return getattr(stock, method)(*args)

        try:
            return await asyncio.to_thread(call)
        except TApplicationException as error:
            code, _, message = error.message.partition(": ")
            raise error_for(ErrorCode[code], message) from None

    def submit(self, writes, within_s=TIMEOUT_S):
        """Queues the writes at this leader, past all that would resend them. A future of their outcomes."""
        operations = operations_of(writes, self.settings.limits, within_s)
        return asyncio.ensure_future(result_of(self.store.writes.submit(operations)))

    async def settle(self):
        def current():
            self.watcher.poll_soon()
            return not self.follower.degraded

        await until(current, f"{self.address} to be current")

    async def catch_up(self, leader):
        position = leader.term.stream.position
        await until(lambda: self.follower.subscription.reach(position, 0), "the stream to be applied")

    @contextmanager
    def writes_held(self):
        """No transaction begins meanwhile."""
        self._may_write.clear()
        try:
            yield
        finally:
            self._may_write.set()

    async def crash(self):
        """Stops without a word to the catalog or to other nodes."""
        self._tasks.cancel()
        self.follower.handlers.watching.close()
        await self.listener.stop(0)
        if self.term is not None:
            self.term.close()
        self.follower.router.close()
        self.other_shards.close()
        await self.client.close()

    def connect(self, address, *details):
        link = super().connect(address, *details)
        fetch = self.fetched.after_promise(link.fetch)

        def counted(*args):
            self.fetches_to[address] += 1
            return fetch(*args)

        pull = self.pulled.after(link.pull)

        async def unless_cut_off(*args):
            reply = await pull(*args)
            if address in self.cut_off_from:
                raise Unavailable("the test has cut the link")
            return reply

        link.fetch, link.pull = counted, unless_cut_off
        return link

    def _gated_sql(self, purpose, work):
        if purpose in self.unreachable:
            raise DatabaseUnavailable("the test has cut the link", 2013)
        return self._run_sql(purpose, work)

    def _gated_write(self, work):
        self._may_write.wait(TIMEOUT_S)
        return self._write_sql(work)


class Lab:
    def __init__(self, url):
        self.url = url
        self.rows = Rows(url)
        self._nodes = []

    async def node(self, *, hold_fetches=False, **settings):
        """Returns once it is current. A shard's first node leads it."""
        node = LabNode(
            Settings(**{"listen": "127.0.0.1:0", "db": self.url, "audit_per_s": 0} | LONG_TIMEOUTS | settings)
        )
        if hold_fetches:
            node.fetched.hold()
        await node.start()
        self._nodes.append(node)
        await node.settle()
        return node

    async def nodes(self, count, **settings):
        return [await self.node(**settings) for _ in range(count)]

    def free_the_lease(self):
        """As if it had run out. Whichever node looks first takes it."""
        self.rows("UPDATE tao_shard SET holder = NULL, expires_ms = 0")

    async def fail_over(self, leader, only_follower):
        await leader.crash()
        self.free_the_lease()
        await until(lambda: only_follower.watcher.poll_soon() or only_follower.term, "a new leader")

    def graph_rows(self):
        return [self.rows(f"SELECT * FROM {table}") for table in ("tao_edge", "tao_list", "tao_object")]

    async def close(self):
        for node in self._nodes:
            await node.crash()
            node.databases.close()
            node.audit.close()
        self.rows.close()
