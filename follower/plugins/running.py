"""One enabled plugin on one node: loads it, calls its hooks, and bounds what they can cost.

All of the plugin's code runs on its own thread, in the methods that say so. The rest is on the node's loop.
"""

import asyncio
import logging
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from inspect import isawaitable
from time import monotonic
from traceback import format_exc
from typing import Any, NamedTuple

from follower.plugins.health import MAX_PAUSE_S, PluginHealth
from follower.plugins.thread import PluginThread
from tao.concurrency.background import Signal, Tasks
from tao.model.errors import Denied, Overloaded, SetupError, TaoError, Unavailable
from tao.plugins import Plugin, Refuse
from tao.plugins.loading import PluginMissing, PluginScope, load_plugin
from tao.plugins.records import STILL_LOADING, PluginRecord

log = logging.getLogger(__name__)

# An event weighs one for each write, and more for their data.
MAX_QUEUED_WEIGHT = 20_000
MAX_CHECKS_AT_ONCE = 32

_WRITES_PER_TIMEOUT = 2500  # A larger batch gets more time, in proportion.
_MAX_REASON = 500

# Makes a hook's arguments. It runs on the plugin's thread, which thus pays for the copies.
MakeArguments = Callable[[], tuple[Any, ...]]


class _Fault(NamedTuple):
    what: str
    trace: str = ""


class _Event(NamedTuple):
    hook: str
    arguments: MakeArguments
    weight: int


