"""Calls wait for each other only where their order needs it, and contention starves none of them.

A stock client pipelines calls on one in-order connection, while the database is 5 ms away. If each call took
a turn at the database, the last would run out of time. Answers must be those of making the calls one by one.
"""

import itertools
import socket
import threading
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from types import SimpleNamespace

import pytest

import tao
from benchmarks.measuring.encoding import FRAMED_BINARY
from benchmarks.measuring.meters import WrongReply
from tao.catalog.setup import init_cluster
from tao.model.slots import SLOT_COUNT, id_in_slot
from tests.support import NodeProcess, wait_until
from tests.support.commands import Commands
from tests.support.proxy import Proxy
from tests.support.raw import idl

pytestmark = pytest.mark.mysql

CALLS = 500
FEW_CALLS = 20
# On average, at least this many calls must share each commit or statement on a shard.
SHARING = 8
ROUND_TRIP_S = 0.005
LONG_LIST = 1200  # This is more than a node caches of one list.

PLAIN, FOLLOWS, FOLLOWED_BY, FRIENDS = range(1, 5)
INVERSES = {FOLLOWS: FOLLOWED_BY, FOLLOWED_BY: FOLLOWS, FRIENDS: FRIENDS}
TYPE_NAMES = {PLAIN: "plain", FOLLOWS: "primary", FOLLOWED_BY: "inverse", FRIENDS: "symmetric"}

thrift = idl()
_numbers = itertools.count(1)

# These reduce a general call's reply to the part that can be predicted.
SUMMARIES = {
    "writeBatch": lambda reply: [
        (each.applied, each.error, _n_of(each)) for each in reply.edges + reply.objects
    ],
    "writeAtomic": lambda reply: SUMMARIES["writeBatch"](reply),
    "readBatch": lambda reply: [_n_of(each.graphObject) for each in reply.results],
    "popAssocs": lambda reply: [edge.toId for edge in reply.edges],
    "clearAssocs": lambda reply: (reply.removed, reply.done),
    "scanAssocs": lambda reply: [edge.toId for edge in reply.edges],
}


def _n_of(holder):
    return holder.fields["n"].integer if holder and holder.fields else None


def new_ids(count, shards=1):
    """Unused ids in many slots of s0, or in s0 and s1 by turns."""
    half = SLOT_COUNT // 2
    numbers = itertools.islice(_numbers, count)
    return [id_in_slot(n * 7919 % half + half * (index % shards), n) for index, n in enumerate(numbers)]


class Script:
    """Calls, each with the answer that it would get if they were made one by one."""

    def __init__(self):
        self.stored_edges, self.stored_objects, self.calls = [], [], []
        self.lists = defaultdict(list)  # The newest edge is first.
        self.counters = {}

    def store(self, assoc_type, from_id, to_ids):
        """These edges exist before the calls begin."""
        for to_id in to_ids:
            self.stored_edges.append((assoc_type, from_id, to_id))
            self._link(assoc_type, from_id, to_id)

    def store_counter(self, id_):
        self.stored_objects.append(id_)
        self.counters[id_] = 0

    def expect(self, answer, method, *arguments):
        self.calls.append((method, arguments, answer))

    def add(self, *edge):
        self._link(*edge)
        self.expect(True, "addAssoc", *edge, "")

    def delete(self, *edge):
        self.expect(self._unlink(*edge), "deleteAssoc", *edge)

    def has(self, assoc_type, from_id, to_id):
        self.expect(to_id in self.lists[assoc_type, from_id], "isAssoc", assoc_type, from_id, to_id)

    def page(self, *key, offset=0):
        self.expect(self.lists[key][offset : offset + 3], "listAssoc", *key, offset, 3)

    def count(self, *key):
        self.expect(len(self.lists[key]), "getAssocCount", *key)

    def pop(self, *key, newest=False):
        to_id = self.lists[key][0 if newest else -1]
        self._unlink(*key, to_id)
        self.expect([to_id], "popAssocs", thrift.PopRequest(*key, 1, newest))

    def clear(self, *key):
        removed = [self._unlink(*key, to_id) for to_id in list(self.lists[key])]
        self.expect((len(removed), True), "clearAssocs", thrift.ClearRequest(*key))

    def increment(self, id_):
        self.counters[id_] += 1
        self.expect([(True, None, self.counters[id_])], "writeBatch", _incrementing(id_, "n"))

    def add_and_increment(self, assoc_type, from_id, to_id):
        self._link(assoc_type, from_id, to_id)
        self.counters[from_id] += 1
        put = thrift.EdgeWrite(thrift.EdgeAction.PUT, assoc_type, from_id, to_id)
        results = [(True, None, None), (True, None, self.counters[from_id])]
        self.expect(results, "writeAtomic", _incrementing(from_id, "n", put))

    def read_counter(self, id_):
        request = thrift.ReadRequest([thrift.Query(graphObject=thrift.ObjectQuery(id_))])
        self.expect([self.counters[id_]], "readBatch", request)

    def _link(self, *edge):
        self._unlink(*edge)
        for key, to_id in _directions(*edge):
            self.lists[key].insert(0, to_id)

    def _unlink(self, assoc_type, from_id, to_id):
        if found := to_id in self.lists[assoc_type, from_id]:
            for key, other in _directions(assoc_type, from_id, to_id):
                self.lists[key].remove(other)
        return found


