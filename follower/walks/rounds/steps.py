"""The steps of a round, and the *part* of a round that another shard is to carry out.

A part travels as big-endian i64s. For each step, its request has the step's numbers, the ids to keep and to
drop, and the sources. Its reply has the sequences and then the objects, each after its size in bytes, and for
each step the edges read, the lists missed, and what was found.
"""

from follower.questions.arguments import ReadArguments
from follower.walks.rounds.constants import OBJECT, PAST_BUDGET, ROW_GROUP, ROW_ID
from follower.walks.rounds.tables import IdGroups, IdTable
from tao.cache.format.constants import HIGHEST, LOOKUP, LOWEST
from tao.cache.query import CacheQuery
from tao.model.errors import InvalidArgument, error_for
from tao.native import memory
from tao.routing.links.other_shards import OtherShard, PartCall
from tao.wire.codec.kinds import STRING, STRUCT
from tao.wire.codec.writer import Writer

_NONE = -1


class Step:
    def __init__(self) -> None:
        self.found = IdGroups()
        self.owners = bytearray()  # With `parts`, a word for each source: its place among those, or -1.
        self._lookup: CacheQuery | None = None

    def begin(self, kind: int, space: int, sources: IdGroups, group_count: int) -> None:
        self.kind, self.space, self.sources, self.group_count = kind, space, sources, group_count
        self.is_each = False  # Each source is a group, whatever its row says.
        self.limit, self.high, self.low = HIGHEST, HIGHEST, LOWEST
        self.longest = HIGHEST  # A longer list is not read, and its group's floor is HIGHEST.
        self.keep: IdTable | None = None
        self.drop: IdTable | None = None
        self.wanted = 0  # Rows for each group.
        self.depth, self.after_time, self.after_id = 0, HIGHEST, HIGHEST  # As in a `WalkPlan`.
        self.to_id = 0  # Of an EDGE.
        self.max_edges, self.edges, self.missed = HIGHEST, 0, 0
        self.hop = 0  # Its number, from 1. 0 if the step reads a filter, or adds to rows.
        self.of_walk: str | None = None  # The name of a nested walk.
        self.parts: list[StepPart] | None = None
        self._has_lookup = False
        self.prefetched = 0  # The entries of the sources before this one are on their way from memory.
        self.found.clear(group_count if kind < OBJECT else 0)
        if kind >= OBJECT:
            self.found.extend(sources.length)

    def describe(self) -> str:
        if not self.hop:
            return "filters" if self.kind < OBJECT else "rows"
        name = f"hop {self.hop}" if self.of_walk is None else f"hop {self.hop} of {self.of_walk!r}"
        return name if self.kind < OBJECT else f"counts for {name}"

    def group_of(self, source: int) -> int:
        return source if self.is_each else self.sources.get(source, ROW_GROUP)

    def part_of(self, source: int) -> "StepPart | None":
        """The part that has answered for this source. None if this node is to read it."""
        if self.parts is None or memory.word(self.owners, source) < 0:
            return None
        part = self.parts[memory.word(self.owners, source)]
        return None if part.answers is None else part

    def spend(self, edges: int) -> None:
        self.check_budget(edges)
        self.edges += edges

    def check_budget(self, edges: int) -> None:
        if edges > self.max_edges - self.edges:
            raise InvalidArgument(PAST_BUDGET)

    def passes(self, id_: int) -> bool:
        if self.drop is not None and self.drop.find(id_) >= 0:
            return False
        return self.keep is None or self.keep.find(id_) >= 0

    def looks_up(self) -> bool:
        """Whether to look the ids of `keep` up in each list, so that a long list need not be read."""
        return self.keep is not None and self.limit == HIGHEST

    def shared_lookup(self) -> CacheQuery:
        """The same query serves every source, since loading its ids costs more than answering it."""
        if self._lookup is None:
            self._lookup = CacheQuery()
        if not self._has_lookup:
            self.load_lookup(self._lookup)
            self._has_lookup = True
        return self._lookup

    def load_lookup(self, query: CacheQuery) -> None:
        assert self.keep is not None
        query.reset(LOOKUP, self.space, 0)
        query.high, query.low = self.high, self.low
        for row in range(self.keep.length):
            query.add_id(self.keep.id(row))
        query.end_ids()

    def pack(self, writer: Writer, sources: IdGroups) -> None:
        writer.fixed(8, self.kind)
        writer.fixed(8, self.space)
        writer.fixed(8, self.group_count)
        done = sources.pack_some(writer, 0)
        while done >= 0:
            done = sources.pack_some(writer, done)
        writer.fixed(8, self.to_id)
        if self.kind < OBJECT:
            writer.fixed(8, self.limit)
            writer.fixed(8, self.high)
            writer.fixed(8, self.low)
            writer.fixed(8, self.longest)
            # An id that an earlier page had may have an older edge here, and so be among this shard's newest.
            writer.fixed(8, self.wanted + (self.depth if self.sources.length > 1 else 0))
            writer.fixed(8, self.after_time)
            writer.fixed(8, self.max_edges)
            _pack_ids(writer, self.keep)
            _pack_ids(writer, self.drop)


