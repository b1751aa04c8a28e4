"""Connections as TCP gives them: in order and complete, unless they stall or are reset."""

from collections import Counter, deque
from functools import partial

from tests.simulation.world.scheduler import Promise

CLOSED = "closed"
_SYN, _ACCEPTED = "syn", "accepted"
_SPIKE_CHANCE, _SPIKE_S = 0.01, 0.03


class Network:
    def __init__(self, scheduler):
        self.scheduler = scheduler
        self.listeners = {}  # By host, since each has one port.
        self.ends = {}  # Those that are open, in a set that keeps its order.
        self.delay_s = 0.0005
        self.slowness = Counter()  # Extra seconds, by host.
        self.taps = []  # Each is shown every message, before it is sent.
        self._cuts = Counter()  # By (from, to). None is any host.
        self._stalled = {}

    def connect(self, host):
        """The running process's end of a new connection. Its `opened` tells whether it was accepted."""
        near, far = End(self, self.scheduler.process.host), End(self, host)
        near.peer, far.peer = far, near
        near.attach(self.scheduler.process)
        near.send(_SYN)
        return near

    def cut(self, source, target):
        self._cuts[source, target] += 1

    def mend(self, source, target):
        self._cuts[source, target] -= 1
        self._cuts = +self._cuts
        stalled, self._stalled = self._stalled, {}
        for end in stalled:  # Each retransmits in its own time.
            self.scheduler.at(self.scheduler.now + self.scheduler.random.random() * 0.2, None, end.pump)

    def holds_back(self, end):
        cuts, source = self._cuts, end.peer.host
        if cuts and ((source, end.host) in cuts or (source, None) in cuts or (None, end.host) in cuts):
            self._stalled[end] = None
            return True
        return False

    def delay(self, source, target):
        random = self.scheduler.random
        most_s = _SPIKE_S if random.random() < _SPIKE_CHANCE else self.delay_s
        return (0.1 + random.random()) * (most_s + self.slowness[source] + self.slowness[target])


class End:
    """One end of a connection. Its owner calls `receive`, or sets `on_message`. The last is CLOSED."""

    def __init__(self, network, host):
        self.host = host
        self.peer = self.process = self.on_message = None
        self.opened = Promise(network.scheduler)
        self.received = deque()
        self.is_closed = False
        self.has_socket = False  # Then bytes reach a real socket even while their process is paused.
        self.sent_at = None  # When its owner last sent something.
        self._network, self._scheduler = network, network.scheduler
        self._in_flight = deque()
        self._last_due = 0.0
        self._arrival = None

    def attach(self, process):
        self.process = process
        process.on_exit[self.close] = self._network.ends[self] = None

    def send(self, message):
        self.sent_at = self._scheduler.now
        for tap in list(self._network.taps):
            tap(self, message)
        if not self.is_closed:
            self.peer.expect(message)

    def close(self):
        if not self.is_closed:
            self.is_closed = True
            self.peer.expect(CLOSED)
            if self.process is not None:
                del self.process.on_exit[self.close], self._network.ends[self]

    def reset(self):
        """This end hears at once that the connection is gone, and loses what was on its way."""
        self._in_flight.clear()
        self._last_due = 0.0
        self.expect(CLOSED)

    def delay_arrivals(self, seconds):
        self._last_due = max(self._last_due, self._scheduler.now + seconds)

    def expect(self, message):
        due = self._scheduler.now + self._network.delay(self.peer.host, self.host)
        self._last_due = due = max(due, self._last_due)
        self._in_flight.append((due, message))
        self._scheduler.at(due, None, self.pump)

    def pump(self):
        scheduler, in_flight = self._scheduler, self._in_flight
        while in_flight and in_flight[0][0] <= scheduler.now and not self._network.holds_back(self):
            message = in_flight.popleft()[1]
            scheduler.trace.update(f"{scheduler.now} {self.host}".encode())
            if isinstance(message, bytes):
                scheduler.trace.update(message)
            if self.is_closed:
                continue
            if message is _SYN:
                self._accept()
            elif self.has_socket and isinstance(message, bytes):
                self._arrive(message)
            elif self.process is not None:
                scheduler.deliver(self.process, partial(self._arrive, message))

    def arrival(self):
        """A promise that is set once there is something in `received`."""
        self._arrival = Promise(self._scheduler)
        if self.received:
            self._arrival.set()
        return self._arrival

    def receive(self, timeout_s):
        """Blocks. None if nothing came in time."""
        self.arrival().wait(timeout_s)
        return self.take()

    def take(self):
        if not self.received:
            return None
        return CLOSED if self.received[0] is CLOSED else self.received.popleft()

    def _accept(self):
        """As a kernel does, even for a process that is paused."""
        if (listener := self._network.listeners.get(self.host)) is None:
            self.close()
            return
        self.attach(listener.process)
        self.send(_ACCEPTED)
        listener.on_connection(self)

    def _arrive(self, message):
        if self.is_closed or (self.received and self.received[-1] is CLOSED):
            return
        if message is _ACCEPTED:
            self.opened.set(True)
            return
        self.opened.set(False)
        if message is CLOSED or self.on_message is None:
            self.received.append(message)
        if self.on_message is not None:
            self.on_message(message)
        elif self._arrival is not None:
            self._arrival.set()