def _directions(assoc_type, from_id, to_id):
    yield (assoc_type, from_id), to_id
    if assoc_type in INVERSES:
        yield (INVERSES[assoc_type], to_id), from_id


def _incrementing(id_, field, *edges):
    write = thrift.ObjectWrite(thrift.ObjectAction.INCREMENT, id_, fields={field: thrift.Value(integer=1)})
    return thrift.WriteRequest(list(edges), [write])


@pytest.fixture(scope="module")
def cluster(mysql_host):
    """Two shards, of which s0 also has a follower. Each test uses ids of its own."""
    with ExitStack() as stack:
        url = mysql_host.create_database()
        stack.callback(mysql_host.drop_database, url)
        init_cluster(url, 2)
        for assoc_type in (FOLLOWS, FRIENDS):
            Commands("--db", url)(f"type set {assoc_type} --inverse {INVERSES[assoc_type]}")
        link = stack.enter_context(Proxy.to_database(url))
        leaders = [stack.enter_context(NodeProcess(link.url, shard=shard)) for shard in ("s0", "s1")]
        follower = stack.enter_context(closing(NodeProcess(link.url))).start(leader=False)
        follower.wait_for(lambda: not follower.stats().degraded, "it followed its leader")
        link.delay(ROUND_TRIP_S / 2)
        yield SimpleNamespace(leaders=leaders, leader=leaders[0], follower=follower)


