import asyncio
import json
from contextlib import closing
from itertools import count

from tao.model.slots import slot_of
from tests.support.lab import until
from tests.support.rows import Rows

INSERT = (
    "INSERT INTO tao_edge (slot, assoc_type, from_id, to_id, time_ms, id, data) "
    "VALUES (:slot, :type, :owner, :to, 1, 1, x'')"
)


async def problems(tao, options="--wait 0.5 --page-rows 2"):
    done = await tao.run(f"check --json {options}")
    report = json.loads(done.out)
    assert (done.status == 0) == report["ok"] == (not report["problems"])
    return sorted((each["kind"], each["text"]) for each in report["problems"])


async def test_each_kind_of_damage_is_found_and_repaired(lab, tao, second_url):
    await tao("type set 5 --inverse 6")
    await tao("db add db1", second_url)
    leader, follower = await tao.node(), await tao.node()
    client = follower.client
    for owner in range(1, 6):
        await client.put_assoc(1, owner, 9, data=b"old")
    await client.put_assoc(5, 1, 2)
    await client.put_object(7, 1, {})
    await client.list_assoc(1, 3, 0, 10)
    await client.get_object(7)
    await until(lambda: not lab.rows("SELECT * FROM tao_outbox"), "the outbox to empty")
    assert await problems(tao) == []

    lab.rows("UPDATE tao_list SET edge_count = 4 WHERE assoc_type = 1 AND from_id = 2")
    lab.rows(INSERT, slot=slot_of(8), type=1, owner=8, to=1)
    lab.rows("UPDATE tao_edge SET data = x'00' WHERE assoc_type = 1 AND from_id = 3")
    lab.rows("UPDATE tao_edge SET edge_rank = 1 WHERE assoc_type = 6")
    lab.rows("DELETE FROM tao_object")
    with closing(Rows(second_url)) as rows:
        rows(INSERT, slot=slot_of(4), type=1, owner=4, to=1)
    stale = [
        ("cache", f"{node.address} has a stale copy of {what}")
        for node in (leader, follower)
        for what in ("list (1, 3)", "object 7")
    ]
    assert await problems(tao) == [
        *sorted(stale),
        ("count", "list (1, 2) in db0 has the count 4 and 1 visible edges"),
        ("count", "list (1, 8) in db0 has no count and 1 visible edges"),
        ("inverse", "edge (6, 2, 1) does not match its primary direction, (5, 1, 2)"),
        ("placement", f"db1 has rows of 1 slots that belong elsewhere, from slot {slot_of(4)} on"),
    ]

    await tao("check --wait 0.5 --page-rows 2 --repair")
    assert await problems(tao) == []
    assert [each.count for each in await client.multi_get_count(1, [2, 8])] == [1, 1]
    assert await client.get_assoc_data(1, 3, 9) == b"\0"
    assert await client.get_object(7) is None

    lab.rows(INSERT, slot=0, type=1, owner=4, to=2)
    await tao.error("check --wait 0.5 --page-rows 2 --repair")
    assert await problems(tao) == [
        ("placement", f"list (1, 4) in db0 has rows under slot 0, and belongs in {slot_of(4)}")
    ]


async def test_writes_in_flight_raise_no_alarm(tao):
    await tao("type set 1 --inverse 1")
    await tao.node()
    client = (await tao.node()).client
    rounds = count()

    async def churn(owner):
        while True:
            await client.put_assoc(1, owner, owner % 3)
            await client.put_object(owner, 1, {"round": next(rounds)})
            await client.list_assoc(1, owner, 0, 10)
            await client.get_object(owner)
            await client.delete_assoc(1, owner % 3, owner)
            await client.delete_object(owner)

    writers = [asyncio.create_task(churn(owner)) for owner in range(6)]
    try:
        for _ in range(3):
            assert await problems(tao, "") == []
        assert next(rounds) > len(writers) and not any(writer.done() for writer in writers)
    finally:
        for writer in writers:
            writer.cancel()
        await asyncio.wait(writers)


async def test_an_inverse_that_is_never_delivered_is_found(lab, tao):
    await tao("type set 5 --inverse 6")
    lab.rows(INSERT, slot=slot_of(1), type=5, owner=1, to=2)
    lab.rows("INSERT INTO tao_outbox VALUES (:slot, 5, 1, 2, 1)", slot=slot_of(1))
    assert ("inverse", "edge (6, 2, 1) does not match its primary direction, (5, 1, 2)") in await problems(
        tao
    )
