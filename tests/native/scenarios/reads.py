"""Whole read calls, sound and damaged, on a cache that their misses fill and that changes keep current."""

from follower.access.grants import Grant
from follower.activity.samples import Caller
from follower.api.call_stats import CallStats
from follower.api.calls import CALLS
from follower.api.hits import Hits
from follower.questions.cursors import CursorKind, encode_cursor
from follower.questions.loading.read_calls import READ_CALLS
from tao.cache.bounds import Bounds
from tao.cache.format.entry import Entry
from tao.cache.hot import HotKeys
from tao.cache.store import Cache
from tao.catalog.tokens import TokenRecord
from tao.messages.peer import Event
from tao.model.errors import Denied, InvalidArgument
from tao.model.keys import OBJECTS
from tao.model.limits import Limits
from tao.model.slots import slot_of
from tao.model.tickets import encode_ticket
from tao.wire.codec.kinds import FRAMED, HEADER
from tao.wire.codec.parser import plan_of
from tao.wire.codec.protocols import BINARY, COMPACT, UNLIMITED, Malformed, MessageKind
from tao.wire.codec.writer import Writer
from tao.wire.replies import METHODS, read_call
from tao.wire.splitter import Splitter
from tests.native.scenarios.damage import damaged
from tests.native.scenarios.graph import Graph
from tests.native.scenarios.messages import call, framed
from tests.native.scenarios.values import Values, integer

_NAMES = [*READ_CALLS, *["readBatch"] * 10]
_GRANT = Grant(TokenRecord("any", ""))
_LIMITS = Limits(max_limit=100, max_batch=50)


def run(rng):
    graph = Graph(rng)
    node, values = _Node(rng, graph), Values(rng, _choices(rng, graph), optional=0.2)
    for _ in range(25):
        name, compact, framing = rng.choice(_NAMES), rng.random() < 0.5, rng.choice([FRAMED, HEADER])
        sound = call(rng, name, values.record(METHODS[name].args), compact)
        for message in (sound, damaged(rng, sound), damaged(rng, sound), sound):
            stream = framed(rng, message, compact, framing)
            yield node.hit(stream, framing)
            yield node.miss(message, compact)
            yield node.hit(stream, framing)
            if rng.random() < 0.3:
                node.cache.apply(Event([graph.change()]))


def _choices(rng, graph):
    """Arguments that mostly name what the graph has."""

    def mostly(usual, bits):
        return lambda: rng.choice(usual) if rng.random() < 0.95 else integer(rng, bits)

    def several(choose):
        return lambda: [choose() for _ in range(rng.choice([0, 1, 3, 16]))]

    def cursor():
        kind = rng.choice([*list(CursorKind)[:4], CursorKind.COMBINATION])
        first = [rank()] if kind == CursorKind.BY_RANK else [rng.randint(0, 1)] * (kind > CursorKind.BY_RANK)
        return encode_cursor(kind, [*first, time(), integer(rng), to_id()])

    space, id_, to_id = mostly(graph.types, 32), mostly(graph.ids, 64), mostly(graph.to_ids, 64)
    time, rank = mostly(graph.times, 64), mostly(graph.ranks, 32)
    return {
        **dict.fromkeys(["assoc_type", "other_type"], space),
        **dict.fromkeys(["id", "from_id", "other_id"], id_),
        **dict.fromkeys(["high", "low"], time),
        **dict.fromkeys(["rank", "min_rank"], rank),
        "to_id": to_id,
        "to_ids": several(to_id),
        "from_ids": several(id_),
        "limit": mostly([0, 1, 3, 20, 100], 32),
        "offset": mostly([0, 0, 1, 5, 2**31 - 1], 32),
        "cursor": cursor,
        "tickets": lambda: [encode_ticket({slot_of(id_()): rng.choice([0, 1, 2**32, 2**63 - 1])})],
    }


class _Node:
    def __init__(self, rng, graph):
        self._graph = graph
        bounds = rng.choice([Bounds(), Bounds(2, 8, 4, 2, 600)])
        # Nothing is evicted, since the builds reckon sizes differently.
        self.cache = Cache(2**22, bounds, clock=lambda: 0.0)
        HotKeys.__init__(self.cache.hot, lambda: 0.0, seed=rng.getrandbits(32))  # It cannot be replaced.
        self._hits = Hits(self.cache, CALLS, _LIMITS, 50.0, CallStats())

    def hit(self, stream, framing):
        splitter, out = Splitter(2**24, 32, UNLIMITED, framing), Writer(False)
        splitter.feed(stream)
        assert splitter.find()
        if not self._hits.answer(splitter, out, _GRANT, Caller("app", "host", None), None):
            assert out.at == 0
            return ("no hit",)
        self._check_reply(out.to_bytes(), framing)
        return "hit", out.to_bytes()

    def _check_reply(self, reply, framing):
        splitter = Splitter(2**24, 32, UNLIMITED, framing)
        splitter.feed(reply)
        message = splitter.next_message()
        codec = COMPACT if splitter.compact else BINARY
        name, kind, _, offset = codec.read_header(message)
        assert (kind, splitter.buffered()) == (MessageKind.REPLY, 0)
        try:
            assert codec.decode(METHODS[name].result, message, offset).success is not None
        except InvalidArgument as error:
            # Stored text is passed on unchecked.
            assert self._graph.has_damage and ".fields" in str(error) and "UTF-8" in str(error), error

    def miss(self, message, compact):
        """As a node answers what `Hits` would not. Here an exception shows, where `Hits` hides them all."""
        read, out = self._hits.borrow(), Writer(compact)
        parser = read.parser
        parser.reader.open(bytearray(message), 0, len(message), compact)
        try:
            name = read_call(parser.reader, FRAMED, 0).name
            if name not in READ_CALLS:
                return ("no read",)
            read.open(READ_CALLS[name], parser.parse(plan_of(METHODS[name].args)), _GRANT)
            assert not read.take_tickets()
            weight = read.weigh()
        except (Malformed, InvalidArgument, Denied) as error:
            return "refused", type(error).__name__, str(error)
        if read.walk_count:
            return "walk", weight  # The scenario `walks` runs those.
        for index in range(read.count):
            read.load(index, question := read.new_question())
            is_done = False
            while not is_done:
                if (entry := self._entry_for(read, question)) is None:
                    return ("no snapshot",)
                try:
                    is_done = question.answer(entry, out)
                except ValueError as error:
                    assert self._graph.has_damage and question.query.space == OBJECTS, error
                    return "damaged object", str(error)
        return "answered", weight, out.to_bytes()

    def _entry_for(self, read, question):
        query, entry = question.query, Entry()
        if read.select(query, entry):
            return entry
        wider = question.wider(self.cache.peek(query.key()), self.cache.bounds)
        for fetch in filter(None, [wider, query.exact()]):
            if (snapshot := self._graph.snapshot(fetch)) is None:
                assert query.hidden
                return None
            entry = self.cache.finish_fill(self.cache.begin_fill(fetch), snapshot)
            if query.select(entry):
                return entry
        raise AssertionError("an exact fetch always answers")
