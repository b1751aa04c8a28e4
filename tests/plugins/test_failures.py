"""A plugin that raises, is slow or is missing has the effect that docs/plugins.md states."""

import asyncio
import sys
import threading

import pytest

from follower.plugins.running import MAX_CHECKS_AT_ONCE, MAX_QUEUED_WEIGHT
from tao import Denied, EdgeAction, EdgeWrite, Overloaded, Unavailable
from tao.plugins import Plugin, Refuse
from tests.plugins.calling import add, kinds, pipeline, warnings_of
from tests.support.lab import until

COUNT = ("getAssocCount", 1, 1)


class Refuser(Plugin):
    calls = ("addAssoc",)

    async def before_call(self, call, graph):
        raise Refuse("no")


@pytest.mark.parametrize("kind", [KeyError, SystemExit, KeyboardInterrupt, asyncio.CancelledError])
async def test_a_check_that_raises_is_skipped_unless_it_is_required(lab, operator, kind):
    class Broken(Plugin):
        async def before_call(self, call, graph):
            raise kind("a secret")

    node = await lab.node()
    await operator.script(Broken, node)
    assert await pipeline(node, add(1), COUNT) == [True, 1]
    assert warnings_of(node).startswith(f"plugin first raised {kind.__name__} in before_call (1 so far")
    assert "secret" not in warnings_of(node)
    await operator.script(Broken, node, required=True)
    assert kinds(await pipeline(node, add(2), COUNT)) == [Unavailable, 1]
    assert (node.counter("plugin_failures"), node.counter("plugin_calls_unchecked")) == (2, 2)


@pytest.mark.parametrize("blocks", [True, False], ids=["blocks", "hangs"])
async def test_a_slow_check_is_suspended_and_resumes(lab, operator, gate, blocks):
    class Slow(Plugin):
        async def before_call(self, call, graph):
            if blocks:
                gate.wait()
            elif not gate.is_set():
                await asyncio.Event().wait()
            raise Refuse("awake")

    async def is_refused():
        return kinds(await pipeline(node, add(99))) == [Denied]

    node = await lab.node()
    await operator.script(Slow, node, timeout_s=0.1)
    assert await pipeline(node, *map(add, range(20)), COUNT) == [True] * 20 + [20]
    assert "plugin first took over 0.1 s in before_call" in warnings_of(node)
    assert 3 <= node.counter("plugin_failures") < 20 == node.counter("plugin_calls_unchecked")
    if blocks:
        assert "is suspended for being slow, so the calls that it checks go on unchecked" in warnings_of(node)
    gate.set()
    await until(is_refused)


async def test_waiting_for_a_plugin_does_not_use_up_a_writes_time(lab, operator, gate):
    class Stuck(Plugin):
        def before_call(self, call, graph):
            gate.wait()

    node = await lab.node(request_timeout_s=1)
    await operator.script(Stuck, node, timeout_s=1.1)
    assert await pipeline(node, add(1)) == [True]
    await operator.script(Stuck, node, timeout_s=0.05, required=True)
    assert kinds(await pipeline(node, add(2), COUNT)) == [Unavailable, 1]


async def test_a_burst_waits_its_turn_or_is_shed_and_never_gets_past_a_check(lab, operator, gate):
    class Busy(Plugin):
        async def before_call(self, call, graph):
            await until(gate.is_set)
            raise Refuse("no")

    node = await lab.node(request_timeout_s=0.5)
    await operator.script(Busy, node)
    burst = asyncio.ensure_future(pipeline(node, *(add(1, from_id=n) for n in range(MAX_CHECKS_AT_ONCE + 3))))
    await until(lambda: "could not keep up, and a call was shed (3 so far" in warnings_of(node))
    gate.set()
    assert kinds(await burst) == [Denied] * MAX_CHECKS_AT_ONCE + [Overloaded] * 3


