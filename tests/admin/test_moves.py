import time
from contextlib import closing
from itertools import count

import pytest

from leader.moves.copier import Copier
from tao import EdgeAction, EdgeWrite
from tao.catalog.setup import init_cluster
from tao.model.slots import id_in_slot
from tao.storage.connections.database import Database
from tao.storage.moves.move_fences import Superseded
from tao.storage.statements import tables
from tests.support.lab import until
from tests.support.rows import Rows

OWNERS = [id_in_slot(slot, 1) for slot in (0, 5, 8191, 8192, 9000, 16383)]
BIG = OWNERS[1]
TABLES = ("tao_edge", "tao_list", "tao_object")


async def fill(client, big=300):
    writes = [
        EdgeWrite(EdgeAction.PUT, 1, owner, to, bytes([to]) * to**5) for owner in OWNERS for to in range(5)
    ]
    writes += [EdgeWrite(EdgeAction.PUT, 2, BIG, to, hidden=to % 7 == 0) for to in range(big)]
    await client.write_batch(writes)
    for owner in OWNERS:
        await client.put_object(owner, 1, {"id": owner})


async def everything(client):
    lists = [
        [edge async for edge in client.iter_assocs(kind, owner, strong=True)]
        for owner in OWNERS
        for kind in (1, 2)
    ]
    return lists, await client.get_objects(OWNERS, strong=True)


def row_count(url):
    with closing(Rows(url)) as rows:
        return sum(rows(f"SELECT count(*) FROM {table}")[0][0] for table in (*TABLES, "tao_move_log"))


async def paused_while_copying(tao, second_url):
    await tao("db add db1", second_url)
    await tao("db move --to db1 --slots 0-9 --rows-per-s 20 --detach --yes")
    await until(lambda: row_count(second_url) > 8, "the copy to begin")
    await tao("moves pause")


async def test_slots_move_to_a_database_and_back_unchanged(lab, tao, second_url):
    client = (await tao.node()).client
    await fill(client)
    before, rows = await everything(client), row_count(lab.url)
    await tao("db add db1", second_url)

    assert "Move 8192 slots from database db0 to db1." in await tao("db rebalance --dry-run")
    assert await tao.slots("databases") == {"db0": 16384, "db1": 0}
    await tao("db rebalance --yes")
    assert await tao.slots("databases") == {"db0": 8192, "db1": 8192}
    assert await everything(client) == before
    assert row_count(second_url) == 3 * 7 == rows - row_count(lab.url)
    added = await client.put_assoc(1, OWNERS[-1], 99)
    assert added.id not in [edge.id for edges in before[0] for edge in edges]
    assert added.version > max(edge.version for edge in before[0][-2])
    await client.delete_assoc(1, OWNERS[-1], 99)
    await tao("check")

    await tao("db remove db1 --yes")
    assert await tao.slots("databases") == {"db0": 16384}
    assert await everything(client) == before
    assert (row_count(lab.url), row_count(second_url)) == (rows, 0)
    await tao("db add again", second_url)
    await tao("check")


async def test_what_is_written_during_the_copy_arrives(tao, second_url):
    client = (await tao.node()).client
    await fill(client)
    await paused_while_copying(tao, second_url)
    await client.delete_assoc(1, OWNERS[0], 1)
    await client.set_assoc_rank(1, OWNERS[0], 2, 9)
    await client.change_assoc_type(1, OWNERS[0], 4, 2)
    await client.write_batch([EdgeWrite(EdgeAction.PUT, 2, BIG, -to) for to in range(1, 1200)])
    await client.increment(OWNERS[0], "n")
    await client.delete_object(BIG)
    before = await everything(client)
    await tao("check")
    assert "are in move 1" in await tao.error("db move --to db1 --slots 9-20 --yes")
    assert "takes part in move 1" in await tao.error("db remove db1 --yes")

    await tao("moves throttle --rows-per-s 0")
    await tao("moves resume")
    [move] = await tao.json("moves watch 1")
    assert (move["state"], move["slots_moved"]) == ("done", 10)
    assert await everything(client) == before
    await tao("check")


async def test_an_abort_leaves_no_trace_and_its_mover_can_do_no_harm(lab, tao, second_url):
    client = (await tao.node()).client
    await fill(client)
    rows = row_count(lab.url)
    await paused_while_copying(tao, second_url)
    [(stamp,)] = lab.rows("SELECT move_id FROM tao_fence WHERE slot = 0")
    await client.set_assoc_rank(1, OWNERS[0], 2, 9)
    assert "Move 1: aborted." in await tao("moves abort --yes")
    assert (row_count(lab.url), row_count(second_url)) == (rows, 0)
    await tao("check")

    with Database("db0", lab.url) as source, Database("db1", second_url) as target:
        late = Copier(source, lambda: target, (0, 9), stamp)
        for again in (False, True):
            for step in (
                late.start_logging,
                late.freeze,
                late.thaw,
                late.close_source,
                late.close_target,
                late.hand_over_fences,
            ):
                with pytest.raises(Superseded):
                    step()
            for chunk in (late.clear_source, late.clear_target, *([] if again else [late.copy])):
                with pytest.raises(Superseded):
                    chunk(tables.edge, None, 10)
            await tao("db move --to db1 --slots 0-9 --yes")
    assert row_count(lab.url) + row_count(second_url) == rows


