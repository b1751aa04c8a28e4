"""Orders one connection's unfinished calls: which may start, and which replies may be sent. No I/O.

- A call starts once the earlier calls that touch any of its keys have ended. So a read sees the writes
  before it and none after it, and writes to a list keep their order.
- Writes that would wait for each other go as one batch instead, where a batch keeps their order.
- Replies leave in the order of their calls.
- None of this holds for a call that is *out of order*. It starts when there is room, and is answered
  as it ends.
"""

from collections import deque
from collections.abc import Set
from heapq import heappop, heappush
from operator import attrgetter
from typing import Any

from tao.model.limits import MIB

MAX_CALLS = 2048
# The weight of the calls that run at once, which bounds their replies. It also bounds those that wait in
# order, so that a long pipeline of large calls waits in the socket, and not against its deadlines.
MAX_WEIGHT = 8192
# No call weighs more, or it would wait for all others to end, and hold up those behind it meanwhile.
MAX_CALL_WEIGHT = MAX_WEIGHT // 2
# The bytes of replies that wait for an earlier one.
MAX_HELD_BYTES = MIB
MAX_BATCH_WRITES = 1000
MAX_BATCH_BYTES = MIB

_NO_KEYS: Set[bytes] = frozenset()
_number_of = attrgetter("number")


class PendingCall:
    """One call."""

    def __init__(self, request: Any, size: int, arrival: float, in_order: bool) -> None:
        self.request = request  # For whoever runs it.
        self.size = size
        self.arrival = arrival
        self.in_order = in_order
        self.keys: Set[bytes] | None = None  # None: it may touch any.
        self.weight = 0
        self.writes = 0  # How many it has, if it may share a batch.
        self.unbatched_keys = _NO_KEYS  # Those on which a batch would not keep its order.
        self.reply: bytearray | None = None


class Job:
    """Calls that run as one."""

    def __init__(self, number: int, first: PendingCall, waits_for: set["Job"]) -> None:
        self.number = number
        self.calls = [first]
        self.weight, self.writes, self.size = first.weight, first.writes, first.size
        self.unbatched_keys = first.unbatched_keys
        self.waits_for = waits_for
        self.dependents: list[Job] = []


class Pipeline:
    def __init__(self, batch_window_s: float) -> None:
        """Calls in a batch share a deadline, so they must have arrived within `batch_window_s`."""
        self.calls = 0
        self.request_bytes = self.running_bytes = 0
        self.held_bytes = 0
        self.latest: dict[bytes, Job] = {}  # By key, of the jobs that are not over.
        self.barrier: Job | None = None  # The latest job that may touch any key.
        self.running: set[Job] = set()
        self._batch_window_s = batch_window_s
        self._weight = self._running_weight = self._numbered = 0
        self._since_barrier: set[Job] = set()
        self._ready: list[tuple[int, Job]] = []
        self._in_order: deque[PendingCall | bytearray] = deque()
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
        return not in_order or (self._weight < MAX_WEIGHT and self.held_bytes < MAX_HELD_BYTES)

    def add_reply(self, reply: bytearray, in_order: bool) -> None:
        """Queues the reply to a call that was answered on arrival."""
        self.held_bytes += len(reply)
        (self._in_order if in_order else self._out_of_order).append(reply)

    def add_last_reply(self, reply: bytearray) -> None:
        """Queues a reply that is sent after all others, so that the client does not take it for room for more
        calls.
        """
        self._last_reply = reply

    def add(self, call: PendingCall) -> None:
        self.calls += 1
        self.request_bytes += call.size
        earlier: set[Job] = set()
        if call.in_order:
            self._in_order.append(call)
            earlier = self._jobs_before(call)
        job = self._batch_for(call, earlier)
        if job is not None:
            job.calls.append(call)
            job.writes += call.writes
            job.size += call.size
            if call.unbatched_keys:
                job.unbatched_keys = job.unbatched_keys | call.unbatched_keys
        else:
            job = self._new_job(call, earlier)
        if call.in_order and call.keys is None:
            self.barrier, self._since_barrier = job, set()
        elif call.in_order and call.keys is not None:
            self._since_barrier.add(job)
            for key in call.keys:
                self.latest[key] = job

    def next_job(self) -> Job | None:
        """Returns the oldest job that may start, and marks it as running."""
        if not self._ready:
            return None
        job = self._ready[0][1]
        if self.running and (
            self._running_weight + job.weight > MAX_WEIGHT or self.held_bytes >= MAX_HELD_BYTES
        ):
            return None
        heappop(self._ready)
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
        self._since_barrier.discard(job)
        if self.barrier is job:
            self.barrier = None
        for index, call in enumerate(job.calls):
            reply = replies[index]
            call.request, call.reply = None, reply
            self.held_bytes += len(reply)
            if not call.in_order:
                self._out_of_order.append(reply)
            for key in call.keys or ():
                if self.latest.get(key) is job:
                    del self.latest[key]
        for later in job.dependents:
            later.waits_for.remove(job)
            if not later.waits_for:
                heappush(self._ready, (later.number, later))

    def abandon(self) -> None:
        """Forgets every reply, and every call that has not started."""
        self.calls, self.request_bytes = 0, self.running_bytes
        for job in self.running:
            self.calls += len(job.calls)
            job.dependents.clear()
        self.held_bytes, self.barrier, self._last_reply = 0, None, None
        for each in (self.latest, self._since_barrier, self._ready, self._in_order, self._out_of_order):
            each.clear()

    def replies(self) -> list[bytearray]:
        """Removes and returns the replies that may be sent now."""
        leaving, self._out_of_order = self._out_of_order, []
        while self._in_order:
            first = self._in_order[0]
            if isinstance(first, PendingCall):
                call = first
                if call.reply is None:
                    break
                first = call.reply
            self._in_order.popleft()
            leaving.append(first)
        for reply in leaving:
            self.held_bytes -= len(reply)
        if self._last_reply is not None and not self.calls:
            leaving.append(self._last_reply)
            self._last_reply = None
        return leaving

    def _jobs_before(self, call: PendingCall) -> set[Job]:
        earlier = set() if self.barrier is None else {self.barrier}
        if call.keys is None:
            return earlier | self._since_barrier
        for key in call.keys:
            if self.latest.get(key) in self._since_barrier:
                earlier.add(self.latest[key])
        return earlier

    def _batch_for(self, call: PendingCall, earlier: set[Job]) -> Job | None:
        """The job that it would wait for last, if it can join that without holding it up."""
        if not call.writes or not earlier or call.keys is None:
            return None
        job = max(earlier, key=_number_of)
        if (
            job in self.running
            or not job.writes
            or job is self.barrier
            or not earlier - {job} <= job.waits_for
        ):
            return None
        first = job.calls[0]
        shared = {key for key in call.keys if self.latest.get(key) is job}
        fits = job.writes + call.writes <= MAX_BATCH_WRITES and job.size + call.size <= MAX_BATCH_BYTES
        keeps_order = shared.isdisjoint(call.unbatched_keys) and shared.isdisjoint(job.unbatched_keys)
        return job if fits and keeps_order and call.arrival - first.arrival < self._batch_window_s else None

    def _new_job(self, call: PendingCall, earlier: set[Job]) -> Job:
        self._numbered += 1
        self._weight += call.weight
        job = Job(self._numbered, call, earlier)
        for each in earlier:
            each.dependents.append(job)
        if not earlier:
            heappush(self._ready, (job.number, job))
        return job
