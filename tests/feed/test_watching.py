"""Cursors, parts, snapshots and errors, through both clients, a stock one and the commands."""

import asyncio
import json
import pickle
from itertools import islice

import pytest
from pydantic import TypeAdapter

import tao
from tao.model.slots import slot_of
from tests.feed.conftest import LIKES, NOT_KEPT, POST, SAVED, Reader, put, told
from tests.support import wait_until
from tests.support.commands import Commands
from tests.support.layouts import ids_in_quarters
from tests.support.manual import examples
from tests.support.raw import idl


def rows(changes):
    return [each.edge or each.object for each in changes]


def write_everywhere(graph, number, each=3):
    graph.write_batch([put(LIKES, id_, to_id) for id_ in ids_in_quarters(number) for to_id in range(each)])


@pytest.mark.parametrize("wait_s", [0, 5])
def test_each_changes_cursor_goes_on_with_all_the_rest(grid, graph, wait_s):
    start = graph.watch_page([LIKES]).cursor
    graph.watch_page([LIKES], after=start, wait_s=0.2)  # From here on the node has the leaders' tails.
    write_everywhere(graph, 100 + wait_s)
    wait_until(lambda: len(graph.watch_page([LIKES], after=start, wait_s=wait_s).items) == 12, "all changes")
    changes = graph.watch_page([LIKES], after=start, wait_s=wait_s).items
    with tao.Client(grid.nodes[1].address, discover=False) as other:
        for index, change in enumerate(changes):
            rest = other.watch_page([LIKES], after=tao.to_jsonable(change)["cursor"]).items
            assert sorted(map(repr, rows(rest))) == sorted(map(repr, rows(changes[index + 1 :])))


def test_small_pages_give_every_place_its_turn(graph):
    reader = Reader(graph, [LIKES], [], limit=2)
    write_everywhere(graph, 110, each=5)
    changes = reader()
    assert len({each.edge.from_id for each in changes[:8]}) == 4
    for id_ in ids_in_quarters(110):
        assert [each.edge.to_id for each in changes if each.edge.from_id == id_] == list(range(5))


