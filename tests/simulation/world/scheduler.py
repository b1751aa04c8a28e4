"""The virtual clock, and the one queue of events that runs every process, a step at a time."""

import heapq
from collections import deque
from functools import partial
from hashlib import sha256
from itertools import count
from random import Random

from greenlet import getcurrent, greenlet

_TICK_S = 1e-7  # Each look at the clock takes this long, so that no two give the same time.
_MAX_WAKE_S = 0.0002


class Scheduler:
    START = 1000.0

    def __init__(self, seed):
        self.now = self.START
        self.random = Random(seed)
        self.process = None  # The one that is running.
        self.crashes = []  # Exceptions that nothing caught.
        self.trace = sha256()  # Of when each message arrived, and of the bytes of all calls and replies.
        self._events = []
        self._numbers = count()
        self._hub = getcurrent()
        # Or the `finally` blocks of killed processes would run, as their threads are freed.
        self._processes = []

    def monotonic(self):
        self.now += _TICK_S
        return self.now

    def at(self, when, process, action):
        heapq.heappush(self._events, (when, next(self._numbers), process, action))

    def start_process(self, host):
        self._processes.append(process := Process(self, host))
        return process

    def run(self, main):
        """Runs events until `main`, a thread of the host "operator", returns."""
        done = self.start_process("operator").spawn(main)
        while not done.is_set:
            when, _, process, action = heapq.heappop(self._events)
            self.now = max(self.now, when)
            self.deliver(process, action)
        return done.result()

    def deliver(self, process, action):
        if process is None or (process.is_alive and not process.is_paused):
            self.process = process
            action()
        else:
            process.held.append(action)

    def block(self):
        assert getcurrent() is not self._hub, "a blocking call was made on an event loop"
        self._hub.switch()

    def sleep(self, seconds):
        Promise(self).wait(max(0, seconds))

    def new_thread(self, function):
        return greenlet(function, self._hub)


class Process:
    def __init__(self, scheduler, host):
        self.scheduler = scheduler
        self.host = host
        self.is_alive, self.is_paused = True, False
        self.held = deque()
        self.loop = None
        self.on_exit = {}  # What the kernel would close.
        self._threads = set()

    def spawn(self, function, *args):
        """Starts a thread."""
        done = Promise(self.scheduler)

        def run():
            try:
                done.set(function(*args))
            except Exception as error:
                done.fail(error)
            self._threads.discard(thread)

        self._threads.add(thread := self.scheduler.new_thread(run))
        self.soon(thread.switch)
        return done

    def spawn_daemon(self, function, *args):
        """Starts a thread whose result nobody waits for."""
        done = self.spawn(function, *args)
        done.then(lambda: done.error and self.scheduler.crashes.append(done.error))
        return done

    def soon(self, action):
        scheduler = self.scheduler
        scheduler.at(scheduler.now + scheduler.random.random() * _MAX_WAKE_S, self, action)

    def kill(self):
        self.is_alive = False
        for close in list(self.on_exit):
            close()

    def pause(self):
        self.is_paused = True

    def resume(self):
        self.is_paused = False
        held, self.held = self.held, deque()
        for action in held:
            self.scheduler.at(0, self, action)


class Promise:
    """A value that comes later. A thread blocks on it, and anything else is called back."""

    def __init__(self, scheduler):
        self.is_set = False
        self.value = self.error = None
        self._scheduler = scheduler
        self._callbacks = []

    def set(self, value=None):
        if not self.is_set:
            self.is_set, self.value = True, value
            for callback in self._callbacks:
                callback()
            self._callbacks.clear()

    def fail(self, error):
        if not self.is_set:
            self.error = error
            self.set()

    def then(self, callback):
        if self.is_set:
            callback()
        else:
            self._callbacks.append(callback)

    def wait(self, timeout=None):
        if not self.is_set:
            scheduler, waiting = self._scheduler, [getcurrent()]

            def wake():
                if waiting:
                    waiting.pop().switch()

            self._callbacks.append(on_set := partial(scheduler.process.soon, wake))
            if timeout is not None:
                scheduler.at(scheduler.now + timeout, scheduler.process, wake)
            scheduler.block()
            if not self.is_set:
                self._callbacks.remove(on_set)
        return self.is_set

    def result(self):
        self.wait()
        if self.error is not None:
            raise self.error
        return self.value
