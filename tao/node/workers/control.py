"""The socket between a supervisor and a worker, which the worker gets as its standard input.

Each line is JSON. A request is `[number, name, arguments]`, and its reply `[number, result]`. The first
request carries the settings, which keeps passwords off the command line. It is answered once the worker
listens. A worker stops when the socket closes, so none outlives a supervisor that was killed.
"""

import asyncio
import json
import os
import socket
from contextlib import suppress
from itertools import count
from typing import Any

from tao.concurrency.background import Tasks, wait_for_all
from tao.node.assembly import Node
from tao.node.monitoring.markup import Html
from tao.settings import Settings

_MAX_LINE = 64 << 20


def _line(*parts: object) -> bytes:
    return json.dumps(parts).encode() + b"\n"


class SupervisorEnd:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._writer = writer
        self._numbers = count()
        self._waiting: dict[int, asyncio.Future[Any]] = {}
        self.closed = asyncio.create_task(self._read_replies(reader))

    @classmethod
    async def open(cls, link: socket.socket) -> "SupervisorEnd":
        return cls(*await asyncio.open_unix_connection(sock=link, limit=_MAX_LINE))

    async def ask(self, name: str, *arguments: object, deadline: float | None) -> Any:
        """None if the worker has ended, or does not answer in time."""
        # Requests must not pile up for a worker that has stopped reading them.
        if self.closed.done() or self._writer.transport.get_write_buffer_size() > _MAX_LINE // 64:
            return None
        number = next(self._numbers)
        self._waiting[number] = reply = asyncio.get_running_loop().create_future()
        try:
            self._writer.write(_line(number, name, arguments))
            await (asyncio.wait([reply]) if deadline is None else wait_for_all([reply], deadline))
            return reply.result() if reply.done() else None
        finally:
            self._waiting.pop(number, None)

    def close(self) -> None:
        self._writer.transport.abort()

    async def _read_replies(self, reader: asyncio.StreamReader) -> None:
        with suppress(OSError):
            while (line := await reader.readline()).endswith(b"\n"):
                number, result = json.loads(line)
                if (reply := self._waiting.pop(number, None)) is not None:
                    reply.set_result(result)
        while self._waiting:
            self._waiting.popitem()[1].set_result(None)


class WorkerEnd:
    def __init__(self) -> None:
        """Waits for the first request. A plugin that reads standard input must not get the others."""
        self._link = socket.socket(fileno=os.dup(0))
        with open(os.devnull) as nothing:
            os.dup2(nothing.fileno(), 0)
        with self._link.makefile("rb") as lines:
            if not (first := lines.readline()):
                raise SystemExit  # The supervisor has ended already.
        self._start, _name, (self.number, settings, self._has_own_page) = json.loads(first)
        self.settings = Settings(**settings)
        self.has_started = False
        self._writer: asyncio.StreamWriter | None = None
        self._tasks = Tasks()

    async def attend(self, node: Node) -> None:
        """To be called before the node starts."""
        node.monitor.listens = self._has_own_page
        # The stream gets a copy, so that the socket stays open until the process has ended.
        reader, self._writer = await asyncio.open_unix_connection(sock=self._link.dup(), limit=_MAX_LINE)
        self._tasks.spawn(self._read_requests(node, reader))

    def report_start(self, address: str, page: str | None) -> None:
        self.has_started = True
        self._reply(self._start, {"address": address, "page": page})

    def report_failure(self, reason: str) -> None:
        """Of the start. The event loop has closed by then, or never ran."""
        with suppress(OSError):
            self._link.setblocking(True)
            self._link.sendall(_line(self._start, {"failure": reason}))

    def _reply(self, number: int, result: object) -> None:
        if self._writer is not None and not self._writer.is_closing():
            self._writer.write(_line(number, result))

    async def _read_requests(self, node: Node, reader: asyncio.StreamReader) -> None:
        with suppress(OSError):
            while (line := await reader.readline()).endswith(b"\n"):
                self._tasks.spawn(self._answer(node, *json.loads(line)))
        node.stopping.set()

    async def _answer(self, node: Node, number: int, name: str, arguments: list[Any]) -> None:
        monitor = node.monitor
        result: object = None
        match name, arguments:
            case "state", []:
                leads = node.elector.term is not None
                result = {"shard": node.settings.shard, "leads": leads, "has_caught_up": node.has_caught_up}
            case "http", [path, token]:
                result = await monitor.respond(path, token)
            case "history", [token]:
                result = monitor.admits(token) and list(monitor.history.moments)
            case "page", [workers]:
                result = await monitor.page(Html(workers))
        self._reply(number, result)
