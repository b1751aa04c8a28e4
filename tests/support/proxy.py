"""A TCP proxy between two loopback ports, which makes the link between them fail on request."""

import asyncio
import re
import threading
from contextlib import suppress
from time import monotonic

from sqlalchemy import make_url

from tests.support.waiting import wait_until

# A query that is a COMMIT, or ends in one. tao uses no TLS on loopback.
COMMIT = rb"[\x03;]COMMIT\Z"
# A transaction that has not read its fences checks them in its first statement.
_WITHOUT_READ = rb"\x03UPDATE tao_fence [^;]*\(generation="
_ERROR = 0xFF
_MORE_RESULTS = 8
EDGE_WRITE = rb"(INSERT INTO|DELETE FROM) tao_edge\b"


class Trap:
    """Springs once: on the first `trigger` that a client sends in a transaction that has matched `after`."""

    def __init__(self, proxy, trigger, after, *, drop_reply):
        self.trigger = re.compile(trigger, re.DOTALL)
        self.after = re.compile(after, re.DOTALL)
        self.drop_reply = drop_reply
        self.sprung = False
        self.reply = None  # The server's answer: to a COMMIT, its last packet. Empty if it had hung up.
        self.released = asyncio.Event()
        self.to_client = None
        self.source_port = None  # The port from which the server sees the trapped connection come.
        self._proxy = proxy

    def wait(self, timeout=30):
        wait_until(lambda: self.sprung, f"a client to send {self.trigger.pattern!r}", timeout=timeout)
        return self

    def release(self):
        """Lets held bytes go on, even if their sender has given up or died."""
        self._proxy.call(self.released.set)

    def hang_up(self):
        """Resets the client's side alone, so that what is held can arrive after the client saw a failure."""
        self._proxy.call(self.to_client.transport.abort)

    def succeeded(self):
        """Waits for MySQL's answer to the trapped query. True unless it was an error."""
        wait_until(lambda: self.reply is not None, "the answer to a trapped statement")
        return bool(self.reply) and self.reply[0] != _ERROR


