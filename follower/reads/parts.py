"""The questions of one read that one node is to answer, and then their answers."""

from follower.questions.arguments import ReadArguments
from follower.questions.forms import ANSWER_HEAD_BYTES
from follower.questions.packing import answer_size, pack_question
from tao.cache.query import CacheQuery
from tao.concurrency.promises import Promise
from tao.model.errors import error_for
from tao.model.limits import KIB
from tao.native import memory
from tao.routing.links.other_shards import OtherShard, PartCall
from tao.wire.codec.kinds import STRING, STRUCT
from tao.wire.codec.writer import Writer

_KEPT_BYTES = 32 * KIB
_MAX_SPARE = 128


class ReadPart:
    def __init__(self) -> None:
        self.own_answers = Writer(False)  # This node writes its answers here.
        self._indexes = bytearray()
        self._args = Writer(False)  # The arguments of peerRead.
        self._details = Writer(False)

    def begin(self, shard: OtherShard | None) -> None:
        self.shard = shard  # None: this node answers it.
        self.call: PartCall | None = None
        self.answers: bytearray | None = None
        self.count = self._at = self._position = self._next = 0
        self.own_answers.at = self._args.at = self._details.at = 0
        self._args.field(STRUCT, 1, 0)
        self._args.field(STRING, 1, 0)
        self._questions_at = self._args.begin_string()

    def add(self, index: int, form: int, query: CacheQuery) -> None:
        """`index` is the question's place in the call."""
        memory.reserve(self._indexes, 8 * self.count + 8)
        memory.set_word(self._indexes, self.count, index)
        self.count += 1
        if self.shard is not None:
            pack_question(form, query, self._args, self._details)

    def index(self, position: int) -> int:
        return memory.word(self._indexes, position)

    def send(self, read: ReadArguments, deadline: float) -> Promise:
        """Sends the part, unless it has been sent already."""
        if self.call is None:
            assert self.shard is not None
            self._end_request(read)
            self.call = PartCall(self.shard, self._args, deadline)
            self.call.send()
        return self.call.ended

    def _end_request(self, read: ReadArguments) -> None:
        args, namespace = self._args, read.token_namespace()
        args.end_string(self._questions_at)
        args.string_field(2, 1, self._details.buffer, 0, self._details.at)
        args.flag_field(3, 2, read.compact)
        args.flag_field(4, 3, read.wants_hot)
        if namespace is not None:
            args.field(STRING, 5, 4)
            args.binary(namespace.encode())
        # The binary protocol does not use the previous field's id.
        if read.wants_versions:
            args.flag_field(6, 0, True)
        if read.is_watched and read.witness.part_of is not None:
            args.field(STRING, 7, 0)
            args.binary(read.witness.part_of)
        args.end_struct()
        args.end_struct()

    def take_reply(self) -> bool:
        """Sets `answers`, unless no node could be asked, or raises the node's error. True if degraded."""
        assert self.call is not None
        if (error := self.call.ended.result()) is not None:
            raise error_for(error.code, error.message)
        self.answers, self._at = self.call.answers, self.call.answers_at
        return self.call.is_degraded

    def answer_at(self, position: int) -> int:
        """Where this answer starts in `answers`. Answers must be asked for in order."""
        assert self.answers is not None
        while self._position < position:
            self._at += ANSWER_HEAD_BYTES + answer_size(self.answers, self._at)
            self._position += 1
        return self._at

    def next_answer(self) -> int:
        self._next += 1
        return self.answer_at(self._next - 1)

    def give_back(self, spare: list["ReadPart"]) -> None:
        """Only a small part is reused, since its buffers never shrink."""
        self.call = self.answers = self.shard = None
        if self._args.at + self.own_answers.at <= _KEPT_BYTES and len(spare) < _MAX_SPARE:
            spare.append(self)


def new_part(spare: list[ReadPart], shard: OtherShard | None) -> ReadPart:
    part = spare.pop() if spare else ReadPart()
    part.begin(shard)
    return part
