"""The steps from which hypothesis builds histories."""

from collections import deque
from copy import copy
from functools import partial
from itertools import zip_longest
from random import Random

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from tests.model import strategies as draw
from tests.model.checked import CheckedClient
from tests.model.edges import Action, T
from tests.model.objects import UNIQUE_FIELD, UNIQUE_TYPE
from tests.model.pairs import INVERSE, key_of, reverse, without_repeated_pairs
from tests.model.walks import random_walk

STRANGERS = list(range(1000, 1040))
small_limits = st.integers(1, 4)


class GraphMachine(RuleBasedStateMachine):
    def __init__(self, client, rows):
        super().__init__()
        self.graph = CheckedClient(client, rows)
        self.recent_reads = deque(maxlen=3)
        self.walks = deque(maxlen=3)
        self.requests = deque(maxlen=3)

    @initialize(
        writes=st.lists(draw.edge_writes([Action.PUT]), min_size=20, max_size=30),
        pairs=st.lists(draw.edge_writes([Action.PUT], draw.paired_lists, draw.people), min_size=6),
        cold=st.booleans(),
    )
    def populate(self, writes, pairs, cold):
        seed = T.ObjectWrite(T.ObjectAction.PUT, draw.OBJECT_IDS[0], 0, {"n": T.Value(integer=1)})
        self.write_batch(writes + pairs, [seed])
        if cold:
            self.overfill_the_cache()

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
        batches = without_repeated_pairs(edges), self.graph.objects.without_rivals(objects)
        for some_edges, some_objects in zip_longest(*batches, fillvalue=[]):
            self.graph.write_batch(*self._with_versions(some_edges, some_objects))

    @rule(edges=st.lists(draw.atomic_writes, max_size=5), objects=st.lists(draw.object_writes(), max_size=3))
    def write_atomic(self, edges, objects):
        self.graph.write_atomic(*self._with_versions(without_repeated_pairs(edges)[0], objects))

    @rule(key=draw.lists | draw.paired_lists, data=st.data(), write=draw.atomic_writes)
    def check_a_list(self, key, data, write):
        """The check must fail if the list has changed since it was read, and hold if nothing was written."""
        version, edges = self.graph.list_version(key)
        meanwhile = data.draw(st.lists(draw.edge_writes(lists=st.just(key), to_ids=draw.people), max_size=1))
        self.write_batch(meanwhile, [])
        later_version, later_edges = self.graph.list_version(key)
        assert later_version > version if later_edges != edges else meanwhile or later_version == version
        check = T.EdgeWrite(Action.CHECK_LIST, *key, draw.I64_MAX - 1, ifVersion=version)
        self.write_atomic([check, write], [])

    @rule(
        key=draw.lists | draw.paired_lists,
        to_id=draw.people,
        events=st.lists(
            st.tuples(st.sampled_from([Action.REMOVE, Action.PUT]), draw.times), min_size=2, max_size=3
        ),
    )
    def send_events_in_any_order(self, key, to_id, events):
        self.write_batch(
            [T.EdgeWrite(action, *key, to_id, time=time, keepNewer=True) for action, time in events], []
        )

    @rule(
        ids=st.permutations(draw.OBJECT_IDS),
        values=st.lists(draw.unique_values, min_size=2, max_size=2),
        is_atomic=st.booleans(),
        strong=st.booleans(),
    )
    def claim_values(self, ids, values, is_atomic, strong):
        version, owner = self.graph.find(values[0])
        claims = [
            T.ObjectWrite(T.ObjectAction.PUT, id_, UNIQUE_TYPE, {UNIQUE_FIELD: value})
            for id_, value in zip(ids[:2], values, strict=True)
        ]
        (self.write_atomic if is_atomic else self.write_batch)([], claims)
        later_version, later_owner = self.graph.find(values[0], T.Freshness(strong=strong))
        assert later_owner == owner or later_version != version
        self.recent_reads.append(partial(self.graph.find, values[0]))
        if later_owner is not None or not later_version:  # Otherwise the sweep may change the version.
            fields = {UNIQUE_FIELD: values[0]}
            check = T.ObjectWrite(T.ObjectAction.CHECK_VALUE, None, UNIQUE_TYPE, fields, ifVersion=version)
            self.write_atomic([], [check])

    @rule(
        edges=st.lists(draw.edge_writes(), min_size=1, max_size=4),
        objects=st.lists(draw.object_writes(), max_size=2),
        extra=draw.edge_writes([Action.PUT]),
    )
    def use_a_request_id(self, edges, objects, extra):
        """Earlier ids are used again too, after whatever has happened to their rows since."""
        batch = without_repeated_pairs(edges)[0], self.graph.objects.without_rivals(objects)[0]
        self.requests.append(self.graph.write_with_id(*self._with_versions(*batch)))
        self.graph.misuse_id(*self.requests[0], _with_version(extra, None))
        for request, first in self.requests:
            self.graph.write_again(request, first)

    @rule(key=draw.lists, limit=st.integers(0, 3), newest=draw.flags)
    def pop(self, key, limit, newest):
        self.graph.pop(key, limit, newest)

    @rule(
        key=draw.lists | draw.paired_lists,
        limit=draw.maybe(small_limits),
        whole_id=st.booleans(),
        refill=st.lists(draw.edge_writes([Action.PUT]), min_size=10, max_size=15),
    )
    def clear_or_purge(self, key, limit, whole_id, refill):
        self._read(self.graph.list_assoc, key, 0, 100)
        self.graph.purge(key[1], limit) if whole_id else self.graph.clear(key, limit)
        self.recent_reads_are_still_right()
        self.write_batch(refill, [])

    @rule(
        all_of=draw.some_lists,
        any_of=draw.some_lists,
        none_of=draw.some_lists,
        limit=st.sampled_from([1, 3, 100]),
    )
    def combine(self, all_of, any_of, none_of, limit):
        for groups in ((all_of, any_of, none_of[:1]), ([], any_of + all_of, none_of), (all_of, [], [])):
            if groups[0] or groups[1]:
                self.graph.combine(*groups, limit)

    @rule(seed=st.integers(0, 2**32), meanwhile=st.lists(draw.paired_writes, max_size=2))
    def walk(self, seed, meanwhile):
        rng, ids = Random(seed), [-1, 1, 0, draw.I64_MIN]
        spec = random_walk(rng, [0, *INVERSE], ids, [1000, 1001, 0, draw.I64_MIN, draw.I64_MAX])
        from_ids = rng.sample(ids, rng.randint(1, 3))
        cursor, last = self.graph.walk(spec, from_ids)
        self.write_batch(meanwhile, [])
        self._read(self.graph.walk, spec, from_ids, cursor, cursor and last)

    @rule(key=draw.lists | draw.paired_lists, to_id=draw.people | draw.to_ids, max_hops=st.integers(0, 3))
    def shortest_path(self, key, to_id, max_hops):
        self._read(self.graph.shortest_path, *key, to_id, max_hops)

    @rule(writes=st.lists(draw.paired_writes, min_size=1, max_size=5))
    def write_pairs(self, writes):
        keys = [key[:2] for write in writes for key in (key_of(write), reverse(key_of(write)))]
        self._read(self.graph.read_batch, [T.Query(page=T.PageQuery(*key, 100)) for key in keys])
        self.write_batch(writes, [])

    @rule(write=draw.edge_writes())
    def write_edge(self, write):
        self.write_batch([write], [])

    @rule(write=draw.edge_writes([Action.PUT, Action.TOUCH]), pick=st.integers(0, 20))
    def write_at_the_time_of_another_edge(self, write, pick):
        write = copy(write)
        write.time = self._time((write.assocType, write.fromId), (pick,))
        self.write_batch([write], [])

    @rule(
        actions=st.permutations(
            [Action.HIDE, Action.TOUCH, Action.SET_RANK, Action.SET_DATA, Action.CHANGE_TYPE]
        ),
        pick=st.integers(0, 50),
        data=st.data(),
    )
    def put_an_edge_through_its_paces(self, actions, pick, data):
        """Most writes drawn blindly find no edge, and very few find a hidden one."""
        keys = sorted(self.graph.edges.edges) or [(0, 0, 0)]
        type_, from_id, to_id = keys[pick % len(keys)]
        self._read(self.graph.list_by_rank, (type_, from_id), draw.I32_MIN, 0, 100)
        self._read(self.graph.list_assoc, (type_, from_id), 0, 4)
        actions.insert(actions.index(Action.HIDE) + 1 + pick % 2, Action.RESTORE)
        for action in [*actions, Action.REMOVE]:
            self.write_batch(
                [data.draw(draw.edge_writes([action], st.just((type_, from_id)), st.just(to_id)))], []
            )
            self.recent_reads_are_still_right()

    @rule(
        first=draw.object_writes([T.ObjectAction.PUT]),
        edits=st.lists(draw.object_writes(draw.OBJECT_EDITS), min_size=3, max_size=5),
    )
    def edit_an_object(self, first, edits):
        for write in map(copy, [first, *edits]):
            write.id = first.id
            self.write_object(write)

    @rule(write=draw.edge_writes())
    def repeat_a_write(self, write):
        self.write_batch([write, write], [])

    @rule(
        key=draw.lists, to_id=draw.to_ids, time=draw.times, data=st.lists(draw.data, min_size=2, max_size=2)
    )
    def import_twice(self, key, to_id, time, data):
        for each in [data[0], *data]:
            self.write_batch([T.EdgeWrite(Action.PUT, *key, to_id, each, time, keepNewer=True)], [])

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
        queries=st.lists(draw.queries, max_size=5),
        fresh=draw.rarely(st.sampled_from(["strong", "ticket"])),
        method=st.sampled_from(["readBatch", "readAtomic"]),
    )
    def read_batch(self, queries, fresh, method):
        queries = [copy(query) for query in queries]
        for query in queries:
            query.page = query.page and self._with_times(query.page)
            query.lookup = query.lookup and self._with_times(query.lookup)
        freshness = {"strong": T.Freshness(strong=True), "ticket": T.Freshness(tickets=[self.graph.ticket])}
        self._read(self.graph.read_batch, queries, freshness.get(fresh), method)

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
    def follow_changes(self):
        self.graph.follow_changes()

    @rule()
    def overfill_the_cache(self):
        self.graph.multi_count(0, STRANGERS)

    def _read(self, check, *arguments):
        check(*arguments)
        self.recent_reads.append(partial(check, *arguments))

    def _with_versions(self, edges, objects):
        known_edges, known_objects = self.graph.edges.edges, self.graph.objects.objects
        return (
            [_with_version(write, known_edges.get(key_of(write))) for write in edges],
            [_with_version(write, known_objects.get(write.id)) for write in objects],
        )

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
