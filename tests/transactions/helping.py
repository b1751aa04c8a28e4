"""Short ways to say writes, and a way to stop a transaction between two of its steps."""

import asyncio

from tao import CountQuery, EdgeAction, EdgeWrite, ObjectAction, ObjectWrite, to_values
from tao.concurrency.promises import Promise
from tests.support.lab import until
from tests.transactions.conftest import LIKES, POST


def put(assoc_type, from_id, to_id, **options):
    return EdgeWrite(EdgeAction.PUT, assoc_type, from_id, to_id, **options)


def put_object(id_, object_type=POST, **fields):
    return ObjectWrite(ObjectAction.PUT, id_, object_type, to_values(fields))


def increment(id_):
    return ObjectWrite(ObjectAction.INCREMENT, id_, fields=to_values({"n": 1}))


def likes(ids, to_id=1):
    return [put(LIKES, id_, to_id) for id_ in ids]


async def counts(graph, ids, **options):
    reply = await graph.read_batch([CountQuery(LIKES, id_) for id_ in ids], **options)
    return [result.count for result in reply.results]


async def until_no_records(grid):
    await until(
        lambda: not grid.rows("SELECT slot FROM tao_transaction"), "every transaction to be forgotten"
    )


class Interruption:
    """Takes the steps of one kind that a node sends, in place of its leaders. `go_on` sends them after all.

    With `is_sent`, it takes their answers instead.
    """

    def __init__(self, node, action, *, is_sent=False):
        self._steps = node.follower.forwarder.transactions.steps
        self._forwarder, self._steps.sender = self._steps.sender, self
        self._action, self._is_sent = action, is_sent
        self._held = []

    def __getattr__(self, name):
        return getattr(self._forwarder, name)

    def send_once(self, run, *details):
        if run[0].action != self._action:
            return self._forwarder.send_once(run, *details)
        later = Promise()

        def send():
            self._forwarder.send_once(run, *details).add_done_callback(lambda _: later.set_result(None))

        if self._is_sent:
            sent = self._forwarder.send_once(run, *details)
            sent.add_done_callback(lambda _: self._hold(run, lambda: later.set_result(None)))
        else:
            self._hold(run, send)
        return later

    def _hold(self, run, resume):
        if self._steps.sender is self:
            self._held.append((run, resume))
        else:  # It was sent beside another, and the test has gone on since that one was held.
            resume()

    async def reached(self, call):
        """Starts the call, and returns its task once a step is held."""
        task = asyncio.ensure_future(call)
        await until(lambda: self._held or (task.done() and task.result()), "the step")
        return task

    def go_on(self, outcome=None):
        """With an outcome, that replaces the answers."""
        self._steps.sender = self._forwarder
        for run, resume in self._held:
            for each in run if outcome is not None else ():
                each.outcome = outcome
            resume()
