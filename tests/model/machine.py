"""The steps from which hypothesis builds histories."""

from collections import deque
from copy import copy
from functools import partial

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from tests.model import strategies as draw
from tests.model.checked import CheckedClient
from tests.model.edges import Action, T

STRANGERS = list(range(1000, 1040))
small_limits = st.integers(1, 4)


class GraphMachine(RuleBasedStateMachine):
    def __init__(self, client):
        super().__init__()
        self.graph = CheckedClient(client)
        self.recent_reads = deque(maxlen=3)
        self.walks = deque(maxlen=3)

    @initialize(writes=st.lists(draw.edge_writes([Action.PUT]), min_size=20, max_size=30), cold=st.booleans())
    def populate(self, writes, cold):
        self.write_batch(writes, [])
        if cold:
            self.crowd_the_cache()

    @invariant()
    def recent_reads_are_still_right(self):
        # The next write must correct what a read left in the cache. This also follows each miss with a hit.
        for read in self.recent_reads:
            read()

    @rule(key=draw.lists, to_id=draw.to_ids, data=draw.data)
    def add_assoc(self, key, to_id, data):
        self.graph.write_basic("addAssoc", Action.PUT, key, to_id, data=data)

    @rule(key=draw.lists, to_id=draw.to_ids)
    def delete_assoc(self, key, to_id):
        self.graph.write_basic("deleteAssoc", Action.REMOVE, key, to_id)

    @rule(key=draw.lists, to_id=draw.to_ids)
    def refresh_update_time(self, key, to_id):
        self.graph.write_basic("refreshUpdateTime", Action.TOUCH, key, to_id)

    @rule(key=draw.lists, to_id=draw.to_ids, rank=draw.ranks)
    def set_assoc_rank(self, key, to_id, rank):
        self.graph.write_basic("setAssocRank", Action.SET_RANK, key, to_id, rank=rank)

    @rule(key=draw.lists)
    def invalid(self, key):
        assert self.graph.client.invalid(*key) is True

    @rule(edges=st.lists(draw.edge_writes(), max_size=8), objects=st.lists(draw.object_writes(), max_size=4))
    def write_batch(self, edges, objects):
        known_edges, known_objects = self.graph.edges.edges, self.graph.objects.objects
        self.graph.write_batch(
            [_with_version(w, known_edges.get((w.assocType, w.fromId, w.toId))) for w in edges],
            [_with_version(w, known_objects.get(w.id)) for w in objects],
        )

    @rule(write=draw.edge_writes())
    def write_edge(self, write):
        self.write_batch([write], [])

    @rule(write=draw.edge_writes([Action.PUT, Action.TOUCH]), pick=st.integers(0, 20))
    def write_at_the_time_of_another_edge(self, write, pick):
        write = copy(write)
        write.time = self._time((write.assocType, write.fromId), (pick,))
        self.write_batch([write], [])

    @rule(write=draw.object_writes())
    def write_object(self, write):
        self.write_batch([], [write])
        if write.id is not None:
            self._read(self.graph.read_batch, [T.Query(graphObject=T.ObjectQuery(write.id))])

    @rule(
        call=st.sampled_from(["is_assoc", "get_assoc", "get_assoc_data"]), key=draw.lists, to_id=draw.to_ids
    )
    def read_edge(self, call, key, to_id):
        self._read(getattr(self.graph, call), key, to_id)

    @rule(key=draw.lists, offset=draw.offsets, limit=draw.limits)
    def list_assoc(self, key, offset, limit):
        self._read(self.graph.list_assoc, key, offset, limit)

    @rule(key=draw.lists, rank=draw.ranks, offset=draw.offsets, limit=draw.limits)
    def list_by_rank(self, key, rank, offset, limit):
        self._read(self.graph.list_by_rank, key, rank, offset, limit)

    @rule(key=draw.lists, high=st.just(draw.I64_MAX) | draw.bounds, low=draw.bounds, limit=draw.limits)
    def time_range(self, key, high, low, limit):
        self._read(self.graph.time_range, key, self._time(key, high), self._time(key, low), limit)

    @rule(key=draw.lists, to_ids=draw.some_to_ids)
    def filter_assoc(self, key, to_ids):
        self._read(self.graph.filter_assoc, key, to_ids)

    @rule(key=draw.lists)
    def count(self, key):
        self._read(self.graph.count, key)

    @rule(key=draw.lists, others=st.lists(draw.lists, max_size=4))
    def multi_count(self, key, others):
        self._read(self.graph.multi_count, key[0], [from_id for _, from_id in others])

    @rule(query=draw.lookups())
    def get_assocs(self, query):
        self._read(self.graph.get_assocs, self._with_times(query))

    @rule(
        queries=st.lists(draw.queries, max_size=5), fresh=draw.rarely(st.sampled_from(["strong", "ticket"]))
    )
    def read_batch(self, queries, fresh):
        queries = [copy(query) for query in queries]
        for query in queries:
            query.page = query.page and self._with_times(query.page)
            query.lookup = query.lookup and self._with_times(query.lookup)
        freshness = {"strong": T.Freshness(strong=True), "ticket": T.Freshness(tickets=[self.graph.ticket])}
        self._read(self.graph.read_batch, queries, freshness.get(fresh))

    @rule(query=draw.pages(limit=small_limits, offset=st.sampled_from([0, 0, 1])))
    def start_paging(self, query):
        self._turn_page(self._with_times(query), None)

    @precondition(lambda self: self.walks)
    @rule(meanwhile=st.lists(draw.edge_writes(), max_size=3))
    def keep_paging(self, meanwhile):
        if meanwhile:
            self.write_batch(meanwhile, [])
        self._turn_page(*self.walks.popleft())

    @rule(key=draw.lists, other=draw.lists, limit=small_limits)
    def intersect(self, key, other, limit):
        self.graph.intersect(key, other, limit)

    @rule(type_=st.sampled_from(draw.TYPES), limit=st.sampled_from([2, 5, 100]))
    def scan_assocs(self, type_, limit):
        self.graph.scan_assocs(type_, limit)

    @rule(type_=st.sampled_from(draw.OBJECT_TYPES), limit=small_limits)
    def scan_objects(self, type_, limit):
        self.graph.scan_objects(type_, limit)

    @rule()
    def crowd_the_cache(self):
        self.graph.multi_count(0, STRANGERS)

    def _read(self, check, *arguments):
        check(*arguments)
        self.recent_reads.append(partial(check, *arguments))

    def _turn_page(self, query, after):
        cursor, place = self.graph.next_page(query, after)
        self.recent_reads.append(partial(self.graph.next_page, query, after))
        if cursor is not None:
            following = copy(query)
            following.cursor, following.offset = cursor, 0
            self.walks.append((following, place))

    def _time(self, key, bound):
        if not isinstance(bound, tuple):
            return bound
        edges = self.graph.edges.select(*key)
        return edges[bound[0] % len(edges)].time if edges else 0

    def _with_times(self, query):
        query, key = copy(query), (query.assocType, query.fromId)
        query.high, query.low = self._time(key, query.high), self._time(key, query.low)
        return query


def _with_version(write, known):
    write = copy(write)
    version = known.version if known else 0
    stand_ins = {draw.CURRENT: version, draw.STALE: version - 1 if version > 1 else draw.I64_MAX}
    write.ifVersion = stand_ins.get(write.ifVersion, write.ifVersion)
    return write
