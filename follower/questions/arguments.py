"""Reads a read call's arguments from the parser, and writes the start and end of its reply.

The numbers that are passed to the parser are the IDL's field ids.
"""

from follower.access.grants import Grant
from follower.access.tally import NamespaceTally
from follower.questions.combination import Combination
from follower.questions.cursors import COMBINATION_CURSOR, INTERSECTION_CURSOR, foreign_cursor
from follower.questions.forms import (
    AS_ASSOC_COUNT,
    AS_COUNT,
    AS_DATA,
    AS_EDGE_ID,
    AS_EDGES,
    AS_FLAG,
    AS_ID_LIST,
    AS_ID_SET,
    AS_RESULT,
    QUESTION_BYTES,
)
from follower.questions.freshness import RequiredFreshness
from follower.questions.packing import unpack_question
from follower.questions.question import Question
from tao.cache.format.constants import BY_RANK, HEAD, HIGHEST, LOOKUP, LOWEST, NEWEST_FIRST, PAGE
from tao.cache.format.entry import Entry
from tao.cache.freshness.witness import Witness
from tao.cache.query import CacheQuery
from tao.cache.store import Cache
from tao.model.errors import Denied, InvalidArgument
from tao.model.keys import OBJECTS
from tao.model.limits import Limits
from tao.native import memory
from tao.wire.codec.kinds import LIST, STRING, STRUCT
from tao.wire.codec.parser import Parser
from tao.wire.codec.writer import Writer

IS_ASSOC = 0
GET_ASSOC = 1
GET_ASSOC_DATA = 2
LIST_ASSOC = 3
LIST_ASSOC_BY_RANK = 4
GET_ASSOC_TIME_RANGE = 5
GET_ASSOC_COUNT = 6
FILTER_ASSOC = 7
MULTI_GET_COUNT = 8
GET_ASSOCS = 9
READ_BATCH = 10
READ_ATOMIC = 11
PEER_READ = 12

READ_CALLS = {
    "isAssoc": IS_ASSOC,
    "getAssoc": GET_ASSOC,
    "getAssocData": GET_ASSOC_DATA,
    "listAssoc": LIST_ASSOC,
    "listAssocByRank": LIST_ASSOC_BY_RANK,
    "getAssocTimeRange": GET_ASSOC_TIME_RANGE,
    "getAssocCount": GET_ASSOC_COUNT,
    "filterAssoc": FILTER_ASSOC,
    "multiGetCount": MULTI_GET_COUNT,
    "getAssocs": GET_ASSOCS,
    "readBatch": READ_BATCH,
    "readAtomic": READ_ATOMIC,
    "peerRead": PEER_READ,
}

_TICKETS_PER_STEP = 500


