"""A process's asyncio event loop, which takes its turns from the scheduler."""

import asyncio
import select
import socket
from collections import deque
from functools import partial
from types import SimpleNamespace

from tests.simulation.world.network import CLOSED
from tests.simulation.world.scheduler import Promise
from tests.simulation.world.sockets import descriptor_of
from tests.simulation.world.threads import Executor

_MAX_TURN_S = 0.00005


class Loop(asyncio.AbstractEventLoop):
    def __init__(self, process, network):
        process.loop = self
        self.busy_until = 0.0  # It takes no turn before this, though the process's threads go on.
        self._process, self._scheduler, self._network = process, process.scheduler, network
        self._ready = deque()
        self._readers = {}
        self._poll = select.poll()
        self._is_awake = False
        self._executor = Executor(self._scheduler)

    def start(self, coroutine):
        """Returns a promise of its result, for a thread to wait on."""
        done = Promise(self._scheduler)
        self.create_task(coroutine).add_done_callback(
            lambda task: done.fail(task.exception()) if task.exception() else done.set(task.result())
        )
        return done

    def wake(self):
        if not self._is_awake:
            self._is_awake = True
            when = max(self._scheduler.now, self.busy_until) + self._scheduler.random.random() * _MAX_TURN_S
            self._scheduler.at(when, self._process, self._take_turn)

    def future_of(self, promise):
        future = self.create_future()

        def copy():
            if future.done():
                return
            if promise.error is None:
                future.set_result(promise.value)
            else:
                future.set_exception(promise.error)

        promise.then(partial(self.call_soon, copy))
        return future

    def time(self):
        return self._scheduler.now

    def call_soon(self, callback, *args, context=None):
        self._make_ready(handle := asyncio.Handle(callback, args, self, context))
        return handle

    call_soon_threadsafe = call_soon

    def call_later(self, delay, callback, *args, context=None):
        return self.call_at(self._scheduler.now + delay, callback, *args, context=context)

    def call_at(self, when, callback, *args, context=None):
        handle = asyncio.TimerHandle(when, callback, args, self, context)
        self._scheduler.at(when, self._process, partial(self._make_ready, handle))
        return handle

    def create_future(self):
        return asyncio.Future(loop=self)

    def create_task(self, coro, **options):
        return asyncio.Task(coro, loop=self, **options)

    def run_in_executor(self, executor, func, *args):
        done = (executor or self._executor).submit(func, *args)
        future = self.future_of(done)
        future.add_done_callback(lambda _: done.set())
        return future

    def add_reader(self, fd, callback):
        self._readers[fd] = asyncio.Handle(callback, (), self)
        self._poll.register(fd, select.POLLIN)

    def remove_reader(self, fd):
        self._readers.pop(fd).cancel()
        self._poll.unregister(fd)

    async def getaddrinfo(self, host, port, **_options):
        return [(socket.AF_INET, socket.SOCK_STREAM, 0, "", (host, port))]

    async def create_connection(self, protocol_factory, host, _port, ssl=None):
        if ssl is not None:
            raise ConnectionResetError("no simulated node speaks TLS")
        end = self._network.connect(host)
        try:
            if not await self.future_of(end.opened):
                raise ConnectionRefusedError("refused")
        except BaseException:
            end.close()
            raise
        protocol = protocol_factory()
        return _Transport(self, end, protocol), protocol

    def call_exception_handler(self, context):
        self._scheduler.crashes.append(context.get("exception") or RuntimeError(context["message"]))

    def get_debug(self):
        return False

    def is_closed(self):
        return False

    def _timer_handle_cancelled(self, handle):
        """asyncio requires it. A cancelled timer is skipped when it is due."""

    def _make_ready(self, handle):
        if not handle.cancelled():
            self._ready.append(handle)
            self.wake()

    def _take_turn(self):
        asyncio._set_running_loop(self)
        for _ in range(len(self._ready)):
            if not (handle := self._ready.popleft()).cancelled():
                handle._run()
        asyncio._set_running_loop(None)
        self._is_awake = False
        if self._readers:
            self._ready += [self._readers[fd] for fd, _ in self._poll.poll(0)]
        if self._ready:
            self.wake()


class _Transport(asyncio.Transport):
    def __init__(self, loop, end, protocol):
        super().__init__(
            {"socket": SimpleNamespace(setsockopt=lambda *_: None, fileno=partial(descriptor_of, end))}
        )
        self._loop, self._end, self._protocol = loop, end, protocol
        protocol.connection_made(self)
        end.on_message = partial(loop.call_soon, self._receive)
        for message in end.received:
            end.on_message(message)

    def write(self, data):
        self._end.send(bytes(data))

    def is_closing(self):
        return self._end.is_closed

    def get_write_buffer_size(self):
        return 0

    def close(self):
        if not self._end.is_closed:
            self._end.close()
            self._loop.call_soon(self._protocol.connection_lost, None)

    abort = close

    def _receive(self, message):
        if message is CLOSED:
            self.close()
        elif not self._end.is_closed:
            self._protocol.data_received(message)
