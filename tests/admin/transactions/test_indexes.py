"""`tao index`, and unique fields through moves, exports and imports."""

import asyncio
import json
from itertools import count
from types import SimpleNamespace

import pytest

from tao import Conflict, InvalidArgument
from tao.admin import walk
from tao.admin.declarations import indexes, phases
from tao.model.errors import Unavailable
from tao.model.slots import id_in_slot
from tao.routing.actions import DECIDE
from tests.admin.conftest import LEASE_S, Operator
from tests.catalog.test_upgrade import add_old_node, oldest_code
from tests.support.commands import Commands
from tests.support.lab import until
from tests.support.layouts import ids_in_quarters
from tests.transactions.conftest import LIKES, POST, USER
from tests.transactions.helping import Interruption, likes, put_object

IDS = A, B, C, D = ids_in_quarters(6)
ENTRIES = "SELECT id FROM tao_edge WHERE assoc_type < 0"


async def owner(node, value):
    found = await node.client.find_object(POST, "slug", value, strong=True)
    return found and found.id


async def test_an_index_is_filled_in_under_load_removed_and_added_again(lab, tao):
    leader, node = await tao.node(), await tao.node()
    old = [put_object(id_, slug=f"Old {id_}") for id_ in range(1, 41)]
    await node.client.write_batch([], [*old, put_object(50), put_object(51, USER, slug="Old 1")])
    await node.client.put_object(52, POST, {"slug": "Old 2"}, expires_at=1)
    stop, slugs = asyncio.Event(), {id_: f"old {id_}" for id_ in range(1, 41)}

    async def rename():
        for number in count():
            await node.client.update_object(id_ := 1 + number % 10, {"slug": f"new {number}"})
            slugs[id_] = f"new {number}"
            if stop.is_set():
                return

    writing = asyncio.create_task(rename())
    added = await tao.json(f"index add {POST} slug --ignore-case --yes")
    assert (await tao.json("check"))["checked"]["unique values"] == 40
    stop.set()
    await writing
    assert (added["state"], added["unconfirmed_nodes"]) == ("ready", [])
    assert [await owner(node, slug) for slug in slugs.values()] == list(slugs)
    with pytest.raises(Conflict):
        await leader.client.add_object(POST, {"slug": "OLD 40"})
    assert "unique already" in await tao(f"index add {POST} slug --ignore-case --yes")
    assert "remove that first" in await tao.error(f"index add {POST} slug --yes")

    await tao(f"index remove {POST} slug --yes")
    assert lab.rows(ENTRIES) == [] and await tao.json("index list") == []
    with pytest.raises(InvalidArgument, match="not unique"):
        await owner(node, "Old 40")
    twin = await node.client.add_object(POST, {"slug": "OLD 40"})
    await tao(f"index add {POST} slug --yes")
    assert (await owner(node, "OLD 40"), await owner(node, "Old 40")) == (twin, 40)
    reserved = added["entry_type"]
    for command in (f"type set 1 --inverse={reserved}", f"token create t --type={reserved}"):
        assert "is reserved for the index of field 'slug'" in await tao.error(command)
    assert await node.client.assoc_types() == []


async def test_duplicates_are_named_and_the_index_is_undone(lab, tao):
    node = await tao.node()
    await node.client.write_batch(
        [], [put_object(id_, slug="a\n" if id_ < 3 else "b") for id_ in range(1, 15)]
    )
    await node.client.write_batch([], [put_object(id_, USER, slug="a\n") for id_ in (21, 22)])
    error = await tao.error(f"index add {POST} slug --yes")
    assert "has duplicates (12)" in error and error.count("both have") == 10 and "and 2 more" in error
    assert "objects 21 and 22 both have 'a\\n'" in await tao.error(f"index add {USER} slug --yes")
    assert lab.rows(ENTRIES) == [] and await tao.json("index list") == []
    await node.client.add_object(POST, {"slug": "b"})
    await tao("check")


async def test_either_command_goes_on_after_an_interruption(lab, tao, monkeypatch):
    async def fail(*_):
        raise Unavailable("the test has cut the link")

    node = await tao.node()
    await node.client.put_object(A, POST, {"slug": "a"})
    for command, state in (("add", "filling"), ("remove", "removing")):
        with monkeypatch.context() as patched:
            patched.setattr(indexes, "send_until_decided", fail)
            assert "run this again" in await tao.error(f"index {command} {POST} slug --yes")
        assert [each["state"] for each in await tao.json("index list")] == [state]
        assert f"until `tao index {command}` has finished" in await tao("status")
        await tao(f"index add {POST} slug --yes")
        assert await owner(node, "a") == A and len(lab.rows(ENTRIES)) == 1


