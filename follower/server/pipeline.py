"""Orders one connection's unfinished calls: which may start, and which replies may be sent. No I/O.

- A read starts once the earlier writes of its keys have ended, and a write once the earlier reads have too.
  So a read sees the writes before it and none after it, and writes to a list keep their order.
- Writes that would wait for each other go as one batch instead, which keeps their order.
- Replies leave in the order of their calls.
- None of this holds for a call that is *out of order*. It starts when there is room, and is answered
  as it ends.
"""

from collections.abc import Set
from heapq import heappop, heappush
from operator import attrgetter
from typing import Any

from tao.model.limits import MIB

MAX_CALLS = 2048
# The most weight that may run at once, which bounds the calls' replies. It also bounds the calls that wait in
# order, so that a long pipeline of large calls waits in the socket, where its time is not yet running.
MAX_WEIGHT = 8192
# No call weighs more. A heavier call would wait for all others to end, and meanwhile hold up later calls.
MAX_CALL_WEIGHT = MAX_WEIGHT // 2
# The bytes of replies that wait for an earlier one.
MAX_HELD_BYTES = MIB
# A call's time runs from when it is taken. So this limit leaves a long chain of dependent calls in the
# socket, where they lose no time.
MAX_BLOCKED_JOBS = 64
MAX_BATCH_WRITES = 1000
MAX_BATCH_BYTES = MIB

_ANY_KEY: Any = (None,)
_NO_JOBS: list["Job"] = []
_NO_REPLIES: list[bytearray] = []
_number_of = attrgetter("number")


class PendingCall:
    """One call."""

    def __init__(self, request: Any, size: int, arrival: float, in_order: bool) -> None:
        self.request = request  # For whoever runs it.
        self.size = size
        self.arrival = self.deadline = arrival
        self.in_order = in_order
        self.has_keys = True  # A call that is alone in the pipeline gets its keys only if another comes.
        self.keys: Set[bytes] | None = None  # None: it may touch any.
        self.weight = 0
        self.is_write = False
        self.batch_kind: object = None  # Only calls of one kind share a batch. None: it shares none.
        self.writes = 0  # How many it adds to a batch.
        self.reply: bytearray | None = None


class Job:
    """Calls that run as one."""

    def __init__(self, number: int, first: PendingCall, waits_for: set["Job"] | None) -> None:
        self.number = number
        self.calls = [first]
        self.waits_for = waits_for
        self.dependents: list[Job] | None = None
        self.weight = self.writes = self.size = 0


