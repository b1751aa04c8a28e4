"""A read call that has walks or paths, or another node's part of a round.

A call's walks run one after another, so it holds the memory of one. Any other queries are answered after
them.
"""

from collections.abc import Coroutine, Iterator
from time import monotonic
from typing import Any

from follower.questions.arguments import ReadArguments
from follower.questions.loading.walks import PathPlan, PlanLoader, WalkPlan
from follower.questions.packing import begin_answer, end_answer
from follower.reads.misses import Reads
from follower.reads.parts import ReadPart, new_part
from follower.reads.splitting import SplitRead
from follower.walks.paths import PathSearch
from follower.walks.replies import RowWriter
from follower.walks.rounds.constants import PAST_BUDGET
from follower.walks.rounds.reader import WalkReader
from follower.walks.rounds.running import Round
from follower.walks.rounds.steps import Scratch, Step
from follower.walks.walking import Walker
from tao.concurrency.promises import Promise
from tao.messages.public import WalkCost
from tao.model.errors import Denied, InvalidArgument, Overloaded, Unavailable
from tao.model.keys import OBJECTS
from tao.model.limits import KIB, MIB, Limits, reply_too_large
from tao.model.types.edge_types import InversePhase
from tao.wire.codec.kinds import I64, LIST, STRUCT
from tao.wire.codec.parser import plan_of
from tao.wire.codec.records import write_record
from tao.wire.codec.writer import Writer

# A call that has held more than this is not used again, since its buffers never shrink. One that holds less
# is never refused for lack of memory.
_SMALL_BYTES = 2 * MIB
_SMALL_SCRATCH = 64
_MAX_SPARE = 32
_BYTES_AT_ONE_GO = 256 * KIB
_NO_STEPS: list[Step] = []


class Walks:
    def __init__(self, reads: Reads, limits: Limits, max_held_bytes: int) -> None:
        self.answered = self.edges = self.abandoned = 0
        self.reads = reads
        self.loader = PlanLoader(limits)
        self.max_edges = limits.max_walk_edges
        self.held_bytes, self.max_held_bytes = 0, max_held_bytes  # Of the calls that are waiting.
        self.spare: list[WalkCall] = []

    def start(self, read: ReadArguments, reply: Writer, max_bytes: int, deadline: float) -> "WalkCall":
        call = self.spare.pop() if self.spare else WalkCall(self)
        call.begin(read, reply, max_bytes, deadline)
        return call