@pytest.fixture(params=["at an idle leader", "at a follower, beside a writer"])
def play(request, cluster):
    """Plays a script and checks the outcome. `sharing` names a counter that the calls must keep low."""
    has_writer = "writer" in request.param
    node = cluster.follower if has_writer else cluster.leader

    def totals():
        return sum((Counter(leader.counters()) for leader in cluster.leaders), Counter())

    def play_script(script, *, sharing=None, shards=1):
        store(cluster.leader, script)
        with ExitStack() as stack:
            writes = stack.enter_context(rewriting(cluster.leader, script)) if has_writer else []
            before, writes_before = totals(), len(writes)
            answers = pipelined(node, script.calls)
            used = totals() - before
            others = len(writes) - writes_before + has_writer  # One more may be under way.
        failures = Counter(str(answer) for answer in answers if isinstance(answer, WrongReply))
        assert not failures, f"{failures.total()} calls failed, such as {failures.most_common(1)}"
        assert answers == [answer for *_, answer in script.calls]
        check_stored(node, script)
        # Each of the other client's writes may take a commit on a shard. Its statements cannot be told
        # from those of the misses, so only an idle node's are bounded.
        if sharing == "commits" or (sharing and not has_writer):
            assert 0 < used[sharing] <= shards * (len(script.calls) // SHARING + others)

    return play_script


def store(node, script):
    edges = [
        tao.EdgeWrite(tao.EdgeAction.PUT, *edge, time=time)
        for time, edge in enumerate(script.stored_edges, 1)
    ]
    zero = tao.to_values({"n": 0})
    objects = [tao.ObjectWrite(tao.ObjectAction.PUT, id_, 1, zero) for id_ in script.stored_objects]
    with tao.Client(node.address, discover=False, timeout_s=60) as client:
        reply = client.write_batch(edges, objects)
    assert all(result.applied for result in reply.edges + reply.objects)


@contextmanager
def rewriting(node, script):
    """Another client writes the script's stored rows meanwhile, in ways that change none of its answers."""
    results, stopping = [], threading.Event()

    def write():
        edges, objects = itertools.cycle(script.stored_edges[::-1]), itertools.cycle(script.stored_objects)
        with node.thrift() as client:
            while not stopping.is_set():
                if script.stored_edges:
                    results.append(client.setAssocRank(*next(edges), 1 + len(results)))
                if script.stored_objects:
                    [result] = client.writeBatch(_incrementing(next(objects), "other")).objects
                    assert result.applied, result
                    results.append(True)

    with ThreadPoolExecutor(1) as pool:
        writer = pool.submit(write)
        try:
            wait_until(lambda: any(results) or writer.done(), "the other client's first write")
            yield results
        finally:
            stopping.set()
        writer.result()


def pipelined(node, calls):
    """Sends every call before it reads a reply. A call that failed gives its error as the answer."""
    requests = [FRAMED_BINARY.request(method, arguments, n) for n, (method, arguments, _) in enumerate(calls)]
    with socket.create_connection((node.host, node.port), 60) as link, link.makefile("rb") as replies:
        link.sendall(b"".join(requests))
        return [_read_answer(method, replies) for method, *_ in calls]


def _read_answer(method, replies):
    length = replies.read(4)
    try:
        answer, _ = FRAMED_BINARY.decode(method, length + replies.read(int.from_bytes(length)))
    except WrongReply as error:
        return error
    return SUMMARIES[method](answer) if method in SUMMARIES else answer


def check_stored(node, script):
    """Every list is in the right order, in both directions, in the cache and in the database."""
    pages = [tao.PageQuery(*key, len(to_ids) + 1, ids_only=True) for key, to_ids in script.lists.items()]
    with tao.Client(node.address, discover=False, timeout_s=60) as client:
        for strong in (False, True):
            results = client.read_batch(pages, strong=strong).results
            assert [each.to_ids for each in results] == list(script.lists.values())
            objects = client.get_objects(list(script.counters), strong=strong)
            assert [each.fields["n"] for each in objects] == list(script.counters.values())


def with_list(assoc_type, length, shards=1):
    """A script in which one id has a stored list, and that list's key."""
    script, key = Script(), (assoc_type, id_in_slot(0, next(_numbers)))
    script.store(*key, new_ids(length, shards))
    return script, key


def for_types_and_shards(*cases):
    """Each case is a type and the number of shards that its edges lead to."""
    names = [f"{TYPE_NAMES[edge_type]} on {shards}" for edge_type, shards in cases]
    return pytest.mark.parametrize(("edge_type", "shards"), cases, ids=names)


@for_types_and_shards((PLAIN, 1), *itertools.product(INVERSES, (1, 2)))
def test_edges_from_one_id_share_commits(play, edge_type, shards):
    script, key = with_list(edge_type, 4, shards)
    for other in new_ids(CALLS, shards):
        script.add(*key, other)
    play(script, sharing="commits", shards=shards)


@for_types_and_shards((PLAIN, 1), (FOLLOWS, 1), (FOLLOWS, 2), (FRIENDS, 2))
def test_edges_to_one_id_share_commits(play, edge_type, shards):
    script, (_, popular) = with_list(INVERSES.get(edge_type, edge_type), 4, shards)
    for other in new_ids(CALLS, shards):
        script.add(edge_type, other, popular)
    play(script, sharing="commits", shards=shards)


@pytest.mark.parametrize("shards", [1, 2])
def test_writes_of_a_few_pairs_from_either_end_share_commits(play, shards):
    script, (_, popular) = with_list(FOLLOWED_BY, 7, shards)
    fans = itertools.cycle(list(script.lists[FOLLOWED_BY, popular]))
    for number, fan in zip(range(CALLS), fans, strict=False):
        edge = (FOLLOWS, fan, popular) if number % 2 else (FOLLOWED_BY, popular, fan)
        (script.add if number % 3 else script.delete)(*edge)
    play(script, sharing="commits", shards=shards)


def test_membership_misses_on_one_long_list_share_statements(play):
    script, key = with_list(PLAIN, LONG_LIST)
    for to_id in [*script.lists[key][-CALLS // 2 :], *new_ids(CALLS // 2)]:
        script.has(*key, to_id)
    play(script, sharing="sql_statements")


def test_misses_of_every_kind_on_one_long_list_share_statements(play):
    script, key = with_list(PLAIN, LONG_LIST)
    for number, to_id in enumerate(script.lists[key][-CALLS // 5 :]):
        script.page(*key, offset=LONG_LIST - 1 - number)
        script.expect("", "getAssocData", *key, to_id)
        script.expect([to_id], "filterAssoc", *key, [to_id, -number])
        script.expect([script.stored_edges[number][2]], "getAssocTimeRange", *key, number + 1, number + 1, 9)
        script.count(*key)
    play(script, sharing="sql_statements")


@pytest.mark.parametrize("shards", [1, 2])
def test_misses_on_many_keys_share_statements(play, shards):
    script = Script()
    reads = itertools.cycle([script.page, script.count, lambda *key: script.has(*key, 1)])
    for id_, read in zip(new_ids(CALLS * 3 // 4, shards), reads, strict=False):
        script.store(PLAIN, id_, [1, 2])
        read(PLAIN, id_)
    for id_ in new_ids(CALLS // 4, shards):
        script.store_counter(id_)
        script.read_counter(id_)
    play(script, sharing="sql_statements", shards=shards)


@pytest.mark.parametrize("objects", [1, 100])
def test_increments_share_commits(play, objects):
    script, ids = Script(), new_ids(objects)
    for id_ in ids:
        script.store_counter(id_)
    for id_ in ids * (CALLS // objects):
        script.increment(id_)
    play(script, sharing="commits")


@pytest.mark.parametrize(("edge_type", "owners"), [(PLAIN, 1), (PLAIN, 100), (FOLLOWS, 1)])
def test_atomic_batches_share_commits(play, edge_type, owners):
    script, ids = Script(), new_ids(owners)
    for id_ in ids:
        script.store_counter(id_)
    for id_, to_id in zip(itertools.cycle(ids), new_ids(CALLS)):
        script.add_and_increment(edge_type, id_, to_id)
    play(script, sharing="commits")


@for_types_and_shards((PLAIN, 1), (FOLLOWS, 1), (FOLLOWS, 2), (FOLLOWED_BY, 1))
def test_pops_of_one_list_share_commits(play, edge_type, shards):
    script, key = with_list(edge_type, CALLS + 4, shards)
    for number in range(CALLS):
        script.pop(*key, newest=number >= CALLS * 4 // 5)
    play(script, sharing="commits", shards=shards)


def test_pops_of_many_lists_share_commits(play):
    script = Script()
    for id_ in new_ids(CALLS):
        script.store(PLAIN, id_, [1, 2])
        script.pop(PLAIN, id_)
    play(script, sharing="commits")


# A read must not see the write after it, so each write below may need a commit of its own.


def test_writes_and_reads_of_one_list_take_turns(play):
    script, key = with_list(PLAIN, 4)
    for to_id in new_ids(CALLS // 4):
        script.add(*key, to_id)
        script.page(*key)
        script.count(*key)
        script.has(*key, to_id)
    play(script)


def test_writes_and_reads_of_one_object_take_turns(play):
    script, [id_] = Script(), new_ids(1)
    script.store_counter(id_)
    for _ in range(CALLS // 4):
        script.increment(id_)
        script.increment(id_)
        script.read_counter(id_)
        script.read_counter(id_)
    play(script)


def test_writes_and_reads_of_a_pair_on_two_shards_take_turns(play):
    script, key = with_list(FOLLOWED_BY, 4, shards=2)
    for fan in new_ids(FEW_CALLS // 2, shards=2):
        script.add(FOLLOWS, fan, key[1])
        script.page(*key)
    play(script)


def test_clears_of_one_list_keep_their_place_among_its_writes(play):
    script, key = with_list(FOLLOWS, 4, shards=2)
    for _ in range(FEW_CALLS // 4):
        for to_id in new_ids(2, shards=2):
            script.add(*key, to_id)
        script.clear(*key)
        script.count(*key)
    play(script)


def test_clears_of_many_lists_all_finish(play):
    script = Script()
    for id_ in new_ids(FEW_CALLS):
        script.store(PLAIN, id_, [1, 2])
        script.clear(PLAIN, id_)
    play(script)


def test_recounts_keep_their_place_among_a_lists_writes(play):
    script, key = with_list(PLAIN, 4)
    for to_id in new_ids(FEW_CALLS // 2):
        script.add(*key, to_id)
        script.expect(True, "invalid", *key)
        script.count(*key)
    play(script)


def test_scans_all_finish(play, assoc_type):
    script, key = with_list(assoc_type, 10)  # The list is in the first slot, where a scan begins.
    for limit in itertools.islice(itertools.cycle(range(1, 10)), FEW_CALLS):
        script.expect(script.lists[key][::-1][:limit], "scanAssocs", thrift.ScanRequest(assoc_type, limit))
    play(script)
