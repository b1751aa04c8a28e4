"""Loads each item of a read call into a question, and checks it against the limits and the caller's token.

The numbers that are passed to the parser are the IDL's field ids.
"""

from follower.access.grants import Grant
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
    AS_WALK,
    QUESTION_BYTES,
)
from follower.questions.loading.read_calls import (
    FILTER_ASSOC,
    GET_ASSOC,
    GET_ASSOC_COUNT,
    GET_ASSOC_DATA,
    GET_ASSOCS,
    IS_ASSOC,
    LIST_ASSOC,
    LIST_ASSOC_BY_RANK,
    MULTI_GET_COUNT,
    PEER_READ,
    READ_BATCH,
)
from follower.questions.packing import unpack_question
from follower.questions.question import Question
from tao.cache.format.constants import BY_RANK, HEAD, HIGHEST, LOOKUP, LOWEST, NEWEST_FIRST, PAGE
from tao.cache.query import CacheQuery
from tao.model.errors import InvalidArgument
from tao.model.keys import OBJECTS
from tao.model.limits import Limits
from tao.native import memory
from tao.wire.codec.parser import Parser


class QuestionLoader:
    def __init__(self, parser: Parser, limits: Limits) -> None:
        self._parser = parser
        self._limits = limits
        self._max_limit, self._max_batch = limits.max_limit, limits.max_batch

    def open(self, call: int, args: int, grant: Grant) -> None:
        """`args` is the block of the call's request struct, or of its arguments if it has none."""
        self._call, self._args, self._grant = call, args, grant

    def size_of(self, name: str, container: int) -> int:
        if self._parser.count(container) > self._max_batch:
            self._limits.check_batch(name, self._parser.count(container))
        return self._parser.count(container)

    def _allow(self, space: int) -> int:
        if self._grant.limits_types:
            self._grant.check_type(space)
        return space

    def load(self, index: int, question: Question) -> None:
        parser, call, args, query = self._parser, self._call, self._args, question.query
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
        query.reset(kind, self._allow(self._parser.get(block, 1)), self._parser.get(block, 2))

    def _load_ids(self, query: CacheQuery, to_ids: int) -> None:
        for index in range(self.size_of("toIds", to_ids)):
            query.add_id(self._parser.element(to_ids, index))
        query.end_ids()

    def _load_lookup(self, query: CacheQuery, block: int, with_data: bool) -> None:
        parser = self._parser
        self._load_key(query, LOOKUP, block)
        self._load_ids(query, parser.get(block, 3))
        query.high, query.low = parser.get_or(block, 4, HIGHEST), parser.get_or(block, 5, LOWEST)
        query.hidden, query.with_data = parser.get_or(block, 6, 0) != 0, with_data

    def _load_basic_page(self, query: CacheQuery, args: int) -> None:
        parser = self._parser
        self._load_key(query, PAGE, args)
        if self._call == LIST_ASSOC:
            query.offset, query.limit = parser.get(args, 3), parser.get(args, 4)
        elif self._call == LIST_ASSOC_BY_RANK:
            query.order, query.low = BY_RANK, parser.get(args, 3)
            query.offset, query.limit = parser.get(args, 4), parser.get(args, 5)
        else:
            query.high, query.low, query.limit = parser.get(args, 3), parser.get(args, 4), parser.get(args, 5)
        self._check_page(query.offset, query.limit)

    def _check_page(self, offset: int, limit: int) -> None:
        if offset < 0 or not 0 <= limit <= self._max_limit:
            self._limits.check_page(offset, limit)

    def _load_query(self, choice: int, question: Question) -> None:
        parser, query = self._parser, question.query
        if parser.has(choice, 4):
            if self._grant.limits_types:
                self._grant.check_objects()
            query.reset(HEAD, OBJECTS, parser.get(parser.get(choice, 4), 1))
        elif parser.has(choice, 3):
            self._load_page(query, parser.get(choice, 3))
        elif parser.has(choice, 2):
            self._load_lookup(query, parser.get(choice, 2), not parser.get_or(parser.get(choice, 2), 7, 0))
        elif parser.has(choice, 1):
            self._load_key(query, HEAD, parser.get(choice, 1))
        elif parser.has(choice, 5):
            self._load_intersection(question.begin_combination(), parser.get(choice, 5))
        elif parser.has(choice, 6):
            self._load_combination(question.begin_combination(), parser.get(choice, 6))
        else:
            question.form = AS_WALK
            self._load_start_of_walk(query, choice)

    def _load_start_of_walk(self, query: CacheQuery, choice: int) -> None:
        """The first list that a walk or a path reads, or its first object. Its call is counted under that."""
        parser = self._parser
        if parser.has(choice, 8):
            self._load_key(query, HEAD, parser.get(choice, 8))
            return
        ids, hops = parser.get(parser.get(choice, 7), 1), parser.get(parser.get(parser.get(choice, 7), 2), 1)
        space = parser.get(parser.element(hops, 0), 1) if parser.count(hops) else OBJECTS
        query.reset(HEAD, space, parser.element(ids, 0) if parser.count(ids) else 0)

    def _load_page(self, query: CacheQuery, block: int) -> None:
        parser = self._parser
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
        parser = self._parser
        self._check_page(0, parser.get(block, 5))
        combination.begin(2, 0, 0, parser.get(block, 5), INTERSECTION_CURSOR)
        combination.add_list(self._allow(parser.get(block, 1)), parser.get(block, 2))
        combination.add_list(self._allow(parser.get(block, 3)), parser.get(block, 4))
        self._start(combination, block, 6, INTERSECTION_CURSOR)

    def _load_combination(self, combination: Combination, block: int) -> None:
        parser = self._parser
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
        if self._parser.has(block, cursor_field):
            self._open_cursor(self._parser.get(block, cursor_field), kind, 4)
            walked, time = self._from_cursor(4), self._from_cursor(3)
            combination.resume(walked, time, self._from_cursor(2), self._from_cursor(1))
        else:
            combination.start()

    def _open_cursor(self, cursor: int, kind: int, parts: int) -> None:
        at, size = self._parser.string_at(cursor), self._parser.string_size(cursor)
        if size != 1 + 8 * parts or memory.byte(self._parser.reader.buffer, at) != kind:
            raise foreign_cursor()
        self._cursor_end = at + size

    def _from_cursor(self, parts_from_end: int) -> int:
        return memory.load(self._parser.reader.buffer, self._cursor_end - 8 * parts_from_end, 8)