async def test_a_copy_that_differs_is_made_again(tao, second_url):
    client = (await tao.node()).client
    await fill(client)
    before = await everything(client)
    await paused_while_copying(tao, second_url)
    with closing(Rows(second_url)) as rows:
        assert rows("UPDATE tao_edge SET edge_rank = 5")
    await tao("moves throttle --rows-per-s 0")
    await tao("moves resume")
    await tao("moves watch")
    assert await tao.slots("databases") == {"db0": 16374, "db1": 10}
    assert await everything(client) == before


async def test_a_new_shard_takes_over_warm_and_a_removed_one_forwards(tao):
    first = await tao.node()
    await fill(first.client, big=0)
    await first.client.list_assoc(1, OWNERS[-1], 0, 10)
    await tao("shard add s1 --nodes 2")
    assert "shard s1 has no live leader" in await tao.error("shard rebalance --yes")
    second = await tao.node("s1")

    assert "Warning: shard s1 is short of nodes" in await tao("shard rebalance --weight s1=3 --warm --yes")
    assert await tao.slots("shards") == {"s0": 4096, "s1": 12288}
    assert second.counter("cache_entries") == 1
    await first.client.delete_assoc(1, OWNERS[-1], 0)
    for node in (second, first):
        assert await node.client.list_assoc(1, OWNERS[-1], 0, 10) == [4, 3, 2, 1]

    await tao("shard remove s0 --yes")
    assert await tao.slots("shards") == {"s1": 16384}
    await first.client.delete_assoc(1, OWNERS[0], 4)
    assert await first.client.list_assoc(1, OWNERS[0], 0, 10) == [3, 2, 1, 0]
    await until(lambda: not first.follower.degraded, "the removed shard's node to notice")
    await tao("check")


async def test_what_is_refused(lab, tao, second_url):
    await tao.node()
    respelt = lab.url.replace("/lab.db", "/./lab.db")
    assert "already database db0 of this cluster" in await tao.error("db add db1", respelt)
    init_cluster(second_url)
    assert "of another cluster" in await tao.error("db add db1", second_url)
    for command, reason in {
        "db add db0 sqlite:///unused.db": "already a database db0",
        "db remove db0 --yes": "holds the catalog",
        "db remove db7 --yes": "there is no database 'db7'",
        "db move --to db0 --yes": "say which slots",
        "db move --to db0 --slots 5-16384 --yes": "not '5-16384'",
        "db rebalance --weight db0=0 --yes": "every weight is zero",
        "db rebalance --weight db0=-1 --yes": "NAME=NUMBER",
        "shard add s0": "already a shard s0",
        "shard add S;0": "cannot name a shard",
        "shard remove s0 --yes": "the only one",
        "moves pause 3": "move 3 is not under way",
        "moves watch 3": "there is no move 3",
    }.items():
        assert reason in await tao.error(command)


async def test_a_long_log_is_never_replayed_in_one_freeze(tao, second_url, monkeypatch):
    # As if the target were slow: one round takes longer than a freeze may.
    monkeypatch.setattr(Copier, "replay", lambda self, replay=Copier.replay: time.sleep(0.4) or replay(self))
    # As if writers outran every round.
    writes = count(step=10_000)
    monkeypatch.setattr(Copier, "writes_so_far", lambda _self: next(writes))
    thaws = []
    monkeypatch.setattr(Copier, "thaw", lambda self, thaw=Copier.thaw: thaws.append(thaw(self)))
    client = (await tao.node()).client
    await fill(client)
    await paused_while_copying(tao, second_url)
    await client.write_batch([EdgeWrite(EdgeAction.REMOVE, 2, BIG, to) for to in range(100)])
    for action in (EdgeAction.PUT, EdgeAction.REMOVE):  # Several rounds' worth of keys.
        for start in (0, 6500):
            await client.write_batch(EdgeWrite(action, 9, BIG, start + to) for to in range(6500))
    before = await everything(client)
    await tao("moves throttle --rows-per-s 0")
    await tao("moves resume")
    await tao("moves watch")
    assert len(thaws) >= 3
    assert await everything(client) == before


async def test_moves_take_turns_even_after_a_pause(lab, tao, second_url):
    await fill((await tao.node()).client)
    await tao("db add db1", second_url)
    await tao("db move --to db1 --slots 5,7,9,11 --rows-per-s 4 --detach --yes")
    await until(lambda: row_count(second_url), "the copy to begin")
    await tao("moves pause")
    await tao("check")  # By its end the node has seen the pause.
    await tao("moves resume")
    before = row_count(second_url)
    await until(lambda: row_count(second_url) > before + 2, "the copy to go on")
    assert lab.rows("SELECT id FROM tao_move WHERE attempt > 0") == [(1,)]
    await tao("moves throttle --rows-per-s 0")
    await tao("moves watch")
    assert await tao.slots("databases") == {"db0": 16380, "db1": 4}


async def test_a_frozen_group_thaws_and_aborts_under_a_leader_that_cannot_open_the_target(
    lab, tao, second_url
):
    first = await tao.node()
    await fill(first.client)
    await paused_while_copying(tao, second_url)
    await first.crash()
    lab.rows("UPDATE tao_fence SET state = 2 WHERE slot <= 9")
    lab.rows(
        "UPDATE tao_database SET url = 'mysql://tao@127.0.0.1:1/tao?password_env=NOT_SET' WHERE name = 'db1'"
    )
    lab.free_the_lease()
    await (await tao.node()).client.put_assoc(1, BIG, 77)
    assert "Move 1: aborted, but copied rows may remain" in await tao("moves abort --yes")
    assert lab.rows("SELECT DISTINCT state FROM tao_fence") == [(0,)]
