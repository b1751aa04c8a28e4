"""What each kind of write looks like in the change feed."""

import pytest

import tao
from tao import EdgeAction, EdgeWrite, ObjectAction, ObjectWrite
from tests.feed.conftest import FOLLOWED_BY, FOLLOWS, LIKES, NOT_KEPT, POST, SAVED, USER, Reader, put, told
from tests.support import wait_until
from tests.support.commands import Commands
from tests.support.layouts import ids_in_quarters, keep_in_feed


def test_an_edges_changes_have_the_whole_row(graph):
    reader, states = Reader(graph), []
    for write in (
        lambda: graph.add_assoc(LIKES, 1, 2, b"first"),
        lambda: graph.set_assoc_rank(LIKES, 1, 2, 7),
        lambda: graph.hide_assoc(LIKES, 1, 2),
        lambda: graph.restore_assoc(LIKES, 1, 2),
        lambda: graph.change_assoc_type(LIKES, 1, 2, SAVED),
    ):
        write()
        states += [
            each for kind in (LIKES, SAVED) for each in graph.get_assocs(kind, 1, [2], include_hidden=True)
        ]
    assert graph.pop_assocs(SAVED, 1) == states[-1:]
    changes = reader()
    assert [sign for sign, *_ in told(changes)] == list("+===-+-")
    assert [each.edge for each in changes] == [*states[:4], states[3], states[4], states[4]]
    assert changes[2].edge.hidden and not any(each.in_snapshot or each.object for each in changes)


def test_what_changes_nothing_is_no_change(graph):
    graph.put_assoc(LIKES, 3, 1, time=50)
    reader = Reader(graph)
    graph.delete_assoc(LIKES, 3, 2)
    graph.put_assoc(LIKES, 3, 1, time=40, keep_newer=True)
    graph.write_batch([put(LIKES, 3, 1, if_version=0), put(NOT_KEPT, 3, 1)])
    graph.invalid(LIKES, 3)
    graph.put_object(3, NOT_KEPT, {})
    for _ in range(2):
        graph.add_assoc(LIKES, 3, 9, request_id="once")
    assert told(reader()) == [("+", LIKES, 9)]


def test_writes_that_share_a_commit_are_each_a_change_in_order(graph):
    reader = Reader(graph)
    graph.write_batch(
        [put(LIKES, 4, 1), put(LIKES, 4, 2), put(LIKES, 4, 1), EdgeWrite(EdgeAction.REMOVE, LIKES, 4, 2)]
    )
    assert told(reader()) == [("+", LIKES, 1), ("+", LIKES, 2), ("=", LIKES, 1), ("-", LIKES, 2)]
    add_one = ObjectWrite(ObjectAction.INCREMENT, 4, fields={"n": 1})
    as_type = [ObjectWrite(ObjectAction.PUT, 4, each, {"n": 0}) for each in (USER, POST)]
    graph.write_batch([], [as_type[0], add_one, add_one, as_type[1], as_type[0]])
    changes = reader()
    assert [each[:2] for each in told(changes)] == [
        *[("+", USER), ("=", USER), ("=", USER), ("-", USER)],
        *[("+", POST), ("-", POST), ("+", USER)],
    ]
    assert [each.object.fields["n"] for each in changes] == [0, 1, 2, 2, 0, 0, 0]


def test_a_purge_and_its_inverses(graph):
    ada, *others = ids_in_quarters(50)
    graph.put_object(ada, USER, {"name": "Ada"})
    reader = Reader(graph)
    graph.write_batch([put(FOLLOWS, ada, each) for each in others])
    graph.purge(ada)
    changes = []
    wait_until(lambda: changes.extend(reader()) or len(changes) == 13, "the inverses")
    edges = [(FOLLOWS, each) for each in others] + [(FOLLOWED_BY, ada)] * 3
    assert sorted(told(changes)) == sorted(
        [("-", USER, ada), *[(sign, *each) for sign in "+-" for each in edges]]
    )
    assert [each.object.fields for each in changes if each.object] == [{"name": "Ada"}]


def test_an_atomic_batch_appears_only_if_it_commits(graph):
    writes, reader = [put(LIKES, each, 1) for each in ids_in_quarters(60)], Reader(graph)
    for failing in range(4):
        with pytest.raises(tao.Conflict):
            check = EdgeWrite(EdgeAction.CHECK, SAVED, writes[failing].from_id, 1, if_exists=True)
            graph.write_batch([*writes, check], atomic=True)
    assert reader() == []
    graph.write_batch(writes, atomic=True)
    assert sorted(each.edge.from_id for each in reader()) == sorted(each.from_id for each in writes)


def test_expiry_is_a_removal(graph):
    changes = graph.watch(object_types=[POST])
    post = graph.add_object(POST, {"text": "brief"}, ttl_ms=50)
    added, removed = next(changes), next(changes)
    assert told([added, removed]) == [("+", POST, post), ("-", POST, post)] and added.object == removed.object


def test_an_import_appears(grid, graph, tmp_path):
    (path := tmp_path / "edges.csv").write_text("".join(f"{7000 + n},{n}\n" for n in range(40)))
    reader = Reader(graph)
    Commands("--server", grid.address)(f"import {path} --type {SAVED}")
    assert sorted(told(reader())) == [("+", SAVED, n) for n in range(40)]


def test_large_rows_come_whole_although_their_writes_did_not_read_them(cluster_url, start_node):
    keep_in_feed(cluster_url, [LIKES], [POST])
    data, text = bytes(range(256)) * 200, "x" * 200_000
    with tao.Client(start_node(cluster_url, max_message=2**21, max_object_data=300_000).address) as graph:
        graph.add_assoc(LIKES, 1, 2, data)
        posts = [graph.add_object(POST, {"text": text}) for _ in range(14)]
        reader = Reader(graph, [LIKES], [POST])
        graph.hide_assoc(LIKES, 1, 2)
        graph.delete_assoc(LIKES, 1, 2)
        assert [each.edge.data for each in reader()] == [data, data]
        add_one = ObjectWrite(ObjectAction.INCREMENT, posts[0], fields={"n": 1})
        graph.write_batch([], [add_one] * 3)
        assert [each.object.fields for each in reader()] == [{"text": text, "n": 3}]
        # Together they are more than one transaction may load, and more than one reply may hold.
        with pytest.raises(tao.InvalidArgument, match="too much for the change feed"):
            graph.write_batch([], [ObjectWrite(ObjectAction.REMOVE, each) for each in posts], atomic=True)
        reply = graph.write_batch([], [add_one, *[ObjectWrite(ObjectAction.REMOVE, each) for each in posts]])
        assert all(each.applied for each in reply.objects)
        removed = {
            each.object.id: each.object.fields for each in reader() if each.kind == tao.ChangeKind.REMOVE
        }
        assert removed == {each: {"text": text} for each in posts} | {posts[0]: {"text": text, "n": 4}}