def test_parts_are_disjoint_and_a_cursor_can_be_split(graph):
    whole, readers = Reader(graph, [LIKES], []), [Reader(graph, [LIKES], [], part=(i, 3)) for i in range(3)]
    graph.write_batch([put(LIKES, 200 + n, 1) for n in range(30)])
    for index, reader in enumerate(readers):
        expected = [200 + n for n in range(30) if slot_of(200 + n) * 3 // 16384 == index]
        assert sorted(each.edge.from_id for each in reader()) == expected
        split = graph.watch_page([LIKES], after=whole.cursor, part=(index, 3)).items
        assert sorted(each.edge.from_id for each in split) == expected
    with pytest.raises(tao.InvalidArgument, match="another part"):
        graph.watch_page([LIKES], after=readers[0].cursor)


def test_a_snapshot_resumes_anywhere_and_joins_the_log(graph):
    graph.write_batch(
        [put(SAVED, id_, n, time=5, hidden=n == 1) for id_ in ids_in_quarters(300) for n in range(3)]
    )
    graph.add_object(POST, {"text": "old"})
    stored = [*graph.scan_assocs(SAVED), *graph.scan_objects(POST)]
    cursor, snapshot = None, []
    while len(snapshot) < len(stored):
        # Only some of each page is taken.
        snapshot += graph.watch_page([SAVED], [POST], cursor, snapshot=True, limit=4).items[:3]
        cursor = snapshot[-1].cursor
    assert rows(snapshot) == stored and all(each.in_snapshot and not each.created for each in snapshot)
    with pytest.raises(tao.InvalidArgument, match="snapshot of other types"):
        graph.watch_page([SAVED], after=cursor)
    graph.delete_assoc(SAVED, stored[0].from_id, stored[0].to_id)
    assert told(graph.watch_page([SAVED], [POST], cursor).items) == [("-", SAVED, stored[0].to_id)]
    halves = [Reader(graph, [SAVED], [], snapshot=True, part=(index, 2))() for index in range(2)]
    assert rows(halves[0] + halves[1]) == list(graph.scan_assocs(SAVED)) and all(halves)


def test_readers_that_are_caught_up_cost_the_database_nothing(grid, graph):
    def database_reads():
        return sum(node.counters()["feed_database_reads"] for node in grid.nodes)

    watches, before = [graph.watch([LIKES]) for _ in range(3)], database_reads()
    for number in range(400, 405):
        write_everywhere(graph, number, each=1)
        for watch in watches:
            assert {each.edge.from_id for each in islice(watch, 4)} == set(ids_in_quarters(number))
    assert database_reads() == before


def test_the_async_client_with_unsigned_ids(grid):
    async def watch():
        async with tao.AsyncClient(grid.address, unsigned_ids=True) as graph:
            changes = graph.watch([LIKES], [POST], after=(await graph.watch_page([LIKES])).cursor)
            waiting = asyncio.ensure_future(anext(changes))
            await graph.add_assoc(LIKES, 2**64 - 1, 2**63)
            edge = await waiting
            await graph.put_object(2**64 - 2, POST, {"text": "far"})
            return edge, await anext(changes)

    edge, found = asyncio.run(watch())
    assert (edge.edge.from_id, edge.edge.to_id, found.object.id) == (2**64 - 1, 2**63, 2**64 - 2)


def test_a_page_can_be_pickled_and_returned_by_a_web_framework(graph):
    cursor = graph.watch_page([LIKES]).cursor
    graph.add_assoc(LIKES, 450, 1)
    page = graph.watch_page([LIKES], after=cursor)
    assert page.caught_up and pickle.loads(pickle.dumps(page)) == page
    as_json = json.loads(TypeAdapter(tao.ChangePage).dump_json(page))
    assert as_json == tao.to_jsonable(page) and as_json["items"][0]["edge"]["from_id"] == 450


def test_a_stock_client_waits_and_joins_a_changes_cursor(grid, graph):
    with grid.nodes[2].thrift() as stock:
        request = idl().WatchRequest(assocTypes=[LIKES], waitMs=30)
        empty = stock.watchChanges(request)
        assert (empty.changes, empty.caughtUp) == ([], True)
        graph.write_batch([put(LIKES, 500, 1), put(LIKES, 500, 2)])
        request.after, request.waitMs = empty.cursor, 5000
        page = stock.watchChanges(request)
        request.after = page.cursorStart + page.changes[0].cursorEnd
        assert [each.edge.toId for each in page.changes + stock.watchChanges(request).changes] == [1, 2, 2]


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ({"assoc_types": [NOT_KEPT]}, f"`tao feed enable --type {NOT_KEPT}`"),
        ({"object_types": [LIKES]}, f"`tao feed enable --object-type {LIKES}`"),
        ({"assoc_types": []}, "at least one"),
        ({"assoc_types": LIKES}, "takes a list"),
        ({"part": (2, 2)}, "0 <= i < n"),
        ({"part": (0, 20_000)}, "0 <= i < n"),
        ({"part": (1,)}, "pair"),
        ({"limit": 0}, "at least 1"),
        ({"limit": 10_001}, "max_limit"),
        ({"wait_s": -1}, "wait_s"),
        ({"after": b""}, "not one that"),
    ],
)
def test_a_bad_argument_is_named(graph, arguments, reason):
    with pytest.raises(tao.InvalidArgument, match=reason):
        graph.watch_page(**{"assoc_types": [LIKES]} | arguments)


def test_a_damaged_or_foreign_cursor_is_refused(graph):
    of_a_page = graph.watch_page([LIKES]).cursor
    write_everywhere(graph, 600)
    bad = [graph.page_assocs(LIKES, ids_in_quarters(600)[0], 1).cursor]
    for cursor in (
        of_a_page,
        graph.watch_page([LIKES], after=of_a_page).items[0].cursor,
        graph.watch_page([LIKES], snapshot=True).items[0].cursor,
    ):
        bad += [cursor[:at] + bytes([cursor[at] ^ 1]) + cursor[at + 1 :] for at in range(len(cursor))]
        bad += [cursor + b"\0", *[cursor[:-cut] for cut in range(1, 40)]]
    for cursor in bad:
        with pytest.raises(tao.InvalidArgument, match="not one that"):
            graph.watch([LIKES], after=cursor)


def test_the_command_goes_on_from_its_cursor_file(grid, graph, tmp_path):
    def watch():
        printed = Commands("--server", grid.address)(
            f"watch --type 30 --object-type 31 --snapshot --until-caught-up --cursor-file {tmp_path}/cursor"
        )
        return [json.loads(line) for line in printed.splitlines()]

    graph.add_assoc(30, 700, 1, b"\xff")
    [old] = [each for each in watch() if each.get("edge", {}).get("from_id") == 700]
    assert (old["kind"], old["in_snapshot"], old["edge"]["data"]) == ("PUT", True, {"base64": "/w=="})
    graph.delete_object(graph.add_object(31, {"text": "a\nb"}))
    assert [(each["kind"], each["object"]["fields"]) for each in watch()] == [
        (kind, {"text": "a\nb"}) for kind in ("PUT", "REMOVE")
    ]
    assert watch() == []


@pytest.mark.parametrize("example", examples("change-feeds.md", "python"), ids=["watch", "search", "fan-out"])
def test_an_example_of_the_manual_runs(grid, example):
    assert "assert " in example
    exec(example.replace("127.0.0.1:9090", grid.address), {})