class ReadArguments:
    """The arguments of one read call.

    Use `open`, `take_tickets`, then `load`; they raise InvalidArgument or Denied.
    """

    def __init__(self, parser: Parser, limits: Limits, cache: Cache, hot_reads_per_s: float) -> None:
        self.parser = parser
        self.counted = 0  # The questions before this one have been counted among the hot keys.
        self._limits = limits
        self._max_limit, self._max_batch = limits.max_limit, limits.max_batch
        self._max_page_bytes = limits.max_message // 4
        self._entries, self._answers, self._hot = cache.entries, cache.answers, cache.hot
        self._partitions = self._entries.partitions
        self.tally = NamespaceTally(self._entries)
        self.freshness = RequiredFreshness(cache.checks)
        self.witness = Witness(self._entries, cache.transactions)
        self._hot_reads_per_s = hot_reads_per_s
        self.view = Entry()
        self.question = self.new_question()  # For whoever needs one question at a time.

    def open(self, call: int, args: int, grant: Grant) -> None:
        parser = self.parser
        self.call, self._args, self.grant = READ_BATCH if call == READ_ATOMIC else call, args, grant
        # An atomic read is watched. A part of one gets evidence, and a whole one is judged by it.
        self.is_watched = self.gives_evidence = self.wants_versions = False
        self.count, self.wants_hot, self.is_part = 1, False, call == PEER_READ
        self.compact = parser.reader.compact  # The protocol of the answers.
        self.freshness.reset()
        self.missed: list[bytes] | None = None  # The keys that the cache could not answer.
        self.tickets_left = self.cost = 0
        self.has_namespaces = self._partitions.is_divided or grant.namespace is not None
        if self.has_namespaces:
            self.tally.reset()
        if call == MULTI_GET_COUNT:
            self.count = self._size_of("fromIds", parser.get(args, 2))
            self._allow(parser.get(args, 1))
        elif call == GET_ASSOCS:
            self._args = parser.get(args, 1)
            self._open_freshness(7)
        elif self.call == READ_BATCH:
            self._args = parser.get(args, 1)
            self.wants_hot = parser.get_or(self._args, 3, 0) != 0
            self.wants_versions = parser.get_or(self._args, 4, 0) != 0
            if call == READ_ATOMIC:
                self._watch(5)
            self._open_freshness(2)
            self._open_queries(parser.get(self._args, 1))
        elif call == PEER_READ:
            self._open_part(parser.get(args, 1))
        self.cost = max(1, self.cost + self.count)

    def _open_part(self, request: int) -> None:
        """The sender has checked the questions, and its client's token."""
        if not self.grant.is_peer:
            raise Denied("peerRead is only for the cluster's own nodes")
        parser, self._args = self.parser, request
        self.count = parser.string_size(parser.get(request, 1)) // QUESTION_BYTES
        self.compact, self.wants_hot = parser.get_or(request, 3, 0) != 0, parser.get_or(request, 4, 0) != 0
        self.wants_versions = parser.get_or(request, 6, 0) != 0
        if parser.has(request, 7):
            self._watch(7)

    def _watch(self, part_of_field: int) -> None:
        parser = self.parser
        self.is_watched, self.gives_evidence = True, parser.has(self._args, part_of_field)
        self.witness.begin(
            parser.to_bytes(parser.get(self._args, part_of_field)) if self.gives_evidence else None
        )

    def _open_queries(self, queries: int) -> None:
        parser, to_ids = self.parser, 0
        self.count = self._size_of("queries", queries)
        for index in range(self.count):
            if parser.has(parser.element(queries, index), 2):
                to_ids += parser.count(parser.get(parser.get(parser.element(queries, index), 2), 3))
            elif parser.has(parser.element(queries, index), 6):  # A combination costs one for each list.
                block = parser.get(parser.element(queries, index), 6)
                self.cost += parser.count(parser.get(block, 1)) + parser.count(parser.get(block, 2))
                self.cost += parser.count(parser.get(block, 3)) - 1
        if self.cost + self.count > self._max_batch:
            self._limits.check_batch("queries and lists to combine", self.cost + self.count)
        if to_ids > self._max_batch:
            self._limits.check_batch("toIds", to_ids)

    def _open_freshness(self, field_id: int) -> None:
        parser = self.parser
        if parser.has(self._args, field_id):
            freshness = parser.get(self._args, field_id)
            self.freshness.strong = parser.get_or(freshness, 2, 0) != 0
            if parser.has(freshness, 1):
                self._tickets = parser.get(freshness, 1)
                self.tickets_left = self._size_of("tickets", self._tickets)

    def take_tickets(self) -> bool:
        """Decodes the next few tickets. True while there are more."""
        parser, stop = self.parser, max(0, self.tickets_left - _TICKETS_PER_STEP)
        while self.tickets_left > stop:
            self.tickets_left -= 1
            ticket = parser.element(self._tickets, self.tickets_left)
            self.freshness.add_ticket(
                parser.reader.buffer, parser.string_at(ticket), parser.string_size(ticket)
            )
        return self.tickets_left > 0

    def _size_of(self, name: str, container: int) -> int:
        if self.parser.count(container) > self._max_batch:
            self._limits.check_batch(name, self.parser.count(container))
        return self.parser.count(container)

    def _allow(self, space: int) -> int:
        if self.grant.limits_types:
            self.grant.check_type(space)
        return space

    def new_question(self) -> Question:
        return Question(self._hot, self._hot_reads_per_s, self._max_page_bytes)

    def load(self, index: int, question: Question) -> None:
        parser, call, args, query = self.parser, self.call, self._args, question.query
        question.wants_hot, question.wants_versions = self.wants_hot, self.wants_versions
        if call == READ_BATCH:
            question.form = AS_RESULT
            self._load_query(parser.element(parser.get(args, 1), index), question)
        elif call == PEER_READ:
            at = parser.string_at(parser.get(args, 1)) + index * QUESTION_BYTES
            unpack_question(parser.reader.buffer, at, parser.string_at(parser.get(args, 2)), question)
        elif call == MULTI_GET_COUNT:
            question.form = AS_ASSOC_COUNT
            query.reset(HEAD, parser.get(args, 1), parser.element(parser.get(args, 2), index))
        elif call == GET_ASSOC_COUNT:
            question.form = AS_COUNT
            self._load_key(query, HEAD, args)
        elif call <= GET_ASSOC_DATA:
            question.form = AS_FLAG if call == IS_ASSOC else AS_EDGE_ID if call == GET_ASSOC else AS_DATA
            self._load_key(query, LOOKUP, args)
            query.with_data = call == GET_ASSOC_DATA
            query.add_id(parser.get(args, 3))
        elif call == FILTER_ASSOC:
            question.form = AS_ID_SET
            query.reset(LOOKUP, self._allow(parser.get(args, 11)), parser.get(args, 2))
            self._load_ids(query, parser.get(args, 3))
        elif call == GET_ASSOCS:
            question.form = AS_EDGES
            self._load_lookup(query, args, True)
        else:
            question.form = AS_ID_LIST
            self._load_basic_page(query, args)

    def _load_key(self, query: CacheQuery, kind: int, block: int) -> None:
        query.reset(kind, self._allow(self.parser.get(block, 1)), self.parser.get(block, 2))

    def _load_ids(self, query: CacheQuery, to_ids: int) -> None:
        for index in range(self._size_of("toIds", to_ids)):
            query.add_id(self.parser.element(to_ids, index))
        query.end_ids()

    def _load_lookup(self, query: CacheQuery, block: int, with_data: bool) -> None:
        parser = self.parser
        self._load_key(query, LOOKUP, block)
        self._load_ids(query, parser.get(block, 3))
        query.high, query.low = parser.get_or(block, 4, HIGHEST), parser.get_or(block, 5, LOWEST)
        query.hidden, query.with_data = parser.get_or(block, 6, 0) != 0, with_data

    def _load_basic_page(self, query: CacheQuery, args: int) -> None:
        parser = self.parser
        self._load_key(query, PAGE, args)
        if self.call == LIST_ASSOC:
            query.offset, query.limit = parser.get(args, 3), parser.get(args, 4)
        elif self.call == LIST_ASSOC_BY_RANK:
            query.order, query.low = BY_RANK, parser.get(args, 3)
            query.offset, query.limit = parser.get(args, 4), parser.get(args, 5)
        else:
            query.high, query.low, query.limit = parser.get(args, 3), parser.get(args, 4), parser.get(args, 5)
        self._check_page(query.offset, query.limit)

    def _check_page(self, offset: int, limit: int) -> None:
        if offset < 0 or not 0 <= limit <= self._max_limit:
            self._limits.check_page(offset, limit)

    def _load_query(self, choice: int, question: Question) -> None:
        parser, query = self.parser, question.query
        if parser.has(choice, 4):
            if self.grant.limits_types:
                self.grant.check_objects()
            query.reset(HEAD, OBJECTS, parser.get(parser.get(choice, 4), 1))
        elif parser.has(choice, 3):
            self._load_page(query, parser.get(choice, 3))
        elif parser.has(choice, 2):
            self._load_lookup(query, parser.get(choice, 2), not parser.get_or(parser.get(choice, 2), 7, 0))
        elif parser.has(choice, 1):
            self._load_key(query, HEAD, parser.get(choice, 1))
        elif parser.has(choice, 5):
            self._load_intersection(question.begin_combination(), parser.get(choice, 5))
        else:
            self._load_combination(question.begin_combination(), parser.get(choice, 6))

    def _load_page(self, query: CacheQuery, block: int) -> None:
        parser = self.parser
        self._load_key(query, PAGE, block)
        query.limit, query.offset = parser.get(block, 3), parser.get_or(block, 9, 0)
        self._check_page(query.offset, query.limit)
        query.order = parser.get_or(block, 4, NEWEST_FIRST)
        by_rank = query.order == BY_RANK
        if by_rank and (parser.has(block, 6) or parser.has(block, 7)):
            raise InvalidArgument("a page BY_RANK takes minRank, not high or low")
        if not by_rank and parser.has(block, 8):
            raise InvalidArgument("minRank is only for a page BY_RANK")
        query.high, query.low = (
            parser.get_or(block, 6, HIGHEST),
            parser.get_or(block, 8 if by_rank else 7, LOWEST),
        )
        query.hidden, query.with_data = parser.get_or(block, 10, 0) != 0, not parser.get_or(block, 11, 0)
        if parser.has(block, 5):
            self._open_cursor(parser.get(block, 5), query.order, 4 if by_rank else 3)
            query.has_after, query.after_rank = True, self._from_cursor(4) if by_rank else 0
            query.after_time, query.after_seq = self._from_cursor(3), self._from_cursor(2)
            query.after_id = self._from_cursor(1)

    def _load_intersection(self, combination: Combination, block: int) -> None:
        parser = self.parser
        self._check_page(0, parser.get(block, 5))
        combination.begin(2, 0, 0, parser.get(block, 5), INTERSECTION_CURSOR)
        combination.add_list(self._allow(parser.get(block, 1)), parser.get(block, 2))
        combination.add_list(self._allow(parser.get(block, 3)), parser.get(block, 4))
        self._start(combination, block, 6, INTERSECTION_CURSOR)

    def _load_combination(self, combination: Combination, block: int) -> None:
        parser = self.parser
        self._check_page(0, parser.get(block, 4))
        all_of, any_of = parser.count(parser.get(block, 1)), parser.count(parser.get(block, 2))
        none_of = parser.count(parser.get(block, 3))
        combination.begin(all_of, any_of, none_of, parser.get(block, 4), COMBINATION_CURSOR)
        for field_id in range(1, 4):
            for index in range(parser.count(parser.get(block, field_id))):
                named = parser.element(parser.get(block, field_id), index)
                combination.add_list(self._allow(parser.get(named, 1)), parser.get(named, 2))
        self._start(combination, block, 5, COMBINATION_CURSOR)

    def _start(self, combination: Combination, block: int, cursor_field: int, kind: int) -> None:
        if self.parser.has(block, cursor_field):
            self._open_cursor(self.parser.get(block, cursor_field), kind, 4)
            walked, time = self._from_cursor(4), self._from_cursor(3)
            combination.resume(walked, time, self._from_cursor(2), self._from_cursor(1))
        else:
            combination.start()

    def _open_cursor(self, cursor: int, kind: int, parts: int) -> None:
        at, size = self.parser.string_at(cursor), self.parser.string_size(cursor)
        if size != 1 + 8 * parts or memory.byte(self.parser.reader.buffer, at) != kind:
            raise foreign_cursor()
        self._cursor_end = at + size

    def _from_cursor(self, parts_from_end: int) -> int:
        return memory.load(self.parser.reader.buffer, self._cursor_end - 8 * parts_from_end, 8)

    def weigh(self) -> int:
        """Checks every question, and returns their weight."""
        weight = 0
        for index in range(self.count):
            self.load(index, self.question)
            weight += self.question.weight()
        return weight

    def keys(self) -> set[bytes]:
        question, keys = self.new_question(), set()  # The read may be under way, and using its own.
        for index in range(self.count):
            self.load(index, question)
            keys.update(question.keys())
        return keys

    def select(self, query: CacheQuery, entry: Entry) -> bool:
        """Whether the cache answers, as freshly as the call asks. If so, `entry` is its view."""
        freshness = self.freshness
        if freshness.needs_database(query):
            return False
        min_sequence = max(freshness.min_sequence(query), query.seen)
        if not self._entries.open_trusted(entry, query.space, query.id, min_sequence, True):
            return False
        if query.kind == HEAD and query.space != OBJECTS:
            return True
        self._entries.open_body(entry)
        return (
            query.kind == HEAD or query.select(entry) or self._answers.select(query, entry, entry) is not None
        )

    def token_namespace(self) -> str | None:
        if self.is_part and self.parser.has(self._args, 5):
            return self.parser.to_text(self.parser.get(self._args, 5))
        return self.grant.token.namespace

    def accept(self, query: CacheQuery, entry: Entry, is_hit: bool) -> None:
        """Call it before answering from an entry, if `has_namespaces`, and for a hit straight after `select`.

        Only now is an object's type known.
        """
        if entry.has_object and self.grant.limits_types:
            self.grant.check_object(query.id, entry.object_type)
        if is_hit:
            self.tally.add_hit()
        else:
            self.tally.add_miss(query.space, entry, self.token_namespace())

    def is_general(self) -> bool:
        """Whether it is a general call, whose reply has a `degraded` field."""
        return self.call >= GET_ASSOCS

    def begin_result(self, writer: Writer) -> None:
        if self.is_general():
            writer.field(STRUCT, 0, 0)
        if self.call in (MULTI_GET_COUNT, READ_BATCH):
            writer.field(LIST, self.call == READ_BATCH, 0)
            writer.list_header(STRUCT, self.count)
        elif self.is_part:
            writer.field(STRING, 1, 0)
            self._answers_at = writer.begin_string()

    def end_result(self, writer: Writer, degraded: bool) -> None:
        if self.is_part:
            writer.end_string(self._answers_at)
        if self.is_general():
            writer.flag_field(2, 1, degraded)
            if self.gives_evidence:
                writer.field(STRING, 3, 2)
                writer.binary(self.witness.evidence())
            writer.end_struct()
        writer.end_struct()
