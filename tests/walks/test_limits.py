"""What a walk may not be, and how much work it may do."""

from contextlib import closing

import pytest

import tao
from tao import InvalidArgument, each, walk
from tests.support import wait_until
from tests.support.cluster import Cluster
from tests.support.layouts import declare
from tests.support.raw import idl
from tests.walks.graphs import costs_of, store

FOLLOWS, POSTED, FRIENDS, LIKED_BY = 1, 2, 3, 4
ME, STAR = 0, 1
FOLLOWEES = range(1, 41)
BUDGET = 500


@pytest.fixture(scope="module")
def budgeted(tmp_path_factory):
    """ME follows 40 people, on two shards. STAR has 10,200 posts, and each of the others has 20."""
    url = f"sqlite:///{tmp_path_factory.mktemp('budget') / 'tao.db'}"
    with Cluster(url, shards=2, nodes=0, lease_s=30, max_walk_edges=BUDGET) as cluster:
        declare(url, inverses=[(FRIENDS, FRIENDS)])
        cluster.add_nodes("s0"), cluster.add_nodes("s1")
        cluster.settle()
        with closing(tao.Client(cluster.nodes[0].address, discover=False)) as client:
            store(client, [(FOLLOWS, ME, each, 0) for each in FOLLOWEES])
            store(client, [(POSTED, STAR, 100_000 + n, 10 * n - 101_000) for n in range(10_200)])
            store(
                client,
                [(POSTED, who, 100 * who + n, 50 * n + who) for who in FOLLOWEES[1:] for n in range(20)],
            )
            yield client


def nested(count):
    outer = walk(1)
    for number in range(count):
        outer = outer.with_rows(str(number), each())
    return outer


def repeated(step, count, start=None):
    start = start or walk(1).out(1)
    for number in range(count):
        start = step(start, number)
    return start


def steps(**fields):
    return tao.WalkQuery([1], tao.WalkSteps(**{"hops": [tao.Hop(1)]} | fields))