class WalkCall:
    """Used as a `PendingRead` is."""

    def __init__(self, walks: Walks) -> None:
        self._walks = walks
        self._reader = WalkReader(self._walks.reads)
        self._scratch = Scratch()
        self._round = Round(self._reader)
        self._walker = Walker(self._reader, self._scratch)
        self._rows = RowWriter(self._reader)

    def begin(self, read: ReadArguments, reply: Writer, max_bytes: int, deadline: float) -> None:
        """Checks every walk of the call, before any is run."""
        self._read, self._reply, self._out = read, reply, reply
        self._max_bytes, self._deadline, self._request_bytes = max_bytes, deadline, read.parser.reader.end
        self._has_caller_gone, read.has_caller_gone = read.has_caller_gone, None
        self._has_waited = self._has_rested = False
        self._counted_bytes = self._most_bytes = 0
        self._costs: list[WalkCost] | None = None
        self._walked: ReadPart | None = None  # The walks' answers, if the call has other queries too.
        self._others: SplitRead | None = None
        self._reader.begin_call(read, max_bytes)
        self._round.begin(_NO_STEPS)
        self._rounds: Iterator[list[Step]] | None = (
            self._rounds_of_part() if read.is_part else self._rounds_of(self._plans())
        )
        if read.is_part or read.walk_count == read.count:
            read.begin_result(reply)
        else:
            self._walked = new_part(self._walks.reads.spare_parts, None)
            self._out, self._walked.own_answers.compact = self._walked.own_answers, read.compact

    def _plans(self) -> list[WalkPlan | PathPlan]:
        read, plans = self._read, []
        self._walks.loader.begin_call()
        for index in range(read.count):
            if read.is_walk(index):
                plans.append(self._walks.loader.load(read.parser, read.query_at(index), read.grant))
        return plans

    def advance(self) -> Promise | Coroutine[Any, Any, None] | None:
        if self._others is not None:
            return self._others.advance()
        self._walks.held_bytes -= self._counted_bytes
        self._counted_bytes = 0
        try:
            waiting = self._go_on()
        except InvalidArgument as error:
            if error.message != PAST_BUDGET or self._read.is_part:
                raise
            raise self._past_budget(self._round.steps[0]) from None
        # After each turn, since the node may catch up during a wait, but its hits stay as they were.
        if self._reader.used_cache and not self._walks.reads.is_current():
            self._reader.is_degraded = True
        if waiting is None:
            return self._end()
        self._has_waited, self._counted_bytes = True, self._reader.held_bytes
        self._walks.held_bytes += self._counted_bytes
        return waiting

    def _go_on(self) -> Promise | Coroutine[Any, Any, None] | None:
        self._round.begin_turn(self._deadline)
        if self._has_waited:
            self._check_going()
        if self._walks.reads.is_turn_spent and not self._has_rested:
            self._has_rested = True
            return self._round.rest()
        self._has_rested = False
        assert self._rounds is not None
        while (waiting := self._round.advance()) is None:
            self._end_round(self._round.steps)
            steps = next(self._rounds, None)
            if steps is None:
                return None
            self._begin_round(steps)
        return waiting

    def _check_going(self) -> None:
        walks, held = self._walks, self._reader.held_bytes
        if self._has_caller_gone is not None and self._has_caller_gone():
            walks.abandoned += 1
            raise Unavailable("the walk was stopped, because its caller has closed the connection")
        if held > _SMALL_BYTES and walks.held_bytes and walks.held_bytes + held > walks.max_held_bytes:
            raise Overloaded("the walks on this node hold too much memory (max_buffered)")

    def _begin_round(self, steps: list[Step]) -> None:
        self._round.begin(steps)
        if self._read.grant.has_rate:
            for step in steps:
                self._read.grant.charge(step.sources.length)
        if self._costs is not None:
            self._round_began = monotonic()

    def _end_round(self, steps: list[Step]) -> None:
        lists = missed = edges = 0
        for step in steps:
            lists, missed, edges = lists + step.sources.length, missed + step.missed, edges + step.edges
        if not self._read.is_part:
            self._walks.edges += edges
        if self._costs is not None and steps:
            step, micros = steps[0], int(1e6 * (monotonic() - self._round_began))
            space = step.space if step.hop else None
            self._costs.append(
                WalkCost(step.describe(), lists, lists - missed, edges, self._round.calls, micros, space)
            )

    def _past_budget(self, step: Step) -> InvalidArgument:
        advice = (
            "lower maxHops" if self._is_path else "limit that hop" + (step.hop > 1) * ", or the one before it"
        )
        return InvalidArgument(
            f"{step.describe()}, on type {step.space}, would take the walk past"
            f" max_walk_edges ({self._walks.max_edges}): {advice}"
        )

    def _rounds_of(self, plans: list[WalkPlan | PathPlan]) -> Iterator[list[Step]]:
        for plan in plans:
            self._begin_walk(plan.explains)
            self._is_path = isinstance(plan, PathPlan)
            if isinstance(plan, PathPlan):
                search = PathSearch(self._reader, self._scratch, plan, self._inverse_of(plan.space))
                yield from search.rounds()
                self._write_path(search.path)
                self._end_walk(3)
            else:
                yield from self._walker.rounds(plan)
                self._rows.begin(plan, self._walker.rows, self._walker.additions, self._out)
                while not self._rows.write_some():
                    self._check_size()
                    yield _NO_STEPS
                self._end_walk(self._rows.last_field)

    def _inverse_of(self, space: int) -> int | None:
        """One that is still being filled in lacks edges, and one that the token may not read is not used."""
        record = self._walks.reads.types().get(space)
        if record is None or record.inverse is None or record.phase is not InversePhase.MATCHING:
            return None
        inverse: int = record.inverse
        try:
            self._read.grant.check_type(inverse)
        except Denied:
            return None
        return inverse

    def _begin_walk(self, explains: bool) -> None:
        self._scratch.begin(self._walks.max_edges)
        self._reader.begin_walk()
        self._most_bytes = max(self._most_bytes, self._reader.held_bytes)
        self._reader.held_bytes, self._costs = 0, [] if explains else None
        if self._walked is not None:
            self._answer_at = begin_answer(self._out, 0, OBJECTS)

    def _write_path(self, path: list[int]) -> None:
        self._out.field(LIST, 3, 0)
        self._out.list_header(I64, len(path))
        for id_ in path:
            self._out.integer(I64, id_)

    def _end_walk(self, previous_id: int) -> None:
        out, sequences = self._out, self._reader.sequences
        if self._costs is not None:
            out.field(LIST, 11, previous_id)
            out.list_header(STRUCT, len(self._costs))
            for cost in self._costs:
                write_record(out, plan_of(WalkCost), cost)
            previous_id, self._costs = 11, None
        if self._reader.wants_sequences:
            out.string_field(12, previous_id, sequences.buffer, 0, sequences.at)
        out.end_struct()
        if self._walked is not None:
            end_answer(out, self._answer_at, True)
        self._check_size()
        self._walks.answered += 1

    def _check_size(self) -> None:
        if self._out.at > self._max_bytes:
            raise reply_too_large(self._max_bytes)

    def _rounds_of_part(self) -> Iterator[list[Step]]:
        self._begin_walk(False)
        steps = self._steps_of_part()
        yield steps
        for written in (self._reader.sequences, self._reader.objects):
            self._done = 0
            while not self._copy_some(written):
                yield _NO_STEPS
        for step in steps:
            self._done = 0
            while not self._pack_some(step):
                yield _NO_STEPS

    def _steps_of_part(self) -> list[Step]:
        parser, string = self._read.parser, self._read.walk_steps
        at = parser.string_at(string)
        return self._scratch.unpack_steps(parser.reader.buffer, at, at + parser.string_size(string))

    def _copy_some(self, written: Writer) -> bool:
        size = min(written.at - self._done, _BYTES_AT_ONE_GO)
        if not self._done:
            self._out.fixed(8, written.at)
        self._out.copy(written.buffer, self._done, size)
        self._done += size
        self._reader.work += size >> 4
        return self._done == written.at

    def _pack_some(self, step: Step) -> bool:
        before = self._out.at
        if not self._done:
            self._out.fixed(8, step.edges)
            self._out.fixed(8, step.missed)
        self._done = step.found.pack_some(self._out, self._done)
        self._reader.work += self._out.at - before >> 4
        self._check_size()
        return self._done < 0

    def _end(self) -> Promise | Coroutine[Any, Any, None] | None:
        walks, reader, read = self._walks, self._reader, self._read
        self._rounds = self._has_caller_gone = None
        if self._walked is not None:
            self._walked.answers = self._out.buffer
            self._others = SplitRead(walks.reads, read, self._reply, self._max_bytes, self._deadline)
            self._others.add_walks(self._walked, reader.is_degraded)
            return self._others.advance()
        read.end_result(self._reply, reader.is_degraded)
        if read.has_namespaces:
            read.tally.commit()
        is_small = max(self._most_bytes, reader.held_bytes, self._out.at, self._request_bytes) <= _SMALL_BYTES
        if is_small and self._scratch.size() <= _SMALL_SCRATCH and len(walks.spare) < _MAX_SPARE:
            walks.spare.append(self)
        return None
