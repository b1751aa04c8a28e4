"""One connection: moves bytes between its socket, the cache and its pipeline, a turn at a time.

- All replies of one turn leave in one write.
- A call that has started runs to its end, whatever happens to its connection. Only a walk stops early.
- Nothing starts while replies are not being read, and little is read while nothing can start.
"""

import asyncio
import logging
import socket
from contextlib import suppress
from time import monotonic

from follower.server.admission import Admission
from follower.server.jobs import RunningJob
from follower.server.pipeline import Job
from follower.server.sockets.buffered import Socket
from follower.server.sockets.connection_limits import Stall
from follower.server.sockets.readiness import READABLE, WRITABLE
from follower.server.state import ServerState
from tao.model.limits import KIB
from tao.wire.codec.protocols import Malformed
from tao.wire.splitter import Splitter

log = logging.getLogger(__name__)

MAX_READ_AHEAD = 256 * KIB
LINGER_S = 2.0

_READ_AHEAD = MAX_READ_AHEAD
_TURN_S = 0.001
_FLUSH_BYTES = 64 * KIB
# In the units of `Hits.work`: what may pass between two looks at the clock.
_UNTIMED_WORK = 32 * KIB
_HEADER_BYTES = 512


class Connection:
    def __init__(self, server: ServerState, connected: socket.socket, address: str) -> None:
        self._server = server
        self._hits, self._out, self._incoming = server.hits, server.outgoing, server.incoming
        self._loop = asyncio.get_running_loop()
        self.socket = Socket(connected, server.poller, self.on_events)
        self.splitter = Splitter(0, server.limits.max_nesting, 0)
        self._admission = Admission(server, self, address)
        self._pipeline = self._admission.pipeline
        self._is_taking = False  # A large call is half decoded.
        self._is_starting = False
        self._turn, self._on_job_end = self._resume, self._end_job  # Binding a method takes time.
        self._is_busy = False  # The pipeline has calls or replies, or a call is being taken.
        self._held_bytes = self._running_bytes = 0  # As last reported to the server.
        self._read_again_at = 0.0  # When the other end last took up reading its replies.
        # The stream's bytes up to `_backdated_bytes` may have been waiting since `_backdated_to`.
        self._backdated_bytes, self._backdated_to = 0, 0.0
        self.at_eof = self._scheduled = self._discarding = self._stopping = self._lingering = False
        self.review_access()
        server.open[self] = None
        self.socket.set_reading(True)
        if server.stopping:
            self.stop()

    def review_access(self) -> None:
        admission = self._admission
        admission.review()
        self.splitter.max_message, self.splitter.reader.max_values = (
            admission.max_message,
            admission.max_values,
        )
        self._in_order = admission.in_order
        # A plugin that hooks reads must see hits too. Deciding that here costs a hit nothing.
        may_hit = admission.is_admitted and (admission.is_peer or not self._server.hooks.sees_reads)
        self._grant_for_hits = admission.grant if may_hit else None

    def stop(self) -> None:
        """Closes once the calls that have come are answered."""
        self._stopping = True
        self._resume_soon()

    def backdate(self, since: float) -> None:
        """Treats the bytes that are waiting as having arrived at `since`."""
        if not self.socket.is_closed and (waiting := self.splitter.buffered() + self.socket.unread()):
            self._backdated_to = self._backdated_to if self._backdated_bytes else since
            self._backdated_bytes = self.splitter.passed + waiting

    def abort(self) -> None:
        if not self.socket.is_closed:
            self.socket.close()
            self.splitter.discard()  # This object may linger until the next collection.
            self._is_taking = False
            self._admission.drop()
            self._server.open.pop(self, None)
            self._server.limiter.leave(self)
            self._pipeline.abandon()
            self._count_running_bytes()
            self._server.ended.notify()
            self._turn = self._on_job_end = _do_nothing  # type: ignore[assignment]  # They form a cycle.

    def has_caller_gone(self) -> bool:
        """A caller that has closed only its sending side cannot be told from one that has left."""
        return self.at_eof or self.socket.is_closed

    def stall(self) -> Stall | None:
        if self._admission.grant is None:
            return Stall("no_token")
        if self.socket.unsent:
            return Stall("unread", (self.socket.unsent, self.splitter.passed))
        if self.splitter.buffered() and not self._is_busy:
            return Stall("half_sent", self.splitter.passed)
        return None

    def on_events(self, events: int) -> None:
        """Handles the socket's events, if there are any, and takes one turn."""
        try:
            if events & ~READABLE and self.socket.unsent:
                was_blocked = self.socket.unsent >= _FLUSH_BYTES
                self.socket.flush()
                if was_blocked:
                    self._read_again_at = monotonic()
            if events & ~WRITABLE and self.socket.is_reading:
                self._receive()
            if not self._scheduled:
                self._take_turn()
            else:
                self._settle(False)
        except Exception as error:
            if not isinstance(error, OSError):
                log.exception("the connection from %s failed unexpectedly", self._admission.address)
            self._out.at = 0
            self.abort()

    def _receive(self) -> None:
        size = self.socket.receive(self._incoming)
        if size == 0:
            self.at_eof = True
        elif size > 0 and not self._discarding:
            self.splitter.feed_from(self._incoming, size)

    def _resume_soon(self) -> None:
        if not self._scheduled:
            self._scheduled = True
            self._server.call_soon(self._turn)

    def _resume(self) -> None:
        self._scheduled = False
        if not self.socket.is_closed:
            self.on_events(0)

    def _take_turn(self) -> None:
        if self._is_busy:
            self._write_replies()
        try:
            drained = self._discarding or self._take_calls()
        except Malformed as error:
            self._give_up(error)
            drained = True
        if self._backdated_bytes and not (self.splitter.buffered() or self.socket.unread()):
            self._backdated_bytes = 0  # With TLS, more bytes were counted than the stream has.
        was_blocked = self.socket.unsent >= _FLUSH_BYTES
        if self._is_busy:
            self._write_replies()
            self._start_jobs()
            was_blocked = was_blocked or self.socket.unsent >= _FLUSH_BYTES
        self._flush()
        # What held calls back may have cleared since, and then no event would come for them.
        if not self.socket.unsent and (was_blocked or not (drained or self._is_busy)):
            self._resume_soon()
        self._settle(drained)

    def _take_calls(self) -> bool:
        """Takes calls until it must wait, or its turn is over. True if no whole call is left."""
        splitter, work, turn_ends = self.splitter, 0, 0.0
        self._hits.begin_turn()
        while self.socket.unsent < _FLUSH_BYTES:
            if self._is_taking:
                self._is_taking = not self._admission.go_on()
                work += _UNTIMED_WORK
            elif self._is_busy and not self._pipeline.has_room(self._in_order, splitter.max_message):
                return not splitter.buffered()
            elif splitter.find():
                work += self._take_call()
            else:
                return True
            if self._out.at >= _FLUSH_BYTES:
                self._flush()
            if work >= _UNTIMED_WORK and (self._is_taking or splitter.buffered()):
                work, now = 0, monotonic()
                turn_ends = turn_ends or now + _TURN_S
                if now > turn_ends or self._is_taking:
                    self._resume_soon()
                    break
        return False

    def _take_call(self) -> int:
        """Returns the work that it took."""
        splitter, out, counted = self.splitter, self._out, 0
        in_line = self._is_busy and self._in_order
        if self._pipeline.without_keys is not None:
            self._admission.find_keys()
        if self._grant_for_hits is not None and not (in_line and self._pipeline.barrier is not None):
            start = out.at
            if self._hits.answer(
                splitter,
                out,
                self._grant_for_hits,
                self._admission.caller,
                self._pipeline.latest if in_line else None,
            ):
                splitter.consume()
                if in_line and self._pipeline.holds_back():
                    self._pipeline.add_reply(out.buffer[start : out.at], True)
                    out.at = start
                return self._hits.work
            counted = self._hits.counted
        self._is_busy, now = True, monotonic()
        self._server.pauses.look(now)
        if splitter.passed >= self._backdated_bytes:
            self._backdated_bytes = 0
        self._is_taking = True  # This stays true if `take` raises.
        waiting_since = self._backdated_to if self._backdated_bytes else now
        self._is_taking = not self._admission.take(splitter, now, waiting_since, counted)
        return _UNTIMED_WORK

    def _write_replies(self) -> None:
        for reply in self._pipeline.replies():
            if len(reply) >= _FLUSH_BYTES:
                self._flush()
                self.socket.send_whole(reply)
            else:
                self._out.copy(reply, 0, len(reply))
        self._is_busy = self._is_taking or self._pipeline.calls > 0

    def _start_jobs(self) -> None:
        self._is_starting, turn_ends = True, 0.0
        while self.socket.unsent < _FLUSH_BYTES:
            job = self._pipeline.next_job()
            if job is None:
                break
            RunningJob(job, self._on_job_end).start(self._read_again_at)
            if not self._pipeline.has_ready():
                break
            now = monotonic()
            turn_ends = turn_ends or now + _TURN_S
            if now > turn_ends:  # A read takes its first step at once.
                self._resume_soon()
                break
        self._is_starting = False

    def _end_job(self, job: Job, replies: list[bytearray]) -> None:
        self._pipeline.finish(job, replies)
        if self.socket.is_closed:
            self._count_running_bytes()
        elif self._is_starting or self._out.at:  # A turn is under way, perhaps another connection's.
            self._resume_soon()
        elif self._server.running_bytes > job.size and not self._admission.is_peer:
            self._resume_soon()  # Calls that finish together are answered together.
        elif not self._scheduled:
            self.on_events(0)

    def _flush(self) -> None:
        out = self._out
        if out.at > 4 * _FLUSH_BYTES:
            self.socket.send_whole(out.take())
        elif out.at:
            size, out.at = out.at, 0
            self.socket.send(out.buffer, size)

    def _settle(self, drained: bool) -> None:
        """Accounts for the bytes that it holds, and decides whether to read more, or to close."""
        if self._is_busy or self._running_bytes:
            self._count_running_bytes()
        held = (
            self.splitter.buffered()
            + self.socket.unsent
            + (self._pipeline.waiting_bytes() if self._is_busy else 0)
        )
        if held != self._held_bytes and not self._admission.is_peer:
            self._held_bytes = held
            self._server.limiter.hold(self, held)  # It may drop this very connection.
        self.socket.set_reading(not self.at_eof and (drained or self.splitter.buffered() <= _READ_AHEAD))
        is_ending = self.at_eof or self._discarding or self._stopping
        if is_ending and drained and not (self._is_busy or self.socket.unsent or self.socket.is_closed):
            self._close()

    def _count_running_bytes(self) -> None:
        size = 0 if self._admission.is_peer else self._pipeline.running_bytes
        self._server.running_bytes += size - self._running_bytes
        self._running_bytes = size

    def _give_up(self, error: Malformed) -> None:
        """Stops taking calls after malformed bytes, and replies with the reason if a header can be read."""
        splitter = self.splitter
        self._server.refusals.note(self._admission.address, str(error))
        start = (
            splitter.peek(_HEADER_BYTES)
            if not self._is_taking
            else bytes(self._admission.message[:_HEADER_BYTES])
        )
        self._admission.drop()
        self._discarding, self._is_busy, self._is_taking = True, True, False
        if splitter.framing >= 0:
            with suppress(Malformed):
                self._admission.send_last_error(
                    start, splitter.compact, splitter.framing, splitter.frame_id, error
                )
        splitter.discard()

    def _close(self) -> None:
        may_be_reading = monotonic() - self._read_again_at < LINGER_S
        if self.at_eof or not (self._discarding or self.splitter.buffered() or may_be_reading):
            self.abort()
        elif not self._lingering:
            # Closing while the other end is still sending, or is behind with TLS, could make it lose the last
            # reply.
            self._discarding = self._lingering = True
            self.socket.end_sending()
            self._loop.call_later(LINGER_S, self.abort)


def _do_nothing() -> None:
    pass
