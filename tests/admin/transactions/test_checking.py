"""What `tao check` and `tao status` make of unique values and open transactions."""

import asyncio
import json
from itertools import count

import pytest

from tao import EdgeAction, EdgeWrite
from tao.admin.status import describe
from tao.model.slots import slot_of
from tao.model.types.unique import IndexPhase, UniqueField
from tao.model.values import pack_fields
from tao.node.monitoring.status_page import render_page
from tao.routing.actions import DECIDE, FINISH
from tao.routing.transactions.records import ID_BYTES
from tests.support.lab import until
from tests.support.layouts import ids_in_quarters
from tests.transactions.conftest import FOLLOWS, USER
from tests.transactions.helping import Interruption, likes, put, put_object, until_no_records

IDS = A, B, C, D = ids_in_quarters(7)
CHECK = "check --sample 0 --json"


def edit(grid, statement):
    for database in grid.databases:
        database(statement)


class UnlessAborting(Interruption):
    """Lets through the steps that undo the attempts in which a transaction learns of its entries."""

    def send_once(self, run, *details):
        is_abort = run[0].action == FINISH and len(run[0].data) == ID_BYTES
        return (self._forwarder if is_abort else super()).send_once(run, *details)


async def problems(grid, flags=""):
    done = await grid.tao.run(f"{CHECK} {flags}")
    return sorted((each["text"], each["repaired"]) for each in json.loads(done.out)["problems"])


async def test_missing_and_stray_entries_are_mended_and_duplicates_are_named(start_grid):
    grid = await start_grid()
    graph, name = grid.graph, f"field 'name' of object type {USER}"
    await graph.write_batch(
        [], [put_object(id_, USER, name=value) for id_, value in zip(IDS, "abcd", strict=True)]
    )
    await graph.update_object(D, expires_at=1)
    assert await problems(grid) == []
    for id_, value in ((A, "x"), (B, "C")):
        edit(grid, f"UPDATE tao_object SET data = x'{pack_fields({'name': value}).hex()}' WHERE id = {id_}")
    duplicate = f"in {name}, objects {min(B, C)} and {max(B, C)} both have 'C'", False
    mended = [f"{name} has an entry for object {id_}, which has no claim to it" for id_ in (A, B)]
    mended.append(f"object {A} has no entry for its value in {name}")
    assert await problems(grid, "--repair") == sorted([duplicate, *((text, True) for text in mended)])
    assert await problems(grid) == [duplicate]
    assert [(await graph.find_object(USER, "name", value, strong=True)) is None for value in "xab"] == [
        False,
        True,
        True,
    ]


@pytest.mark.parametrize("step", [DECIDE, FINISH])
async def test_a_half_applied_transaction_is_no_fault(start_grid, step):
    grid = await start_grid(lease_s=60)  # So that no leader ends the transaction.

    def write(suffix):
        # Each side of a pair and of an entry is in the deciding part once, and in a prepared part once.
        edges = [put(FOLLOWS, A, D), put(FOLLOWS, D, A)]
        objects = [put_object(id_, USER, name=name_in(3 - at, suffix)) for at, id_ in enumerate(IDS)]
        return grid.graph.write_batch(edges, objects, atomic=True)

    def name_in(quarter, suffix):
        index = UniqueField(-(2**31), USER, "name", True, IndexPhase.READY)
        return next(name for n in range(99) if index.entry_of(name := f"{n}{suffix}").slot // 4096 == quarter)

    await write("a")
    await until_no_records(grid)
    interruption = UnlessAborting(grid.followers[0], step)
    call = await interruption.reached(write("b"))
    report = await grid.tao.json("check --sample 0 --wait 0")
    assert report["ok"] and bool(report["skipped"]) == (step == FINISH)
    interruption.go_on()
    await call
    report = await grid.tao.json("check --sample 0")
    assert (report["skipped"], report["checked"]["index entries"]) == ([], 4)


async def test_stray_records_of_another_databases_slot_are_cleared(start_grid):
    grid = await start_grid()
    grid.databases[0](f"INSERT INTO tao_transaction VALUES ({slot_of(B)}, 1, 2, x'00')")
    grid.databases[0](f"INSERT INTO tao_removal VALUES ({slot_of(D)}, 1, {D}, 2, 3, {2**62})")
    [(text, repaired)] = await problems(grid, "--repair")
    assert "db0 has rows of 2 slots that belong elsewhere" in text and repaired
    assert grid.rows("SELECT slot FROM tao_transaction UNION SELECT slot FROM tao_removal") == []


async def test_status_shows_transactions_in_doubt_with_and_without_a_leader(start_grid):
    async def in_doubt():
        status = await grid.tao.json("status")
        warnings = [each for each in status["warnings"] if "in doubt" in each]
        return [shard["transactions_in_doubt"] for shard in status["shards"]], warnings

    grid = await start_grid(lease_s=2)
    assert await in_doubt() == ([0, 0], [])
    call = await Interruption(grid.followers[0], DECIDE).reached(
        grid.graph.write_batch(likes(IDS), atomic=True)
    )
    await asyncio.gather(*(node.crash() for node in (*grid.followers, grid.leaders[1])))
    call.cancel()
    leader = grid.leaders[0]
    await until(lambda: leader.counter("transactions_in_doubt") and not leader.watcher.view.leader_of("s1"))
    counts, warnings = await in_doubt()
    assert counts == [1, 1]
    assert "shard s0 has 1 transaction in doubt" in warnings[0] and "there is a leader for s1" in warnings[0]
    assert warnings[1].endswith("until it has a leader")
    view, stats = leader.watcher.view, leader.follower.stats()
    page = render_page(describe(view, [stats]), view.layout, stats, {})
    assert warnings[0] in page and "<td>unknown</td></tr>" in page


async def test_a_check_raises_no_alarm_while_transactions_change_values_and_pairs(start_grid):
    grid, stop = await start_grid(), asyncio.Event()

    async def write(id_, other):
        for number in count():
            edge = EdgeWrite(EdgeAction.REMOVE if number % 3 == 2 else EdgeAction.PUT, FOLLOWS, id_, other)
            await grid.graph.write_batch(
                [edge], [put_object(id_, USER, name=f"{id_} {number % 4}")], atomic=True
            )
            if stop.is_set():
                return

    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(write(A, D))
        tasks.create_task(write(D, A))
        await until(lambda: grid.total("transactions") > 2)
        found = await problems(grid)
        stop.set()
    assert found == []
