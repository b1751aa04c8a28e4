"""Which calls must come before which, and the anomaly that each cycle among them shows."""

from bisect import bisect_left
from collections import deque
from enum import StrEnum
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

from tests.faults.judging.rules import Rule, Violation

_MOST_REPORTED = 10


class Sort(StrEnum):
    WRITE_WRITE = "was overwritten by"
    WRITE_READ = "was read by"
    READ_WRITE = "did not see"
    LIST_WRITE = "listed no edge of"
    REAL_TIME = "ended before"


class Dependencies:
    def __init__(self, calls):
        self._calls = calls
        self._after = {op: {} for op in calls}

    def add(self, earlier, later, sort, cell):
        if earlier is not later:
            self._after[earlier].setdefault(later, (sort, cell))

    def violations(self):
        """Cycles that need no real time are looked for first, since they say more."""
        found = self._take_cycles()
        self._add_real_time()
        return found + self._take_cycles()

    def _add_real_time(self):
        """Through a chain of moments, one for each answer, which takes far fewer links than every pair."""
        answered = sorted((op for op in self._calls if op.ok), key=lambda op: op.ended)
        ends = [op.ended for op in answered]
        for moment, op in enumerate(answered):
            self._after[moment] = {}
            self.add(op, moment, Sort.REAL_TIME, None)
            if moment:
                self._after[moment - 1][moment] = Sort.REAL_TIME, None
        for op in self._calls:
            if count := bisect_left(ends, op.began):
                self.add(count - 1, op, Sort.REAL_TIME, None)

    def _take_cycles(self):
        found = []
        while len(found) < _MOST_REPORTED:
            try:
                TopologicalSorter(self._after).prepare()
                break
            except CycleError as error:
                calls = [each for each in error.args[1] if not isinstance(each, int)]
            cycle = min(map(self._shortest_cycle, calls[:20]), key=len)
            steps = [
                (op, *self._after[op][later]) for op, later in pairwise(cycle) if not isinstance(op, int)
            ]
            found.append(Violation(Rule.SERIALIZABLE, f"{_name_of(steps)}: {_describe(steps)}"))
            for op, _, _ in steps:
                self._after[op] = {}
        return found

    def _shortest_cycle(self, start):
        """`start` must be on a cycle. It is both the first and the last of the result."""
        came_from, queue = {}, deque([start])
        while start not in came_from:
            node = queue.popleft()
            for later in self._after[node]:
                if later not in came_from:
                    came_from[later] = node
                    queue.append(later)
        path = [start, came_from[start]]
        while path[-1] is not start:
            path.append(came_from[path[-1]])
        return path[::-1]


def _name_of(steps):
    sorts = [sort for _, sort, _ in steps]
    misses = sorts.count(Sort.READ_WRITE) + sorts.count(Sort.LIST_WRITE)
    if Sort.REAL_TIME in sorts:
        return "stale read" if misses else "out of order in real time"
    if not misses:
        return "circular information flow" if Sort.WRITE_READ in sorts else "write cycle"
    if any(_overwrote_unseen(op, sort, cell) for op, sort, cell in steps):
        return "lost update"
    if Sort.LIST_WRITE in sorts:
        return "phantom"
    return "write skew" if misses > 1 else "fractured read"


def _overwrote_unseen(op, sort, cell):
    return sort in (Sort.READ_WRITE, Sort.LIST_WRITE) and cell in (op.written or ())


def _describe(steps):
    def describe(op, sort, cell):
        name = f"{op.value or op.client} ({op.outcome}, {op.began:.3f} to {op.ended:.3f})"
        return f"{name} {sort}" if cell is None else f"{name}, in {cell}, {sort}"

    return " ".join([*(describe(*step) for step in steps), "the first"])
