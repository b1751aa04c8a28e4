"""What stands in for the standard library's threads. Only one runs at a time, until it blocks."""

from collections import deque

from tests.simulation.world.scheduler import Promise


class Thread:
    def __init__(self, scheduler, target, args=(), daemon=False):
        self._start = lambda: scheduler.process.spawn_daemon(target, *args)

    def start(self):
        self._done = self._start()

    def join(self):
        self._done.wait()


class Executor:
    def __init__(self, scheduler, max_workers=32, thread_name_prefix=""):
        self._scheduler = scheduler
        self._idle = max_workers
        self._queue = deque()
        self._is_shut = False

    def __enter__(self):
        return self

    def __exit__(self, *_error):
        self.shutdown()

    def submit(self, function, *args):
        """A promise that is set before its turn is cancelled."""
        if self._is_shut:
            raise RuntimeError("cannot schedule new futures after shutdown")
        self._queue.append((function, args, done := Promise(self._scheduler)))
        if self._idle:
            self._idle -= 1
            self._scheduler.process.spawn_daemon(self._work)
        return done

    def map(self, function, items):
        return [done.result() for done in [self.submit(function, item) for item in items]]

    def shutdown(self, wait=False):
        self._is_shut = True

    def _work(self):
        while self._queue:
            function, args, done = self._queue.popleft()
            if not done.is_set:
                try:
                    done.set(function(*args))
                except Exception as error:
                    done.fail(error)
        self._idle += 1