class Proxy:
    """Listens at `address`, and passes bytes to and from `target_port`, which may be set later."""

    def __init__(self, target_port=None):
        self.target_port = target_port
        self.stalled = 0  # Chunks that met a cut.
        self.waiting = 0  # Those of them that have not gone on yet.
        self.delayed = 0  # Chunks that met a delay.
        self.broken = 0  # Connections that were reset or refused.
        self._delay_s = 0
        self._cut_at = b""
        self._refusing = False
        self._flowing = asyncio.Event()
        self._flowing.set()
        self._traps = []
        self._links = set()
        self._source_ports = {}  # By link.
        self._loop = asyncio.new_event_loop()
        self._server = self._loop.run_until_complete(asyncio.start_server(self._serve, "127.0.0.1", 0))
        self.port = self._server.sockets[0].getsockname()[1]
        self.address = f"127.0.0.1:{self.port}"
        self._thread = threading.Thread(target=self._loop.run_forever, name="proxy", daemon=True)
        self._thread.start()

    @classmethod
    def to_database(cls, url):
        """A proxy whose `url` leads to the same MySQL database."""
        url = make_url(url)
        assert url.host in ("127.0.0.1", "localhost"), "a proxy leads only to this machine"
        proxy = cls(url.port or 3306)
        proxy.url = url.set(host="127.0.0.1", port=proxy.port).render_as_string(hide_password=False)
        return proxy

    def __enter__(self):
        return self

    def __exit__(self, *_error):
        self.close()

    def cut(self, only=b""):
        """Silence, as from a pulled cable. What was sent meanwhile arrives after `heal`.

        With `only`, a connection flows until it carries those bytes, such as a table's name.
        """
        self._cut_at = only
        self.call(self._flowing.clear)

    def refuse(self):
        """Resets every connection, and each new one, until `heal`. Bytes on their way are lost."""
        self._refusing = True
        self.call(self.reset_connections)

    def delay(self, seconds):
        """In each direction."""
        self._delay_s = seconds

    def heal(self):
        """Ends every fault, and releases every trap."""
        self._delay_s, self._refusing = 0, False
        self.call(self._heal)

    def hold(self, trigger, after=b""):
        """Keeps the next request that matches `trigger` from the server until it is released."""
        return self._set(Trap(self, trigger, after, drop_reply=False))

    def hold_commit(self, after=EDGE_WRITE, *, has_read=True):
        """One that has read keeps its locks until MySQL ends it, after 3 s. Another has not begun."""
        return self.hold(rb"\A(?%s.{4}%s).*%s" % (b"!" if has_read else b"=", _WITHOUT_READ, COMMIT), after)

    def drop_commit_reply(self, after=EDGE_WRITE):
        """The server commits, and the client's connection is reset instead of being told."""
        return self._set(Trap(self, COMMIT, after, drop_reply=True))

    def source_ports(self):
        """The ports from which the server sees the open connections come."""
        return set(self._source_ports.copy().values())

    def call(self, function):
        """Runs it on the proxy's thread."""

        async def run():
            function()

        asyncio.run_coroutine_threadsafe(run(), self._loop).result(30)

    def close(self):
        if not self._loop.is_closed():
            asyncio.run_coroutine_threadsafe(self._shut(), self._loop).result(30)
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()

    async def _shut(self):
        self._server.close()
        self._refusing = True
        while others := asyncio.all_tasks() - {asyncio.current_task()}:
            self.reset_connections()
            await asyncio.wait(others, timeout=0.05)

    def _set(self, trap):
        self.call(lambda: self._traps.append(trap))
        return trap

    def _heal(self):
        self._flowing.set()
        while self._traps:
            self._traps.pop().released.set()

    def reset_connections(self):
        self.broken += len(self._links)
        for link in self._links:
            link.cancel()

    async def _serve(self, from_client, to_client):
        writers = [to_client]
        self._links.add(asyncio.current_task())
        try:
            if self._refusing or not self.target_port:
                self.broken += 1
                return
            from_server, to_server = await asyncio.open_connection("127.0.0.1", self.target_port)
            writers.append(to_server)
            port = self._source_ports[asyncio.current_task()] = to_server.get_extra_info("sockname")[1]
            link = _Link(self._traps, asyncio.current_task(), to_client, port)
            async with asyncio.TaskGroup() as pumps:
                pumps.create_task(self._pump(from_client, to_server, link.request))
                pumps.create_task(self._pump(from_server, to_client, link.reply))
        except (OSError, asyncio.CancelledError):
            pass
        finally:
            self._links.discard(asyncio.current_task())
            self._source_ports.pop(asyncio.current_task(), None)
            for writer in writers:
                writer.transport.abort()

    async def _pump(self, reader, writer, inspect):
        # Reading goes on during a delay, so that delays do not add up.
        chunks = asyncio.Queue(256)

        async def read():
            with suppress(OSError):
                while chunk := await reader.read(1 << 16):
                    self.delayed += self._delay_s > 0
                    await chunks.put((monotonic() + self._delay_s, chunk))
            await chunks.put((0, b""))

        async with asyncio.TaskGroup() as reading:
            reading.create_task(read())
            while True:
                due, chunk = await chunks.get()
                if due > monotonic():
                    await asyncio.sleep(due - monotonic())
                if not self._flowing.is_set() and self._cut_at in chunk:
                    self.stalled += 1
                    self.waiting += 1
                    try:
                        await self._flowing.wait()
                    finally:
                        self.waiting -= 1
                await inspect(chunk)
                if not chunk:
                    break
                if any(trap.sprung and trap.reply is None for trap in self._traps):
                    # A node kills a session that it has given up on, but a held request may get there first.
                    chunk = chunk.replace(b"\x03KILL ", b"\x03DO   ")
                if not writer.is_closing():
                    with suppress(OSError):
                        writer.write(chunk)
                        await writer.drain()
        with suppress(OSError):
            writer.write_eof()  # Not a close: the other direction may still hold a COMMIT or its answer.


class _Link:
    """What one connection has done towards springing a trap."""

    def __init__(self, traps, task, to_client, source_port):
        self._to_client = to_client
        self._source_port = source_port
        self._traps = traps
        self._task = task
        self._armed = set()
        self._awaiting_reply = None
        self._server_gone = False

    async def request(self, chunk):
        for trap in self._traps:
            if trap.sprung:
                continue
            if trap.after.search(chunk):
                self._armed.add(trap)
            if trap in self._armed and trap.trigger.search(chunk):
                trap.to_client, self._awaiting_reply = self._to_client, trap
                self._awaits_commit, self._answer = bool(re.search(COMMIT, chunk)), b""
                trap.source_port, trap.sprung = self._source_port, True
                if self._server_gone:
                    trap.reply = b""
                if not trap.drop_reply:
                    await trap.released.wait()
                break
        if re.search(COMMIT, chunk) or b"\x03ROLLBACK" in chunk:
            self._armed.clear()

    async def reply(self, chunk):
        self._server_gone = not chunk
        if (trap := self._awaiting_reply) is None:
            return
        self._answer += chunk
        answer = _last_answer(self._answer) if chunk and self._awaits_commit else chunk[4:]
        if answer is not None:
            trap.reply, self._awaiting_reply = answer, None
            if trap.drop_reply:
                self._task.cancel()
                await asyncio.Future()


def _last_answer(received):
    """Of a query whose statements select nothing. None until it has come."""
    while len(received) > 4 and len(received) >= (end := 4 + int.from_bytes(received[:3], "little")):
        packet, received, at = received[4:end], received[end:], 1
        if packet[0] == _ERROR:
            return packet
        for _ in ("rows affected", "insert id"):
            at += {0xFC: 3, 0xFD: 4, 0xFE: 9}.get(packet[at], 1)
        if not packet[at] & _MORE_RESULTS:
            return packet
    return None