class Scratch:
    """Lends the steps and tables of one walk. Making their buffers would cost more than a small walk does."""

    def __init__(self) -> None:
        self._steps: list[Step] = []
        self._tables: list[IdTable] = []
        self._groups: list[IdGroups] = []
        self.begin(0)

    def begin(self, max_edges: int) -> None:
        """Takes back all that it has lent."""
        self.edges_left = max_edges
        self._steps_lent = self._tables_lent = self._groups_lent = 0

    def size(self) -> int:
        return len(self._steps) + len(self._tables) + len(self._groups)

    def step(self, kind: int, space: int, sources: IdGroups, group_count: int) -> Step:
        if self._steps_lent == len(self._steps):
            self._steps.append(Step())
        step = self._steps[self._steps_lent]
        self._steps_lent += 1
        step.begin(kind, space, sources, group_count)
        return step

    def table(self) -> IdTable:
        if self._tables_lent == len(self._tables):
            self._tables.append(IdTable())
        table = self._tables[self._tables_lent]
        self._tables_lent += 1
        table.clear()
        return table

    def groups(self) -> IdGroups:
        if self._groups_lent == len(self._groups):
            self._groups.append(IdGroups())
        groups = self._groups[self._groups_lent]
        self._groups_lent += 1
        groups.clear(0)
        return groups

    def one_id(self, id_: int) -> IdGroups:
        groups = self.groups()
        groups.add(id_, 0, 0, 0, 0)
        return groups

    def unpack_steps(self, buffer: bytearray, at: int, end: int) -> list[Step]:
        """Those of another node's part. They keep `buffer`."""
        steps = []
        while at < end:
            sources = self.groups()
            kind, space = memory.load(buffer, at, 8), memory.load(buffer, at + 8, 8)
            group_count = memory.load(buffer, at + 16, 8)
            at = sources.view(buffer, at + 24)
            step = self.step(kind, space, sources, group_count)
            step.to_id = memory.load(buffer, at, 8)
            at = self._unpack_hop(step, buffer, at + 8) if kind < OBJECT else at + 8
            steps.append(step)
        return steps

    def _unpack_hop(self, step: Step, buffer: bytearray, at: int) -> int:
        step.limit, step.high = memory.load(buffer, at, 8), memory.load(buffer, at + 8, 8)
        step.low, step.longest = memory.load(buffer, at + 16, 8), memory.load(buffer, at + 24, 8)
        step.wanted, step.after_time = memory.load(buffer, at + 32, 8), memory.load(buffer, at + 40, 8)
        step.max_edges = memory.load(buffer, at + 48, 8)
        step.keep = self._unpack_ids(buffer, at + 56)
        at += 64 + 8 * max(0, memory.load(buffer, at + 56, 8))
        step.drop = self._unpack_ids(buffer, at)
        return at + 8 + 8 * max(0, memory.load(buffer, at, 8))

    def _unpack_ids(self, buffer: bytearray, at: int) -> IdTable | None:
        count = memory.load(buffer, at, 8)
        if count == _NONE:
            return None
        table = self.table()
        while not table.make_room(count):
            pass
        for index in range(count):
            table.add(memory.load(buffer, at + 8 + 8 * index, 8), 0, 0, 0)
        return table


class StepPart:
    def __init__(self) -> None:
        self.sources = IdGroups()  # Of the step that is being cut up.
        self.found = IdGroups()  # For the step that is under way.
        self._args = Writer(False)  # Those of peerRead.

    def begin(self, shard: OtherShard, place: int) -> None:
        self.shard, self.place = shard, place
        self.call: PartCall | None = None
        self.answers: bytearray | None = None  # Still None after the call if no node could be asked.
        self._steps: list[Step] = []
        self._opened = self._args.at = 0
        self.sources.clear(0)
        self._args.field(STRUCT, 1, 0)
        self._args.field(STRING, 8, 0)
        self._steps_at = self._args.begin_string()

    def add_source(self, step: Step, source: int, floor: int, seen: int) -> None:
        self.sources.add(step.sources.get(source, ROW_ID), floor, seen, 0, step.group_of(source))

    def end_step(self, step: Step) -> None:
        if self.sources.length:
            step.pack(self._args, self.sources)
            self._steps.append(step)
            self.sources.clear(0)

    def send(self, read: ReadArguments, deadline: float) -> None:
        args, namespace = self._args, read.token_namespace()
        args.end_string(self._steps_at)
        args.string_field(1, 0, args.buffer, 0, 0)
        args.string_field(2, 0, args.buffer, 0, 0)
        args.flag_field(3, 0, read.compact)
        if namespace is not None:
            args.field(STRING, 5, 0)
            args.binary(namespace.encode())
        args.end_struct()
        args.end_struct()
        self.call = PartCall(self.shard, args, deadline)
        self.call.send()

    def take_reply(self) -> bool:
        """Raises the node's error. True if its answers are degraded."""
        assert self.call is not None
        if (error := self.call.ended.result()) is not None:
            raise error_for(error.code, error.message)
        self.answers = answers = self.call.answers
        if answers is not None:
            self.sequences_at = self.call.answers_at + 8
            self.sequences_size = memory.load(answers, self.call.answers_at, 8)
            self.objects_at = self.sequences_at + self.sequences_size + 8
            self._at = self.objects_at + memory.load(answers, self.objects_at - 8, 8)
        return self.call.is_degraded

    def open_step(self, step: Step) -> None:
        """Call it for each step of the round in turn."""
        if self.answers is None or self._opened == len(self._steps) or self._steps[self._opened] is not step:
            return
        self._opened += 1
        self.last_group, self.taken = _NONE, 0  # How far `found` has been used: by a scan, or by other steps.
        step.spend(memory.load(self.answers, self._at, 8))
        step.missed += memory.load(self.answers, self._at + 8, 8)
        self._at = self.found.view(self.answers, self._at + 16)

    def end(self) -> None:
        self.call = self.answers = None
        self.found.clear(0)


def _pack_ids(writer: Writer, ids: IdTable | None) -> None:
    if ids is None:
        writer.fixed(8, _NONE)
        return
    writer.fixed(8, ids.length)
    for row in range(ids.length):
        writer.fixed(8, ids.id(row))