class RunningPlugin:
    def __init__(
        self, name: str, record: PluginRecord, counters: Counter[str], on_load: Callable[[], None]
    ) -> None:
        self.name = name
        self.scope = record.scope
        self.unloaded: str | None = STILL_LOADING  # Why it has no instance.
        self._record = record
        self._counters = counters
        self._health = PluginHealth(name, counters)
        self._plugin: Plugin | None = None
        self._loop = asyncio.get_running_loop()
        self._thread = PluginThread(name)
        self._tasks = Tasks()
        self._turns = asyncio.Semaphore(MAX_CHECKS_AT_ONCE)
        self._asked = 0  # Calls that have their turn.
        self._is_closing = False
        self._idle = Signal()
        self._events: deque[_Event] = deque()
        # Each of these has one thread that writes it.
        self._weight_added = self._weight_done = 0
        self._event_began: float | None = None
        self._delivering: asyncio.Future[None] | None = None
        self._tasks.spawn(self._keep_loading(self._thread.run(self._load()), on_load))

    async def ask(
        self, prepare: Callable[[], MakeArguments], writes: int, deadline: float
    ) -> TaoError | None:
        """Runs `before_call`. Returns the error for the caller, if the call must not go on.

        Calls take turns, and a hook's time counts from its turn. Otherwise a burst would make a sound plugin
        late, and so get past it.
        """
        try:
            async with asyncio.timeout(deadline - monotonic()):
                await self._turns.acquire()
        except TimeoutError:
            self._health.failed("could not keep up, and a call was shed")
            return Overloaded(f"too many calls are waiting for plugin {self.name}")
        self._asked += 1
        try:
            if self._health.is_suspended or self._is_closing or self.unloaded not in (None, STILL_LOADING):
                return self._unchecked()
            return await self._ask(prepare(), self._record.timeout_s * max(1, writes / _WRITES_PER_TIMEOUT))
        finally:
            self._turns.release()
            self._asked -= 1
            self._idle.notify()

    async def _ask(self, arguments: MakeArguments, timeout_s: float) -> TaoError | None:
        answer = self._thread.run(self._call("before_call", arguments))
        try:
            await asyncio.wait([answer], timeout=timeout_s)
        finally:
            is_late = answer.cancel() or answer.cancelled()
        if is_late:
            self._health.failed(*self._slow("before_call"))
            if (pause_s := self._health.timed_out()) is not None and not self._is_closing:
                self._tasks.spawn(self._resume_after(pause_s))
            return self._unchecked()
        self._health.answered()
        if isinstance(verdict := answer.result(), _Fault):
            self._health.failed(*verdict)
            return self._unchecked()
        if verdict is None:
            return None
        self._counters["plugin_refusals"] += 1
        return Denied(f"refused by plugin {self.name}: {verdict}")

    def tell(self, hook: str, arguments: MakeArguments, weight: int) -> None:
        """Queues an event for `after_call` or `after_commit`, or drops it."""
        queued = self._weight_added - self._weight_done
        if self.unloaded not in (None, STILL_LOADING):
            self._counters["plugin_events_dropped"] += 1
        elif queued and queued + weight > MAX_QUEUED_WEIGHT:
            self._health.dropped()
        else:
            self._weight_added += weight
            self._events.append(_Event(hook, arguments, weight))
            if self._delivering is None:
                self._deliver_more()

    def warnings(self) -> list[str]:
        texts = self._health.recent_trouble()
        if (began := self._event_began) is not None and monotonic() - began > 2 * self._record.timeout_s:
            texts.insert(0, f"has been stuck in a hook for {monotonic() - began:.0f} s")
        if state := self.unloaded or (self._health.is_suspended and "is suspended for being slow"):
            effect = "the calls that it checks " + ("fail" if self._record.required else "go on unchecked")
            texts.insert(0, f"{state}, so {effect}" if "before_call" in self.scope.hooks else state)
        return [f"plugin {self.name} {text}" for text in texts]

    async def close(self, grace_s: float | None = None) -> None:
        """First gives the hooks under way and the queued events a while, by default a hook's time limit."""
        self._is_closing = True
        try:
            await self._idle.until(
                lambda: not self._asked and self._delivering is None,
                self._record.timeout_s if grace_s is None else grace_s,
            )
        finally:
            self._counters["plugin_events_dropped"] += len(self._events)
            self._events.clear()
            self._tasks.cancel()
            self._thread.close()

    def _unchecked(self) -> TaoError | None:
        self._counters["plugin_calls_unchecked"] += 1
        if not self._record.required:
            return None
        return Unavailable(f"plugin {self.name} is required, and could not check the call: see `tao status`")

    def _slow(self, hook: str) -> _Fault:
        return _Fault(f"took over {self._record.timeout_s:g} s in {hook}")

    async def _keep_loading(
        self, loading: asyncio.Future[PluginScope | _Fault], on_load: Callable[[], None]
    ) -> None:
        pause_s = 1.0
        while isinstance(loaded := await loading, _Fault):
            if loaded.what != self.unloaded:
                self.unloaded = loaded.what
                log.error("%s", f"plugin {self.name} {loaded.what}\n{loaded.trace}".rstrip())
                on_load()
            await asyncio.sleep(pause_s)
            pause_s, loading = min(2 * pause_s, MAX_PAUSE_S), self._thread.run(self._load())
        log.info("plugin %s is loaded", self.name)
        self.scope, self.unloaded = loaded, None
        on_load()

    async def _resume_after(self, pause_s: float) -> None:
        await asyncio.sleep(pause_s)
        # While its thread is blocked, no call need wait to find out.
        await self._thread.run(asyncio.sleep(0))
        self._health.is_suspended = False

    def _deliver_more(self, _done: object = None) -> None:
        self._delivering = self._thread.run(self._deliver()) if self._events else None
        if self._delivering is None:
            self._idle.notify()
        else:
            self._delivering.add_done_callback(self._deliver_more)

    async def _load(self) -> PluginScope | _Fault:
        """On the plugin's thread, which it blocks: hooks that are asked for meanwhile run after it."""
        try:
            self._plugin, scope = load_plugin(self.name, self._record.settings)
        except PluginMissing:
            return _Fault("is not installed")
        except SetupError:
            return _Fault("cannot be loaded (the node's log has the cause)", format_exc())
        return scope

    async def _call(self, hook: str, arguments: MakeArguments) -> str | _Fault | None:
        """On the plugin's thread. Returns the reason for a refusal, or what went wrong."""
        if self._plugin is None:
            return _Fault(f"was not loaded in time for {hook}")
        try:
            try:
                if isawaitable(result := getattr(self._plugin, hook)(*arguments())):
                    await result
            except Refuse as refusal:
                if hook != "before_call":
                    raise
                return str(refusal)[:_MAX_REASON] or "it gave no reason"
        except BaseException as error:
            return _Fault(f"raised {type(error).__name__} in {hook}", format_exc())
        return None

    async def _deliver(self) -> None:
        """On the plugin's thread. One event at a time, so that they keep their order."""
        with suppress(IndexError, RuntimeError):  # No event is left, or the node's loop has closed.
            while True:
                event = self._events.popleft()
                self._event_began = began = monotonic()
                hook = asyncio.ensure_future(self._call(event.hook, event.arguments))
                await asyncio.wait([hook], timeout=self._record.timeout_s)
                is_late = hook.cancel() or monotonic() - began > self._record.timeout_s
                self._event_began = None
                self._weight_done += event.weight
                if isinstance(fault := self._slow(event.hook) if is_late else hook.result(), _Fault):
                    self._loop.call_soon_threadsafe(self._health.failed, *fault)