class Pipeline:
    def __init__(self) -> None:
        self.calls = 0
        self.request_bytes = self.running_bytes = 0
        self.held_bytes = 0
        # These four have only jobs that have not ended.
        self.latest: dict[bytes, Job] = {}  # The last job that writes each key.
        self.barrier: Job | None = None  # The last job that may write any key.
        # The jobs that read each key since its last writer. The key None has the jobs that may read any key.
        self._readers: dict[bytes | None, set[Job]] = {}
        self._since_barrier: set[Job] = set()
        self.running: set[Job] = set()
        self._weight = self._running_weight = self._numbered = self._blocked = 0
        self.without_keys: Job | None = None  # Give it its keys, by `note_keys`, before adding a call.
        self._first_ready: Job | None = None
        self._ready: list[tuple[int, Job]] = []  # The others.
        self._in_order: list[PendingCall | bytearray] = []
        self._out_of_order: list[bytearray] = []
        self._last_reply: bytearray | None = None

    def holds_back(self) -> bool:
        """Whether earlier replies are outstanding, so that a reply in order must go through `add_reply`."""
        return bool(self._in_order)

    def waiting_bytes(self) -> int:
        """The bytes of calls that have not started and of unsent replies. No deadline bounds these."""
        return self.request_bytes - self.running_bytes + self.held_bytes

    def has_room(self, in_order: bool, max_bytes: int) -> bool:
        if self.calls >= MAX_CALLS or self.request_bytes >= max_bytes:
            return False
        return not in_order or (
            self._weight < MAX_WEIGHT
            and self.held_bytes < MAX_HELD_BYTES
            and self._blocked < MAX_BLOCKED_JOBS
        )

    def add_reply(self, reply: bytearray, in_order: bool) -> None:
        """Queues the reply to a call that was answered on arrival."""
        self.held_bytes += len(reply)
        (self._in_order if in_order else self._out_of_order).append(reply)

    def add_last_reply(self, reply: bytearray) -> None:
        """Queues a reply that is sent after all others.

        If it came sooner, the client would take it to mean that there is room for more calls.
        """
        self._last_reply = reply

    def add(self, call: PendingCall) -> None:
        self.calls += 1
        self.request_bytes += call.size
        earlier = None
        if call.in_order:
            self._in_order.append(call)
            earlier = self._jobs_before(call) or None if self.calls > 1 else None
        job = None if earlier is None else self._batch_for(call, earlier)
        if job is None:
            job = self._new_job(call, earlier)
        else:
            job.calls.append(call)
        job.writes += call.writes
        job.size += call.size
        if call.in_order and call.has_keys:
            self.note_keys(call, job)
        elif call.in_order:
            self.without_keys = job

    def has_ready(self) -> bool:
        return self._first_ready is not None

    def next_job(self) -> Job | None:
        """Returns the oldest job that may start, and marks it as running."""
        job = self._first_ready
        if job is None:
            return None
        if self.running and (
            self._running_weight + job.weight > MAX_WEIGHT or self.held_bytes >= MAX_HELD_BYTES
        ):
            return None
        self._first_ready = heappop(self._ready)[1] if self._ready else None
        self.running.add(job)
        self._running_weight += job.weight
        self.running_bytes += job.size
        return job

    def finish(self, job: Job, replies: list[bytearray]) -> None:
        self.running.remove(job)
        self._running_weight -= job.weight
        self._weight -= job.weight
        self.calls -= len(job.calls)
        self.request_bytes -= job.size
        self.running_bytes -= job.size
        if self._since_barrier:
            self._since_barrier.discard(job)
        if self.without_keys is job:
            self.without_keys = None
        if self.barrier is job:
            self.barrier = None
        for index, call in enumerate(job.calls):
            reply = replies[index]
            call.request, call.reply = None, reply
            self.held_bytes += len(reply)
            if not call.in_order:
                self._out_of_order.append(reply)
            elif call.has_keys:
                self._forget_keys(call, job)
        for later in job.dependents or _NO_JOBS:
            assert later.waits_for is not None
            later.waits_for.remove(job)
            if not later.waits_for:
                self._blocked -= 1
                self._make_ready(later)

    def abandon(self) -> None:
        """Forgets every reply, and every call that has not started."""
        self.calls, self.request_bytes = 0, self.running_bytes
        for job in self.running:
            self.calls += len(job.calls)
            job.dependents = None
        self.held_bytes, self.barrier, self._last_reply, self._blocked = 0, None, None, 0
        self.without_keys = self._first_ready = None
        for each in (
            self.latest,
            self._readers,
            self._since_barrier,
            self._ready,
            self._in_order,
            self._out_of_order,
        ):
            each.clear()

    def replies(self) -> list[bytearray]:
        """Removes and returns the replies that may be sent now."""
        leaving, count = self._out_of_order, 0
        for first in self._in_order:
            if isinstance(first, PendingCall):
                call = first
                if call.reply is None:
                    break
                first = call.reply
            leaving.append(first)
            count += 1
        if count:
            del self._in_order[:count]
        elif not leaving and self._last_reply is None:
            return _NO_REPLIES
        self._out_of_order = []
        for reply in leaving:
            self.held_bytes -= len(reply)
        if self._last_reply is not None and not self.calls:
            leaving.append(self._last_reply)
            self._last_reply = None
        return leaving

    def _jobs_before(self, call: PendingCall) -> set[Job]:
        earlier: set[Job] = set()
        if call.keys is None:
            for job in self._since_barrier:
                first = job.calls[0]
                if call.is_write or first.is_write:
                    earlier.add(job)
        elif self._since_barrier:
            for key in call.keys:
                if key in self.latest:
                    earlier.add(self.latest[key])
                if call.is_write and key in self._readers:
                    earlier |= self._readers[key]
            if call.is_write and None in self._readers:
                earlier |= self._readers[None]
        if self.barrier is not None:
            earlier.add(self.barrier)
        return earlier

    def note_keys(self, call: PendingCall, job: Job) -> None:
        call.has_keys, self.without_keys = True, None
        if call.is_write and call.keys is None:
            self.barrier = job
            for each in (self.latest, self._readers, self._since_barrier):
                each.clear()
            return
        self._since_barrier.add(job)
        for key in _ANY_KEY if call.keys is None else call.keys:
            if call.is_write:
                self.latest[key] = job
                self._readers.pop(key, None)
            else:
                self._readers.setdefault(key, set()).add(job)

    def _forget_keys(self, call: PendingCall, job: Job) -> None:
        for key in _ANY_KEY if call.keys is None else call.keys:
            if call.is_write:
                if self.latest.get(key) is job:
                    del self.latest[key]
            elif (readers := self._readers.get(key)) is not None:
                readers.discard(job)
                if not readers:
                    del self._readers[key]

    def _batch_for(self, call: PendingCall, earlier: set[Job]) -> Job | None:
        """The queued batch that this write can join without making it wait longer, or None."""
        if call.batch_kind is None or not earlier:
            return None
        job = max(earlier, key=_number_of)
        first = job.calls[0]
        if job in self.running or first.batch_kind != call.batch_kind:
            return None
        if len(earlier) > 1 and not earlier - {job} <= (job.waits_for or set()):
            return None
        fits = job.writes + call.writes <= MAX_BATCH_WRITES and job.size + call.size <= MAX_BATCH_BYTES
        # A batch has the earliest deadline of its calls, so only calls with close deadlines share one.
        window_s = min(call.deadline - call.arrival, first.deadline - first.arrival) / 4
        return job if fits and abs(call.deadline - first.deadline) < window_s else None

    def _new_job(self, call: PendingCall, earlier: set[Job] | None) -> Job:
        self._numbered += 1
        job = Job(self._numbered, call, earlier)
        job.weight = call.weight
        self._weight += call.weight
        if earlier is None:
            self._make_ready(job)
            return job
        self._blocked += 1
        for each in earlier:
            each.dependents = each.dependents or []
            each.dependents.append(job)
        return job

    def _make_ready(self, job: Job) -> None:
        other = self._first_ready
        if other is None or job.number < other.number:
            self._first_ready = job
        else:
            other = job
        if other is not None:
            heappush(self._ready, (other.number, other))
