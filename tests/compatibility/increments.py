"""Increments from this build's client, which go on while nodes stop and start under them.

No node is drained first, so some calls are cut off. An old node cannot say what became of those, and a client
that sent one again would count it twice. Each call adds to a field of its own, which shows its fate.
"""

import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

import tao

_OBJECT_TYPE = 4
_IDS = range(500, 564)  # Consecutive ids are spread over the shards.
_PAUSE_S = 0.01  # This leaves some of the CPU to the nodes that are starting.


class Increments:
    def __init__(self, nodes):
        self._addresses = addresses = [node.address for node in nodes]
        self._numbers = itertools.count()
        self._acknowledged, self._unknown = set(), set()
        self._stopping = threading.Event()
        with tao.Client(addresses, timeout_s=40) as client:
            for id_ in _IDS:
                client.put_object(id_, _OBJECT_TYPE, {})
        self._pool = ThreadPoolExecutor(1 + len(addresses))
        # One client finds each id's leader. The others each start on one node, which forwards their calls.
        self._workers = [self._pool.submit(self._work, addresses, discover=True)] + [
            self._pool.submit(self._work, addresses[first:] + addresses[:first], discover=False)
            for first in range(len(addresses))
        ]

    def check(self):
        """Stops, and requires that each acknowledged call counted once, and that no call counted twice."""
        self.close()
        assert all(worker.result() for worker in self._workers), "a client had no call acknowledged"
        with tao.Client(self._addresses, timeout_s=40) as client:
            objects = client.get_objects(list(_IDS), strong=True)
        counts = {field: count for each in objects for field, count in each.fields.items()}
        assert {field: count for field, count in counts.items() if count != 1} == {}
        assert counts.keys() - self._unknown == self._acknowledged

    def close(self):
        self._stopping.set()
        self._pool.shutdown()

    def _work(self, addresses, *, discover):
        """Returns how many of its calls were acknowledged."""
        acknowledged = 0
        with tao.Client(addresses, discover=discover, timeout_s=40) as client:
            while not self._stopping.wait(_PAUSE_S):
                number = next(self._numbers)
                field = str(number)
                try:
                    assert client.increment(_IDS[number % len(_IDS)], field) == 1, "a call counted twice"
                except tao.OutcomeUnknown:
                    self._unknown.add(field)
                else:
                    self._acknowledged.add(field)
                    acknowledged += 1
        return acknowledged
