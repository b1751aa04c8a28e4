"""The fast path: answers a read from the cache in one step, from the request's bytes to the reply's.

A call that is not answered here, for any reason, is parsed again by `Admission`, which reports any error.
"""

from collections.abc import Callable, Mapping
from time import monotonic
from typing import Any

from follower.access.grants import Grant
from follower.activity.samples import Caller
from follower.api.call_stats import SAMPLE_EVERY, CallStats
from follower.api.call_table import CallTable, KnownCall
from follower.api.calls import CallType
from follower.questions.arguments import ReadArguments
from follower.questions.packing import pack_answer
from tao.cache.format.entry import Entry
from tao.cache.store import Cache
from tao.model.keys import join_key
from tao.model.limits import KIB, Limits
from tao.wire.codec.parser import Parser
from tao.wire.codec.protocols import UNLIMITED, MessageKind
from tao.wire.codec.writer import Writer
from tao.wire.splitter import Splitter

_MAX_REQUEST = 16 * KIB
# In bytes of reply, or what takes as long. A call that needs more is answered in steps.
_MAX_WORK = 1024 * KIB
_MAX_FIELDS_BYTES = 256 * KIB  # Short fields are up to four times as large on the wire.
_MAX_SPARE = 128
_WORK_OF_QUERY = 128
_WORK_OF_ID = 256
# Finding out whether the node is current costs more than a hit, so the answer is kept for this long. Noticing
# trouble takes far longer anyway.
_CURRENT_FOR_S = 0.001
_CALL = int(MessageKind.CALL)
_REPLY = int(MessageKind.REPLY)


class Hits:
    def __init__(
        self,
        cache: Cache,
        calls: Mapping[str, CallType],
        limits: Limits,
        hot_reads_per_s: float,
        stats: CallStats,
    ) -> None:
        self.is_current: Callable[[], bool] = lambda: True
        self.answered = 0
        self.work = 0  # The work that the last call took.
        self.counted = 0  # How many of the last call's questions were counted among the hot keys.
        self.table = CallTable(calls)
        self._cache = cache
        self._entries = cache.entries
        self._hot = cache.hot
        self._limits = limits
        self._max_message = limits.max_message
        self._hot_reads_per_s = hot_reads_per_s
        self._stats = stats
        self._activity = stats.activity
        self._spare: list[ReadArguments] = []
        self._read = self.borrow()
        self._entry = Entry()
        self._until_sample = 1
        self._current_until = 0.0
        self._is_current_this_turn = False

    def borrow(self) -> ReadArguments:
        """Arguments for a call that is not a hit.

        They are reused, since making them costs more than a call.
        """
        if self._spare:
            return self._spare.pop()
        parser = Parser(self._limits.max_nesting, UNLIMITED)
        return ReadArguments(parser, self._limits, self._cache, self._hot_reads_per_s)

    def give_back(self, read: ReadArguments) -> None:
        """Call this only after a small call, since the arguments' buffers never shrink."""
        if len(self._spare) < _MAX_SPARE:
            self._spare.append(read)

    def begin_turn(self) -> None:
        """Call this before each run of calls to `answer`."""
        self._is_current_this_turn = False

    def calls(self) -> dict[str, int]:
        return {each.name: each.hits for each in self.table.calls if each.read >= 0}

    def answer(
        self, splitter: Splitter, out: Writer, grant: Grant, caller: Caller, busy: dict[bytes, Any] | None
    ) -> bool:
        """Writes the reply to the splitter's message, or nothing.

        `busy` has the keys of unfinished earlier calls.
        """
        self.work, self.counted = splitter.end - splitter.start, 0
        call = None
        start, is_sample = out.at, self._until_sample == 1
        began = monotonic() if is_sample else 0.0
        try:
            call = self._open(splitter, grant) if self.work <= _MAX_REQUEST else None
            is_answered = call is not None and self._write_reply(call, splitter, out, busy)
        except Exception:
            is_answered = False
        if call is None or not is_answered:
            out.at = start
            return False
        if grant.has_rate:
            grant.charge(self._read.cost)
        call.hits += 1
        self.answered += 1
        self._until_sample = SAMPLE_EVERY if is_sample else self._until_sample - 1
        if is_sample:
            took_s = monotonic() - began
            self._stats.latency[call.name].add(took_s, SAMPLE_EVERY)
            if not grant.is_peer:
                self._activity.count_read_time(self._read, took_s * SAMPLE_EVERY, caller)
        if not grant.is_peer:  # The node that passed a read on has counted it.
            self._activity.reads_to_skip -= self._read.count
            if self._activity.reads_to_skip <= 0:
                self._activity.count_hit(self._read, caller)
        return True

    def _open(self, splitter: Splitter, grant: Grant) -> KnownCall | None:
        parser = self._read.parser
        reader = parser.reader
        reader.open(splitter.buffer, splitter.start, splitter.end, splitter.compact)
        reader.message_header()
        call = self.table.find(reader.buffer, reader.name_at, reader.name_size)
        if call is None or call.patterns is None or reader.message_kind != _CALL:
            return None
        if grant.has_rate:
            grant.check_rate()
        self._read.open(call.read, call.patterns.parse(parser), grant)
        if self._read.walk_count:
            return None
        return None if self._read.tickets_left and self._read.take_tickets() else call

    def _write_reply(
        self, call: KnownCall, splitter: Splitter, out: Writer, busy: dict[bytes, Any] | None
    ) -> bool:
        read, question, entry, query = self._read, self._read.question, self._entry, self._read.question.query
        out.compact = splitter.compact
        frame_at = out.begin_frame(splitter.framing, splitter.frame_id)
        message_at, hits = out.at, 0
        out.message_header(call.encoded_name, _REPLY, read.parser.reader.seqid)
        read.begin_result(out)
        for index in range(read.count):
            read.load(index, question)
            is_done = False
            while not is_done:
                if self.work + out.at - message_at > _MAX_WORK:
                    return False
                if (busy is not None and join_key(query.space, query.id) in busy) or not read.select(
                    query, entry
                ):
                    return False
                if entry.has_object and entry.fields_size > _MAX_FIELDS_BYTES:
                    return False
                if read.has_namespaces:
                    read.accept(query, entry, True)
                if read.is_watched:
                    read.witness.note(query.space, query.id, entry, True)
                self.work += _WORK_OF_QUERY + _WORK_OF_ID * query.id_count
                self._hot.count(query.space, query.id)
                self.counted = index + 1
                hits += 1
                is_done = (
                    pack_answer(question, entry, out, read.compact)
                    if read.is_part
                    else question.answer(entry, out)
                )
        if read.is_watched and not (read.gives_evidence or read.witness.is_atomic()):
            return False
        # An empty part is how another node asks whether this one is current.
        read.end_result(out, (hits > 0 or read.is_part) and read.is_general() and not self._is_current())
        out.end_frame(splitter.framing, frame_at)
        self.work += out.at - message_at
        if out.at - message_at > self._max_message:
            return False
        self._entries.hits += hits
        if read.has_namespaces:
            read.tally.commit()
        return True

    def _is_current(self) -> bool:
        if not self._is_current_this_turn:
            now = monotonic()
            if now >= self._current_until and self.is_current():
                self._current_until = now + _CURRENT_FOR_S
            self._is_current_this_turn = now < self._current_until
        return self._is_current_this_turn