async def test_failures_after_a_write_do_not_change_its_reply(lab, operator):
    async def leave():
        sys.exit()

    class Broken(Plugin):
        async def after_call(self, call, outcome):
            self.task = asyncio.create_task(leave())
            raise Refuse("too late")

    class Hangs(Plugin):
        async def after_commit(self, writes):
            writes[0].result.applied = False
            await asyncio.Event().wait()

    node = await lab.node()
    await operator.script(Broken, node)
    await operator.script(Hangs, node, name="second", timeout_s=0.05)
    for to_id in (1, 2):
        assert await pipeline(node, add(to_id), COUNT) == [True, to_id]
    await until(lambda: node.counter("plugin_failures") == 4)
    assert "raised Refuse in after_call" in warnings_of(node)
    assert "took over 0.05 s in after_commit" in warnings_of(node)


async def test_a_stuck_plugin_loses_events_past_a_bound_and_no_write(lab, operator, gate):
    seen = []

    class Stuck(Plugin):
        def after_call(self, call, outcome):
            gate.wait()
            seen.append(call.edges[0].to_id)

    node = await lab.node()
    await operator.script(Stuck, node, timeout_s=0.05)
    for to_id in range(4):
        removals = [EdgeWrite(EdgeAction.REMOVE, 1, 1, -1)] * (MAX_QUEUED_WEIGHT * 2 // 5)
        await node.client.write_batch([EdgeWrite(EdgeAction.PUT, 1, 1, to_id), *removals])
    assert (await pipeline(node, COUNT), node.counter("plugin_events_dropped")) == ([4], 2)
    await until(lambda: "has been stuck in a hook" in warnings_of(node))
    assert "an event was dropped (2 so far" in warnings_of(node)
    gate.set()
    await until(lambda: seen == [0, 1])


async def test_plugins_that_close_share_one_grace(lab, operator, gate):
    began, finish = threading.Barrier(3), threading.Event()

    class Draining(Plugin):
        def after_call(self, call, outcome):
            began.wait(30)
            finish.wait(30)

    class Stuck(Plugin):
        def after_call(self, call, outcome):
            began.wait(30)
            gate.wait()

    node = await lab.node()
    await operator.script(Stuck, node, name="first")
    await operator.script(Draining, node, name="second")
    await node.client.add_assoc(1, 1, 2)
    await asyncio.to_thread(began.wait, 30)
    threads = set(threading.enumerate())
    closing = asyncio.create_task(node.hooks.close(60))
    finish.set()
    await until(lambda: any("second" in each.name and not each.is_alive() for each in threads))
    assert not closing.done()
    gate.set()
    await closing


async def test_a_missing_plugin_is_reported_and_loaded_once_it_is_installed(lab, operator, package):
    await operator.script(Refuser, required=True)
    await operator.script(Refuser, name="second")
    package.rename(away := package.with_suffix(".away"))
    late = await lab.node()
    assert warnings_of(late).splitlines() == [
        "plugin first is not installed, so the calls that it checks fail",
        "plugin second is not installed, so the calls that it checks go on unchecked",
    ]
    assert kinds(await pipeline(late, add(1), ("deleteAssoc", 1, 1, 1), COUNT)) == [Unavailable, False, 0]
    await operator.disable("first", late)
    assert await pipeline(late, add(1)) == [True]
    away.rename(package)
    await until(lambda: not warnings_of(late))
    assert kinds(await pipeline(late, add(2))) == [Denied]


async def test_a_plugin_that_loads_slowly_and_then_exits_does_not_stop_the_node(lab, operator, gate):
    loads = []

    class Slow(Refuser):
        def __init__(self, settings):
            loads.append(self)
            if len(loads) > 1:  # The first is the operator's.
                gate.wait()
                sys.exit()

    node = await lab.node()
    await operator.script(Slow, timeout_s=0.05)
    await node.watcher.refresh(30)
    assert await pipeline(node, add(1), COUNT) == [True, 1]
    assert "plugin first is still loading" in warnings_of(node)
    gate.set()
    await until(lambda: "plugin first cannot be loaded" in warnings_of(node))
    assert await pipeline(node, add(2), COUNT) == [True, 2]


async def test_a_damaged_row_is_reported_and_can_be_removed(lab, operator):
    lab.rows("INSERT INTO tao_plugin VALUES ('gone', '[')")
    node = await lab.node()
    assert "plugin gone has a damaged row" in warnings_of(node)
    assert await pipeline(node, add(1)) == [True]
    await operator.disable("gone", node)
    assert warnings_of(node) == ""