async def test_an_older_node_or_a_bad_name_is_refused(lab, tao):
    add_old_node(lab.rows)
    assert "node old:1 is of an older release" in await tao.error("index add 1 name --yes")
    lab.rows("DELETE FROM tao_node")
    assert "from 1 to 1000 bytes" in await tao.error("index add --yes 1", "")
    assert "has no index" in await tao.error("index remove 1 name --yes")
    assert "previous release will no longer" in await tao("index add 1 name --dry-run")
    before = oldest_code(lab.url)
    await tao("index add -1 --yes", name := "ü'; [b]--")
    assert before < oldest_code(lab.url) and name in await tao("index list")


@pytest.mark.parametrize("command", [f"index add {POST} slug --yes", f"type set {LIKES} --inverse 5"])
async def test_a_declaration_covers_a_transaction_that_was_prepared_before_it(
    start_grid, command, monkeypatch
):
    grid = await start_grid()
    waits, wait = asyncio.Event(), phases.wait_for_transactions
    loop = asyncio.get_running_loop()
    monkeypatch.setattr(
        phases, "wait_for_transactions", lambda *args: loop.call_soon_threadsafe(waits.set) and wait(*args)
    )
    interruption = Interruption(grid.followers[0], DECIDE, is_sent=True)
    objects = [put_object(id_, slug=str(id_)) for id_ in IDS]
    call = await interruption.reached(grid.graph.write_batch(likes(IDS), objects, atomic=True))
    declaring = asyncio.create_task(grid.tao(command))
    await until(lambda: waits.is_set() or declaring.done())
    interruption.go_on()
    await asyncio.gather(call, declaring)
    assert len(grid.rows("SELECT id FROM tao_edge")) == 8
    await grid.tao("check")


async def test_entries_and_removals_follow_their_slots(start_grid):
    grid = await start_grid()
    graph = grid.graph
    await graph.write_batch([], [put_object(id_, USER, name=f"n{id_}") for id_ in range(1, 21)])
    await graph.delete_assoc(LIKES, D, 1, time=5, keep_newer=True)
    await grid.tao("db remove db1 --yes")
    await grid.tao("shard remove s1 --yes")
    assert [(await graph.find_object(USER, "name", f"n{id_}")).id for id_ in range(1, 21)] == list(
        range(1, 21)
    )
    assert len(grid.rows(ENTRIES)) == 20 and len(grid.rows("SELECT slot FROM tao_removal")) == 1
    assert not (await graph.put_assoc(LIKES, D, 1, time=5, keep_newer=True)).applied
    with pytest.raises(Conflict):
        await graph.add_object(USER, {"name": "N7"})
    await grid.tao("check")


async def test_an_import_takes_values_and_an_export_shows_no_entry(start_grid, tmp_path):
    grid = await start_grid()

    def run(*words):
        return asyncio.to_thread(Commands("--server", grid.followers[0].address).run, *words)

    await grid.graph.put_object(A, USER, {"name": "taken"})
    lines = [{"id": id_, "fields": {"name": name}} for id_, name in enumerate(["a", "TAKEN", "b", "B"], 1)]
    (file := tmp_path / "users.jsonl").write_text("\n".join(map(json.dumps, lines)))
    for _ in range(2):
        done = await run(f"import --type {USER} --objects --json", file)
        report = json.loads(done.out)
        assert (done.status, report["refused"]) == (1, 2)
        assert all("unique field 'name'" in each for each in report["refusals"])
    assert (await grid.graph.find_object(USER, "name", "A")).id == 1
    await run(f"export --type {USER} --objects", "--output", file)
    assert len(file.read_text().splitlines()) == len(grid.rows(ENTRIES)) == 3
    done = await run(f"export --type={-(2**31)}", "--output", file)
    assert done.status == 1 and "reserved" in done.err


async def test_an_index_is_filled_in_by_pages_on_each_kind_of_database(lab, cluster_url, rows, monkeypatch):
    monkeypatch.setattr(walk, "PAGE_ROWS", 2)
    node, tao = await lab.node(db=cluster_url, lease_s=LEASE_S), Operator(SimpleNamespace(url=cluster_url))
    ids, field = [id_in_slot(slot, number) for slot in (3, 4) for number in range(3)], "名 '😀"
    await node.client.write_batch([], [put_object(id_, **{field: id_, "bio": "x" * 9000}) for id_ in ids])
    await tao(f"index add {POST} --yes", field)
    assert [(await node.client.find_object(POST, field, id_)).id for id_ in ids] == ids
    checked = (await tao.json("check --sample 0"))["checked"]
    assert checked["unique values"] == checked["index entries"] == len(ids)
    await tao(f"index remove {POST} --yes", field)
    assert rows(ENTRIES) == []