@pytest.mark.parametrize(
    ("query", "reason"),
    [
        (lambda: repeated(tao.Walk.out, 4), "at most 4 hops"),
        (lambda: steps(hops=[tao.Hop(1)] * 5, newest=1), "5 hops, over the limit of 4"),
        (lambda: walk(*range(10_001)), "10001 ids to start from, over max_batch"),
        (lambda: walk(1).out(1).without(*range(10_001)).newest(1), "withoutIds, over max_batch"),
        (lambda: walk(1).out(1).newest(10_001), "over max_limit"),
        (lambda: walk(1).out(1).most_paths(-1), "must not be negative"),
        (lambda: walk(1).out(1, -1).newest(1), "must not be negative"),
        (lambda: walk(*range(101)).with_rows("a", each().out(1).newest(100)), "'a' may give 10100 rows"),
        (lambda: nested(9), "9 nested walks"),
        (lambda: repeated(lambda w, n: w.not_in(1, n), 17).newest(1), "17 lists in onlyIn and notIn"),
        (lambda: repeated(tao.Walk.with_count, 33, walk(1)), "33 objects, counts and edges"),
        (lambda: repeated(tao.Walk.with_count, 11, walk(1).out(1).newest(10_000)), "110000 objects"),
        (lambda: walk(1).with_rows("é" * 33, each()), "1 to 64 bytes"),
        (lambda: tao.PathQuery(1, 1, 2, 33), "maxHops must be from 0 to 32"),
        (lambda: walk(1).out(1), r"newest\(n\) or most_paths\(n\)"),
        (lambda: walk(1).out(1).with_object(), "with_object needs rows"),
        (lambda: walk(1).out(1).newest(1).out(1), "use with_rows"),
        (lambda: walk(1).without(1), "must come after a hop"),
        (lambda: each().out(1).newest(1), "only for with_rows"),
        (lambda: walk(1).with_rows("a", walk(2)), "starts with each"),
        (lambda: walk(1).with_edge_to(1, 2).with_edge_to(1, 3), "type 1 twice"),
        (lambda: walk(1).out("follows").newest(1), r"hops\[0\].assocType must be"),
        (lambda: walk(1.5), "an id must be an int"),
        (lambda: steps(), "exactly one of newest and mostPaths"),
        (lambda: steps(hops=[], newest=1), "has no hop"),
        (lambda: steps(newest=1, with_counts=[2, 2]), "names a type twice"),
        (
            lambda: tao.WalkQuery([], tao.WalkSteps([]), [tao.NestedWalk("a", tao.WalkSteps([]), 0)]),
            "an earlier",
        ),
        (
            lambda: tao.WalkQuery([], tao.WalkSteps([]), [tao.NestedWalk("a", tao.WalkSteps([]))] * 2),
            "named 'a'",
        ),
        (lambda: walk(1).out(1).newest(1).as_query(bytes(25)), "not one that this kind"),
        (lambda: walk(1).out(1).most_paths(1).as_query(bytes(25)), "only a walk that ends in newest"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_it_is_refused_before_anything_is_read(graph, assoc_type, query, reason):
    before = graph.node_stats().counters["walks"]
    with pytest.raises(InvalidArgument, match=reason):
        graph.read_batch([walk(1).with_count(assoc_type), query()])
    assert graph.node_stats().counters["walks"] == before


def test_it_is_no_part_of_an_atomic_read_or_a_transaction(graph, server):
    query = walk(1).out(1).newest(1)
    with pytest.raises(InvalidArgument, match="cannot be part of an atomic read"):
        graph.read_batch([query], atomic=True)
    for call in (
        lambda tx: tx.query(query),
        lambda tx: tx.read_batch([query]),
        lambda tx: tx.shortest_path(1, 1, 2),
    ):
        with pytest.raises(InvalidArgument, match="a transaction cannot check a walk"):
            graph.transaction(call)
    with pytest.raises(InvalidArgument, match="101 walks and paths"):
        graph.read_batch([query] * 101)
    with server.thrift() as stock, pytest.raises(idl().TaoError, match="cannot be part of an atomic read"):
        stock.readAtomic(idl().ReadRequest([idl().Query(path=idl().PathQuery(1, 1, 2))]))


def test_the_walks_of_a_call_share_a_limit_on_their_ids(graph):
    wide = walk(*range(10_000)).out(1).without(*range(10_000)).newest(0)
    with pytest.raises(InvalidArgument, match="over 100000 ids in fromIds and withoutIds"):
        graph.read_batch([wide] * 5 + [walk(1)])
    assert len(graph.read_batch([wide] * 5).results) == 5


def test_past_the_budget_the_error_names_the_hop(budgeted):
    posts = walk(ME).out(FOLLOWS)
    with pytest.raises(InvalidArgument, match=r"hop 2, on type 2, .* max_walk_edges \(500\): limit that hop"):
        budgeted.query(posts.out(POSTED).most_paths(1))
    with pytest.raises(InvalidArgument, match="hop 1 of 'all', on type 2"):
        budgeted.query(posts.newest(39).with_rows("all", each().out(POSTED).most_paths(1)))
    with pytest.raises(InvalidArgument, match="hop 2"):  # Each shard's part is within the budget.
        budgeted.query(posts.out(POSTED, 12).most_paths(1))
    assert costs_of(budgeted, posts.out(POSTED, 11).most_paths(1))["hop 2"].edges == 11 * 40


def test_a_celebrity_costs_no_more_than_anyone(budgeted):
    timeline = walk(ME).out(FOLLOWS).out(POSTED).newest(20)
    for _ in range(2):
        assert costs_of(budgeted, timeline)["hop 2"].edges <= 3 * 20
    assert STAR in {row.via for row in budgeted.query(timeline).items}


def test_one_list_is_paged_at_any_depth(budgeted):
    posts, cursor, ids = walk(STAR).out(POSTED).newest(400), None, []
    for _ in range(4):
        page = budgeted.query(posts, cursor)
        ids, cursor = ids + [row.id for row in page.items], page.cursor
    assert ids == list(range(110_199, 108_599, -1))


def test_a_short_filter_is_looked_up_in_a_long_list(budgeted):
    store(budgeted, [(LIKED_BY, ME, post, 0) for post in (100_000, 105_000, 7)])
    liked = walk(STAR).out(POSTED).only_in(LIKED_BY, ME).newest(3)
    assert [row.id for row in budgeted.query(liked).items] == [105_000, 100_000]
    assert costs_of(budgeted, liked)["hop 1"].edges == 2


@pytest.mark.parametrize("order", ["newest", "most_paths"])
def test_a_short_list_is_looked_up_in_a_long_filter(budgeted, order):
    ids = [*range(5, 10), *range(100_000, 100_100), *range(200_000, 200_005)]
    store(
        budgeted, [(LIKED_BY, 2, id_, id_) for id_ in ids] + [(LIKED_BY, 7, 1, 0), (LIKED_BY, 100_001, 2, 0)]
    )

    def found(query):
        return [row.id for row in budgeted.query(getattr(query, order)(7)).items]

    liked, rank = walk(2).out(LIKED_BY), lambda some: sorted(some, reverse=order == "newest")[:7]
    assert found(liked.only_in(POSTED, STAR)) == rank(ids[5:-5])
    assert found(liked.not_in(POSTED, STAR)) == rank(ids[:5] + ids[-5:])
    assert found(liked.not_in(POSTED, STAR).out(LIKED_BY)) == [1]


def test_a_path_is_searched_from_the_end_with_fewer_edges(budgeted):
    store(budgeted, [(FRIENDS, STAR, fan, 0) for fan in range(1000, 1600)])
    store(budgeted, [(FRIENDS, 1000, 2000, 0), (FRIENDS, 2000, 3000, 0)])
    path = [STAR, 1000, 2000, 3000]
    wait_until(lambda: budgeted.shortest_path(FRIENDS, 3000, STAR) == path[::-1], "the inverses")
    wait_until(lambda: budgeted.shortest_path(FRIENDS, STAR, 3000) == path, "the inverses")
    assert budgeted.shortest_path(POSTED, STAR, 100_000) == [STAR, 100_000]
    with pytest.raises(InvalidArgument, match=r"hop 1, on type 2, .*lower maxHops"):
        budgeted.shortest_path(POSTED, STAR, 5)
