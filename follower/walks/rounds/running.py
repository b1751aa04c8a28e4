"""Runs one round, a little at a time. It awaits nothing itself, and says what to wait for.

1. The sources that other shards have go to them, in one call for each shard.
2. Once those have answered, each step is run here. This node reads its own sources, and those for which no
   node could be asked.
3. The misses that it finds on its way are fetched together, and the scans that waited for them then go on.
"""

from collections.abc import Coroutine
from time import monotonic
from typing import Any

from follower.walks.rounds.constants import FINISHED, OBJECT, UNFINISHED, WORK_OF_LIST
from follower.walks.rounds.reader import WalkMiss, WalkReader
from follower.walks.rounds.scans import Scan
from follower.walks.rounds.steps import Step, StepPart
from tao.concurrency.background import TURN_S, Pacer
from tao.concurrency.promises import Promise
from tao.model.errors import Unavailable
from tao.native import memory
from tao.routing.links.other_shards import OtherShard

_UNTIMED_WORK = 8192 if memory.compiled() else 256  # What may pass between two looks at the clock.
_MAX_SPARE = 16
_NO_MISSES: list[WalkMiss] = []


class Round:
    def __init__(self, reader: WalkReader) -> None:
        self._reader = reader
        self._parts: list[StepPart] = []
        self._by_shard: dict[OtherShard, StepPart] = {}
        self._spare_parts: list[StepPart] = []
        self._spare_scans: list[Scan] = []
        self._ready: list[Scan] = []  # The last is the one that is running.
        self._awaited, self._collected = _NO_MISSES, 0

    def begin_turn(self, deadline: float) -> None:
        self._deadline, self._turn_ends = deadline, 0.0
        self._look_at = self._reader.work + _UNTIMED_WORK

    def begin(self, steps: list[Step]) -> None:
        reader = self._reader
        self.steps = steps
        self._cut = 0 if reader.reads.may_pass_on(reader.read) else len(steps)
        self._run = self._source = self._answered = self.calls = 0
        self._is_step_open = False

    def advance(self) -> Promise | Coroutine[Any, Any, None] | None:
        """Does what it can now, and returns what to wait for. None once every step has what it found."""
        reader = self._reader
        while True:
            if reader.work >= self._look_at and self._is_turn_over():
                return self.rest()
            if self._cut < len(self.steps):
                self._cut_some(self.steps[self._cut])
            elif self._answered < self.calls:
                part = self._parts[self._answered]
                assert part.call is not None
                if not part.call.ended.done():
                    return part.call.ended
                self._answered += 1
                reader.take_part(part)
            elif self._collected < len(self._awaited):
                self._collected += 1
                self._collect(self._awaited[self._collected - 1])
            elif self._ready and not reader.is_full:
                self._run_scan(self._ready.pop())
            elif self._run < len(self.steps) and not reader.is_full:
                self._run_some(self.steps[self._run])
            elif reader.misses:
                self._awaited, self._collected = reader.take_misses(), 0
                return reader.reads.wait(self._awaited, reader.read, self._deadline)
            else:
                self._end()
                return None

    def rest(self) -> Coroutine[Any, Any, None]:
        if monotonic() > self._deadline:
            raise Unavailable("the walk took longer than request_timeout_s: limit its hops")
        return Pacer().rest()

    def _is_turn_over(self) -> bool:
        now = monotonic()
        self._look_at = self._reader.work + _UNTIMED_WORK
        self._turn_ends = self._turn_ends or now + TURN_S
        if now <= self._turn_ends:
            return False
        self._reader.reads.spend_turn()
        return True

    def _cut_some(self, step: Step) -> None:
        reader, query = self._reader, self._reader.query
        reads, read = reader.reads, reader.read
        memory.reserve(step.owners, 8 * step.sources.length)
        while self._source < step.sources.length and reader.work < self._look_at:
            reader.aim(query, step, self._source)
            shard, place = reads.shard_for(read, query), -1
            if shard is not None:
                part = self._part_for(shard)
                reads.set_floors(read, query)
                part.add_source(step, self._source, query.floor, query.seen)
                reads.passed_on += 1
                place, step.parts = part.place, self._parts
            memory.set_word(step.owners, self._source, place)
            self._source += 1
            reader.work += WORK_OF_LIST
        if self._source == step.sources.length:
            self._cut, self._source = self._cut + 1, 0
            for part in self._parts:
                part.end_step(step)
                if self._cut == len(self.steps):
                    self.calls += 1
                    part.send(read, self._deadline)

    def _part_for(self, shard: OtherShard) -> StepPart:
        part = self._by_shard.get(shard)
        if part is None:
            part = self._by_shard[shard] = self._spare_parts.pop() if self._spare_parts else StepPart()
            part.begin(shard, len(self._parts))
            self._parts.append(part)
        return part

    def _run_some(self, step: Step) -> None:
        """Runs the step's next group or, if it follows no edges, some of its sources."""
        reader, count = self._reader, step.sources.length
        if not self._is_step_open:
            self._is_step_open = True
            for part in self._parts:
                part.open_step(step)
        if self._source == count:
            self._run, self._source, self._is_step_open = self._run + 1, 0, False
        elif step.kind >= OBJECT:
            while self._source < count and reader.work < self._look_at and not reader.is_full:
                reader.look(step, self._source)
                self._source += 1
        else:
            start, group = self._source, step.group_of(self._source)
            self._source = count if step.group_count == 1 else start + 1
            while self._source < count and step.group_of(self._source) == group:
                self._source += 1
            scan = self._spare_scans.pop() if self._spare_scans else Scan(reader)
            scan.begin(step, start, self._source)
            self._run_scan(scan)

    def _run_scan(self, scan: Scan) -> None:
        state = scan.run(self._look_at)
        if state == UNFINISHED:
            self._ready.append(scan)
        elif state == FINISHED and len(self._spare_scans) < _MAX_SPARE:
            self._spare_scans.append(scan)

    def _collect(self, miss: WalkMiss) -> None:
        entry = self._reader.outcome(miss)
        if entry is None:
            return
        if isinstance(miss.scan, Scan):
            scan, miss.scan = miss.scan, None
            scan.take(miss, entry)
            if scan.is_parked:
                scan.is_parked = False
                self._ready.append(scan)
        else:
            self._reader.take_look(miss.step, miss.source, miss.question.query, entry)

    def _end(self) -> None:
        self._awaited, self._collected = _NO_MISSES, 0
        if self._parts:
            for part in self._parts:
                part.end()
                self._spare_parts.append(part)
            self._parts = []
            self._by_shard.clear()
