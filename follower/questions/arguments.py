"""What holds for the whole of a read call: its freshness, its cost, and the start and end of its reply.

The numbers that are passed to the parser are the IDL's field ids.
"""

from collections.abc import Callable

from follower.access.grants import Grant
from follower.access.tally import NamespaceTally
from follower.questions.forms import QUESTION_BYTES
from follower.questions.freshness import RequiredFreshness
from follower.questions.loading.questions import QuestionLoader
from follower.questions.loading.read_calls import (
    GET_ASSOCS,
    MULTI_GET_COUNT,
    PEER_READ,
    READ_ATOMIC,
    READ_BATCH,
)
from follower.questions.question import Question
from tao.cache.format.constants import HEAD
from tao.cache.format.entry import Entry
from tao.cache.freshness.witness import Witness
from tao.cache.query import CacheQuery
from tao.cache.store import Cache
from tao.model.errors import Denied, InvalidArgument
from tao.model.keys import OBJECTS
from tao.model.limits import MAX_WALKS, Limits
from tao.wire.codec.kinds import LIST, STRING, STRUCT
from tao.wire.codec.parser import Parser
from tao.wire.codec.writer import Writer

_TICKETS_PER_STEP = 500


class ReadArguments:
    """The arguments of one read call.

    Use `open`, `take_tickets`, then `load`; they raise InvalidArgument or Denied.
    """

    def __init__(self, parser: Parser, limits: Limits, cache: Cache, hot_reads_per_s: float) -> None:
        self.parser = parser
        self.counted = 0  # The questions before this one have been counted among the hot keys.
        self._limits = limits
        self._loader = QuestionLoader(parser, limits)
        self._max_batch = limits.max_batch
        self._max_page_bytes = limits.max_message // 4
        self._entries, self._answers, self._hot = cache.entries, cache.answers, cache.hot
        self._partitions = self._entries.partitions
        self.tally = NamespaceTally(self._entries)
        self.freshness = RequiredFreshness(cache.checks)
        self.witness = Witness(self._entries, cache.transactions)
        self._hot_reads_per_s = hot_reads_per_s
        self.view = Entry()
        self.question = self.new_question()  # For whoever needs one question at a time.
        self.has_caller_gone: Callable[[], bool] | None = None  # Set for a call with walks.

    def open(self, call: int, args: int, grant: Grant) -> None:
        parser = self.parser
        self.call, self._args, self.grant = READ_BATCH if call == READ_ATOMIC else call, args, grant
        # An atomic read is watched. For a part of an atomic read, the node gives its evidence. For a whole
        # read, the node judges the evidence itself.
        self.is_watched = self.gives_evidence = self.wants_versions = False
        self.count, self.wants_hot, self.is_part = 1, False, call == PEER_READ
        self.compact = parser.reader.compact  # The protocol of the answers.
        self.freshness.reset()
        self.missed: list[bytes] | None = None  # The keys that the cache could not answer.
        self.tickets_left = self.cost = self.walk_count = 0
        self.has_namespaces = self._partitions.is_divided or grant.namespace is not None
        if self.has_namespaces:
            self.tally.reset()
        if call == MULTI_GET_COUNT:
            self.count = self._loader.size_of("fromIds", parser.get(args, 2))
            grant.check_type(parser.get(args, 1))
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
            if self.walk_count:
                self._open_walks()
        elif call == PEER_READ:
            self._open_part(parser.get(args, 1))
        self.cost = max(1, self.cost + self.count)
        self._loader.open(self.call, self._args, grant)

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
        if parser.has(request, 8):
            self.walk_count, self.walk_steps = 1, parser.get(request, 8)

    def _open_walks(self) -> None:
        if self.is_watched:
            raise InvalidArgument("a walk or a path cannot be part of an atomic read")
        if self.walk_count > MAX_WALKS:
            raise InvalidArgument(
                f"there are {self.walk_count} walks and paths, over the limit of {MAX_WALKS}"
            )
        self.wants_sequences = self.parser.get_or(self._args, 6, 0) != 0

    def _watch(self, part_of_field: int) -> None:
        parser = self.parser
        self.is_watched, self.gives_evidence = True, parser.has(self._args, part_of_field)
        self.witness.begin(
            parser.to_bytes(parser.get(self._args, part_of_field)) if self.gives_evidence else None
        )

    def _open_queries(self, queries: int) -> None:
        parser, to_ids = self.parser, 0
        self.count = self._loader.size_of("queries", queries)
        for index in range(self.count):
            if parser.has(parser.element(queries, index), 2):
                to_ids += parser.count(parser.get(parser.get(parser.element(queries, index), 2), 3))
            elif parser.has(parser.element(queries, index), 6):  # A combination costs one for each list.
                block = parser.get(parser.element(queries, index), 6)
                self.cost += parser.count(parser.get(block, 1)) + parser.count(parser.get(block, 2))
                self.cost += parser.count(parser.get(block, 3)) - 1
            elif self.is_walk(index):
                self.walk_count += 1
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
                self.tickets_left = self._loader.size_of("tickets", self._tickets)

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

    def new_question(self) -> Question:
        return Question(self._hot, self._hot_reads_per_s, self._max_page_bytes)

    def load(self, index: int, question: Question) -> None:
        question.wants_hot, question.wants_versions = self.wants_hot, self.wants_versions
        self._loader.load(index, question)

    def query_at(self, index: int) -> int:
        """The parser's block for one Query of a batch."""
        return self.parser.element(self.parser.get(self._args, 1), index)

    def is_walk(self, index: int) -> bool:
        """A path counts as a walk."""
        query = self.query_at(index)
        return self.parser.has(query, 7) or self.parser.has(query, 8)

    def weigh(self) -> int:
        """Checks every question, and returns their weight."""
        weight = 0
        for index in range(self.count):
            self.load(index, self.question)
            weight += self.question.weight()
        return weight

    def keys(self) -> set[bytes]:
        question, keys = self.new_question(), set()  # The read may be using `self.question`.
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
        """Call this before answering from an entry, if `has_namespaces`.

        For a hit, call it right after `select`.

        The check cannot be made sooner, because an object's type is known only from its entry.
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
