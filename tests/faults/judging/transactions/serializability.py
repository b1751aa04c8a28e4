"""Judges a history of transactions in the manner of Elle (Kingsbury and Alvaro, VLDB 2020). It does no I/O.

Every call writes a tag of its own, so a read names the call that it saw. A call has *committed* if it was
acknowledged, or if its outcome is unknown and anyone saw any of its writes. A cell's writes are in the order
of their versions. If nobody learned a write's version, it has a *floor*: a version that came before it.

The committed calls and the strong atomic reads must have one serial order that agrees with real time, so
their dependencies may have no cycle. A cached atomic read may be stale, but sees each transaction whole.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from itertools import accumulate, pairwise

from tests.faults.judging.history import Kind
from tests.faults.judging.rules import Rule, Violation
from tests.faults.judging.transactions.cycles import Dependencies, Sort


def check(ops):
    ops = [op for op in ops if op.kind in (Kind.TRANSACT, Kind.VIEW, Kind.GLANCE)]
    versions = _Versions(ops)
    views = [op for op in ops if op.kind is Kind.VIEW and op.ok]
    strong = [op for op in views if op.strong]
    return [
        *versions.violations,
        *(each for op in views for each in _check_whole(op, versions)),
        *(each for op in strong for each in _check_names(op)),
        *_dependencies(versions, strong).violations(),
    ]


class _Versions:
    def __init__(self, ops):
        self.violations = []
        self.writers = {op.value: op for op in ops if op.written is not None}
        self.committed = {op: None for op in self.writers.values() if op.ok}
        self.by_cell = defaultdict(dict)  # Each known version's writer.
        self._known = {}  # By writer and cell.
        for op in self.committed:
            for cell, version in op.written.items():
                if version is not None:
                    self._note(op, cell, version)
        for op in ops:
            for seen in op.seen:
                if seen.tag is not None:
                    self._note_seen(op, seen)
        self.in_order = {cell: sorted(writers) for cell, writers in self.by_cell.items()}
        self.floors = self._find_floors()

    def has_missed(self, seen, writer):
        """Whether what was seen is certainly older than this call's write of the same cell."""
        if (version := self._known.get((writer, seen.cell))) is not None:
            return seen.version < version
        return seen.version <= self.floors[writer, seen.cell]

    def writer_after(self, cell, version):
        order = self.in_order.get(cell, ())
        index = bisect_right(order, version)
        return self.by_cell[cell][order[index]] if index < len(order) else None

    def _note_seen(self, reader, seen):
        writer = self.writers.get(seen.tag)
        if writer and writer.may_apply and seen.cell in writer.written and writer.began < reader.ended:
            self.committed[writer] = None
            self._note(writer, seen.cell, seen.version)
        else:
            self.violations.append(Violation(Rule.NO_INVENTION, f"{reader.client} saw {seen} of {writer}"))

    def _note(self, writer, cell, version):
        if (first := self._known.setdefault((writer, cell), version)) != version:
            detail = f"{cell} has versions {first} and {version} from {writer}"
            self.violations.append(Violation(Rule.NO_INVENTION, detail))
        elif (other := self.by_cell[cell].setdefault(version, writer)) is not writer:
            detail = f"{cell} has version {version} from {other} and from {writer}"
            self.violations.append(Violation(Rule.NO_REUSE, detail))

    def _find_floors(self):
        """A write follows what its call read of the cell, and whatever was acknowledged before it began."""
        acknowledged = {}
        for cell, writers in self.by_cell.items():
            ends = sorted((op.ended, version) for version, op in writers.items() if op.ok)
            acknowledged[cell] = ends, [0, *accumulate((version for _, version in ends), max)]
        floors = {}
        for op in self.committed:
            for cell in op.written:
                if (op, cell) not in self._known:
                    ends, highest = acknowledged.get(cell, ([], [0]))
                    read = [seen.version for seen in op.seen if seen.cell == cell]
                    floors[op, cell] = max([highest[bisect_left(ends, (op.began,))], *read])
        return floors


def _check_whole(view, versions):
    by_cell = defaultdict(list)
    for seen in view.seen:
        by_cell[seen.cell].append(seen)
    for tag in dict.fromkeys(seen.tag for seen in view.seen):
        writer = versions.writers.get(tag)
        for cell in writer.written if writer in versions.committed else ():
            for seen in by_cell.get(cell, ()):
                if versions.has_missed(seen, writer):
                    when = f"{view.client} at {view.began:.3f} to {view.ended:.3f}"
                    yield Violation(Rule.WHOLE_READ, f"{when} saw {seen}, but also a write of {writer}")


def _check_names(view):
    owners = {}
    for seen in view.seen:
        if seen.name is not None and owners.setdefault(seen.name, seen).cell != seen.cell:
            yield Violation(Rule.UNIQUE, f"{view.client} saw {owners[seen.name]} and {seen}")


def _dependencies(versions, strong_views):
    calls = [*versions.committed, *strong_views]
    dependencies = Dependencies(calls)
    for cell, order in versions.in_order.items():
        for earlier, later in pairwise(versions.by_cell[cell][version] for version in order):
            dependencies.add(earlier, later, Sort.WRITE_WRITE, cell)
    unplaced = defaultdict(list)  # By cell and floor.
    for (op, cell), floor in versions.floors.items():
        unplaced[cell, floor].append(op)
        if floor in versions.by_cell[cell]:
            dependencies.add(versions.by_cell[cell][floor], op, Sort.WRITE_WRITE, cell)
    for op in calls:
        for seen in op.seen:
            if (writer := versions.writers.get(seen.tag)) in versions.committed:
                dependencies.add(writer, op, Sort.WRITE_READ, seen.cell)
            sort = Sort.LIST_WRITE if seen.in_list and seen.tag is None else Sort.READ_WRITE
            following = versions.writer_after(seen.cell, seen.version)
            for later in filter(None, [following, *unplaced.get((seen.cell, seen.version), ())]):
                dependencies.add(op, later, sort, seen.cell)
    return dependencies
