"""A node's enabled plugins: keeps them in step with the catalog, and passes calls and commits to them."""

import asyncio
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import deepcopy
from functools import partial
from typing import TypeVar

from msgspec.structs import astuple

from follower.plugins.calls import HookedCall, WritesUnderWay
from follower.plugins.running import MakeArguments, RunningPlugin
from follower.writes.validation import check_edge_write
from tao.catalog.view import Layout
from tao.concurrency.background import Pacer, Signal, Tasks
from tao.messages.public import EdgeWrite, WriteResult
from tao.messages.schema import Record
from tao.model.errors import InvalidArgument, SetupError, TaoError
from tao.model.limits import KIB, Limits
from tao.model.types.inverses import Inverses
from tao.model.writes import Write
from tao.plugins import READ_CALLS, CallOutcome, CommittedWrite, GraphReader
from tao.plugins.records import FAILURES_COUNTER, STILL_LOADING, PluginRecord

R = TypeVar("R", bound=Record)

_COUNTERS = (FAILURES_COUNTER, "plugin_refusals", "plugin_calls_unchecked", "plugin_events_dropped")


class Hooks:
    graph: GraphReader  # Set before the first call.

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self.calls: frozenset[str] = frozenset()  # Those that any plugin sees.
        self.sees_reads = self.sees_commits = False
        self.on_change: Callable[[], None] = lambda: None
        self.counters = Counter(dict.fromkeys(_COUNTERS, 0))
        self._rows: dict[str, str] = {}
        self._running: dict[str, RunningPlugin] = {}
        self._damaged: dict[str, str] = {}
        self._inverses: Inverses = {}
        self._under_way = WritesUnderWay()
        self._changed = Signal()
        self._closing = Tasks()

    def follow(self, layout: Layout) -> None:
        self._inverses = layout.inverses
        if layout.plugins == self._rows:
            return
        old, self._rows = self._rows, dict(layout.plugins)
        for name in sorted(old.keys() | self._rows.keys()):
            if old.get(name) != self._rows.get(name):
                self._replace(name, self._rows.get(name))
        self._review()

    async def wait_until_loaded(self, timeout_s: float) -> None:
        await self._changed.until(
            lambda: all(each.unloaded != STILL_LOADING for each in self._running.values()), timeout_s
        )

    async def close(self, grace_s: float) -> None:
        running, self._running = self._running, {}
        self._review()
        self._closing.cancel()
        await asyncio.gather(*(plugin.close(grace_s) for plugin in running.values()))

    def warnings(self) -> list[str]:
        return [
            *self._damaged.values(),
            *(text for each in self._running.values() for text in each.warnings()),
        ]

    async def before_call(self, call: HookedCall, deadline: float) -> TaoError | None:
        """Returns the error for the caller, if the call must not go on. `after_call` must follow."""
        pacer = Pacer()
        for write in call.writes or ():
            if pacer.is_due():
                await pacer.rest()
            if isinstance(write, EdgeWrite):
                with suppress(InvalidArgument):  # It will not be applied, so no hook should count on it.
                    check_edge_write(write, self._limits)
                    call.add_edge(write, self._inverses)
        self._under_way.add(call)
        for name in sorted(self._running):
            plugin = self._running.get(name)  # It may have been disabled while an earlier one was asked.
            if plugin is not None and "before_call" in plugin.scope.hooks and call.is_in(plugin.scope):
                error = await plugin.ask(partial(self._for_check, call), len(call.writes or ()), deadline)
                if error is not None:
                    self._under_way.discard(call)
                    return error
        return None

    def after_call(self, call: HookedCall, outcome: CallOutcome) -> None:
        self._under_way.discard(call)
        weight = max(1, len(call.writes or ())) + call.size // KIB
        for plugin in self._running.values():
            if "after_call" in plugin.scope.hooks and call.is_in(plugin.scope):
                plugin.tell("after_call", lambda: (call.for_plugin({}), deepcopy(outcome)), weight)

    def after_commit(self, applied: Sequence[tuple[Write, WriteResult]], weight: int) -> None:
        for plugin in self._running.values():
            if "after_commit" in plugin.scope.hooks:
                plugin.tell("after_commit", partial(_copy_of_commit, applied), max(weight, len(applied)))

    def _for_check(self, call: HookedCall) -> MakeArguments:
        # Before the hook reads, so that no write falls between the two.
        ahead = self._under_way.ahead_of(call)
        return lambda: (call.for_plugin(ahead), self.graph)

    def _replace(self, name: str, row: str | None) -> None:
        self._damaged.pop(name, None)
        if (old := self._running.pop(name, None)) is not None:
            self._closing.spawn(old.close())
        if row is not None:
            try:
                record = PluginRecord.decode(name, row)
            except SetupError as error:
                self._damaged[name] = str(error)
            else:
                self._running[name] = RunningPlugin(name, record, self.counters, self._review)

    def _review(self) -> None:
        scopes = [each.scope for each in self._running.values()]
        self.calls = frozenset(name for scope in scopes for name in scope.calls)
        self.sees_reads = not self.calls.isdisjoint(READ_CALLS)
        self.sees_commits = any("after_commit" in scope.hooks for scope in scopes)
        self.on_change()
        self._changed.notify()


def _copy_of_commit(applied: Sequence[tuple[Write, WriteResult]]) -> tuple[list[CommittedWrite]]:
    copies = [
        CommittedWrite(
            _copy_as(EdgeWrite, write) if isinstance(write, EdgeWrite) else deepcopy(write),
            _copy_as(WriteResult, result),
        )
        for write, result in applied
    ]
    return (copies,)


def _copy_as(kind: type[R], record: R) -> R:
    """Leaves out the fields that the leader's own subclasses add."""
    return kind(*deepcopy(astuple(record)[: len(kind.__struct_fields__)]))
