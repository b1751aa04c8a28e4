"""A read with keys of other shards: cut into a part for each, and the answers spliced into one reply.

A question has no object of its own here, and an answer is copied without being parsed. This node's own part,
and any that no other node could take, are ordinary pending reads.
"""

from collections.abc import Coroutine
from time import monotonic
from typing import Any

from follower.questions.arguments import ReadArguments
from follower.questions.forms import ANSWER_HEAD_BYTES, AS_WALK
from follower.questions.packing import answer_object_type, answer_sequence, answer_size
from follower.reads.misses import Reads
from follower.reads.parts import ReadPart, new_part
from follower.reads.reading import PendingRead
from tao.concurrency.background import TURN_S, Pacer
from tao.concurrency.promises import Promise
from tao.model.keys import OBJECTS, slot_of_id
from tao.model.limits import KIB, reply_too_large
from tao.native import memory
from tao.routing.links.other_shards import OtherShard
from tao.wire.codec.writer import Writer

_QUESTIONS_PER_STEP = 1000
_BYTES_PER_STEP = 256 * KIB


def start_read(
    reads: Reads, read: ReadArguments, reply: Writer, max_bytes: int, deadline: float
) -> "PendingRead | SplitRead":
    if reads.may_pass_on(read):
        for index in range(min(read.count, _QUESTIONS_PER_STEP)):
            read.load(index, read.question)
            if _shard_for(reads, read) is not None or read.count > _QUESTIONS_PER_STEP:
                return SplitRead(reads, read, reply, max_bytes, deadline)
    return PendingRead(reads, read, reply, max_bytes, deadline, None)


def _shard_for(reads: Reads, read: ReadArguments) -> OtherShard | None:
    """A combination stays on this node, and passes on its queries one by one. A walk stays too."""
    if read.question.is_combination() or read.question.form == AS_WALK:
        return None
    return reads.shard_for(read, read.question.query)


class SplitRead:
    """Used as a `PendingRead` is."""

    def __init__(
        self, reads: Reads, read: ReadArguments, reply: Writer, max_bytes: int, deadline: float
    ) -> None:
        self._reads = reads
        self._read = read
        self._reply = reply
        self._max_bytes = max_bytes
        self._deadline = deadline
        self._parts: dict[OtherShard | None, ReadPart] = {}
        self._owners: list[ReadPart] = []  # For each question.
        self._ids = bytearray(8 * self._read.count)
        self._unfinished: list[ReadPart] | None = None
        self._own: PendingRead | None = None
        self._spliced = self._size = 0
        self._is_degraded = False
        self._walked: ReadPart | None = None

    def add_walks(self, walked: ReadPart, is_degraded: bool) -> None:
        """Takes the answers of the call's walks, if it has any, before the first `advance`."""
        self._walked, self._is_degraded = walked, is_degraded

    def advance(self) -> Promise | Coroutine[Any, Any, None] | None:
        turn_ends = 0.0
        while True:
            if self._unfinished is None:
                if self._cut_some():
                    continue
            elif self._unfinished:
                waiting = self._finish(self._unfinished[-1])
                if waiting is not None:
                    return waiting
                self._unfinished.pop()
                continue
            elif self._splice_some():
                self._end()
                return None
            turn_ends = turn_ends or monotonic() + TURN_S
            if monotonic() > turn_ends:
                return Pacer().rest()

    def _end(self) -> None:
        self._read.end_result(self._reply, self._is_degraded)
        if self._read.has_namespaces:
            self._read.tally.commit()
        for part in self._parts.values():
            part.give_back(self._reads.spare_parts)

    def _cut_some(self) -> bool:
        """True once all questions are in parts, and those have been sent."""
        reads, read, question = self._reads, self._read, self._read.question
        start, query = len(self._owners), question.query
        for index in range(start, min(read.count, start + _QUESTIONS_PER_STEP)):
            read.load(index, question)
            shard = _shard_for(reads, read)
            part = self._walked if question.form == AS_WALK else self._parts.get(shard)
            if part is None:
                part = self._parts[shard] = new_part(reads.spare_parts, shard)
            if shard is not None:
                reads.set_floors(read, query)
            part.add(index, question.form, query)
            self._owners.append(part)
            memory.set_word(self._ids, index, query.id)
            if read.is_watched and (read.gives_evidence or question.is_combination()):
                read.witness.doubt()  # Other nodes would not be told of all the slots.
        if len(self._owners) < read.count:
            return False
        self._send_parts()
        return True

    def _send_parts(self) -> None:
        """This node's own part goes last in the list, and so is answered first, while the others travel."""
        self._unfinished = []
        if self._read.is_watched and not self._read.gives_evidence:
            self._read.witness.part_of = self._slots()
        for part in self._parts.values():
            if part.shard is not None:
                self._reads.passed_on += part.count
                part.send(self._read, self._deadline)
                self._unfinished.append(part)
        if None in self._parts:
            self._unfinished.append(self._parts[None])

    def _slots(self) -> bytes:
        slots = bytearray(2 * self._read.count)
        for index in range(self._read.count):
            memory.store(slots, 2 * index, 2, slot_of_id(memory.word(self._ids, index)))
        return bytes(slots)

    def _finish(self, part: ReadPart) -> Promise | Coroutine[Any, Any, None] | None:
        """Returns what to wait for, or None once the part has its answers."""
        if part.shard is not None and part.call is not None:
            if not part.call.ended.done():
                return part.call.ended
            self._is_degraded |= part.take_reply()
            if part.answers is not None:
                if self._read.is_watched:
                    self._read.witness.add_part(part.call.evidence)
                return None
            part.shard = None
        if self._own is None:
            answers, part.own_answers.compact = part.own_answers, self._read.compact
            self._own = PendingRead(self._reads, self._read, answers, self._max_bytes, self._deadline, part)
        waiting = self._own.advance()
        if waiting is None:
            self._is_degraded |= self._own.is_degraded
            part.answers, self._own = self._own.reply.buffer, None
        return waiting

    def _splice_some(self) -> bool:
        read, reply = self._read, self._reply
        if not self._spliced:
            read.begin_result(reply)
        stop_at = reply.at + _BYTES_PER_STEP
        while self._spliced < read.count and reply.at < stop_at:
            part = self._owners[self._spliced]
            at, answers = part.next_answer(), part.answers
            assert answers is not None
            if part.shard is not None:
                self._accept(memory.word(self._ids, self._spliced), answers, at)
            self._size += answer_size(answers, at)
            if self._size > self._max_bytes:
                raise reply_too_large(self._max_bytes)
            reply.copy(answers, at + ANSWER_HEAD_BYTES, answer_size(answers, at))
            self._spliced += 1
        return self._spliced == read.count

    def _accept(self, id_: int, answers: bytearray, at: int) -> None:
        self._reads.note_answer(slot_of_id(id_), answer_sequence(answers, at))
        grant = self._read.grant
        if grant.limits_types and answer_object_type(answers, at) != OBJECTS:
            grant.check_object(id_, answer_object_type(answers, at))
