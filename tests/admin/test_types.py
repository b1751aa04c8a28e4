import asyncio

import pytest

import tao as sdk
from leader.plans.pair_plan import Matching, PairPlan
from tao.admin.types import set_type
from tao.concurrency.background import result_of
from tao.model.packed import Row
from tao.model.slots import id_in_slot
from tao.model.types.edge_types import TypeRecord
from tao.model.types.inverses import EdgeKey
from tao.routing.actions import DEFERS_INVERSE, REFUSED
from tao.routing.operations import of_match
from tao.storage.rows.fences import FenceOwner
from tao.storage.writes.stored import ListRow, SlotRow, Stored
from tests.support.lab import operations_of, until

A, B, C = (id_in_slot(slot, 1) for slot in (1, 9000, 16000))
FOLLOWS, FOLLOWED_BY = 1, 2


def edges_in(lab, assoc_type):
    return {
        tuple(row)
        for row in lab.rows("SELECT from_id, to_id FROM tao_edge WHERE assoc_type = :t", t=assoc_type)
    }


def deadline():
    return asyncio.get_running_loop().time() + 30


async def write_only_the_primary(node, write):
    """As a sender does that dies before it can send the match."""
    [operation] = operations_of([write], node.settings.limits)
    operation.flags |= DEFERS_INVERSE
    assert (await result_of(node.term.write([operation])))[0].applied


async def test_either_direction_writes_both_across_shards(lab, tao):
    await tao("type set 1 --name follows --inverse 2")
    first = await tao.node()
    await tao("shard add s1")
    second = await tao.node("s1")
    await tao("shard rebalance --yes")

    written = await first.client.put_assoc(FOLLOWED_BY, B, A, data=b"x" * 1000, rank=3)
    forward, backward = (
        await second.client.get_edge(FOLLOWS, A, B),
        await second.client.get_edge(FOLLOWED_BY, B, A),
    )
    assert (written.id, written.version) == (backward.id, backward.version)
    assert forward.id != backward.id
    assert (forward.time, forward.rank, forward.data) == (backward.time, 3, backward.data)

    await second.client.hide_assoc(FOLLOWED_BY, B, A, if_version=backward.version)
    assert await first.client.get_assoc_count(FOLLOWS, A) == 0
    with pytest.raises(sdk.Conflict):
        await first.client.delete_assoc(FOLLOWED_BY, B, A, if_version=backward.version)
    with pytest.raises(sdk.InvalidArgument, match="has an inverse"):
        await first.client.change_assoc_type(FOLLOWS, A, B, 7)
    assert await first.client.delete_assoc(FOLLOWS, A, B)
    assert edges_in(lab, FOLLOWS) == edges_in(lab, FOLLOWED_BY) == set()
    await until(lambda: not lab.rows("SELECT * FROM tao_outbox"), "the outbox to empty")


async def test_an_inverse_that_its_sender_never_delivered_follows(lab, tao):
    await tao("type set 1 --inverse 1")
    node = await tao.node()
    await write_only_the_primary(node, sdk.EdgeWrite(sdk.EdgeAction.PUT, 1, A, B))
    await until(lambda: edges_in(lab, 1) == {(A, B), (B, A)}, "the sweep")


async def test_an_interrupted_declaration_loses_nothing_and_revives_nothing(lab, tao):
    node = await tao.node()
    client = node.client
    await client.put_assoc(FOLLOWS, A, B, data=b"primary")
    await client.put_assoc(FOLLOWED_BY, B, A, data=b"second")
    await client.put_assoc(FOLLOWS, B, C)
    for follower in (1, 2, 3, 4):
        await client.put_assoc(FOLLOWED_BY, C, follower, data=b"only here")
    node.databases.catalog.write(lambda db: set_type(db, FOLLOWS, None, FOLLOWED_BY, None))
    await node.watcher.refresh(30)

    assert await client.delete_assoc(FOLLOWS, 1, C)
    assert await client.set_assoc_rank(FOLLOWED_BY, C, 2, 5)
    await node.follower.forwarder.deliver([of_match(FOLLOWED_BY, C, 3)], deadline())
    assert await client.is_assoc(FOLLOWED_BY, C, 3)
    # Deleted, while its inverse is still there to be filled in from.
    await write_only_the_primary(node, sdk.EdgeWrite(sdk.EdgeAction.REMOVE, FOLLOWS, 4, C))
    assert not await client.refresh_update_time(FOLLOWS, 4, C)
    assert "not filled in" in (await tao.json("status"))["warnings"][0]
    assert "tao type set 1 --inverse 2" in (await tao.run("check")).out

    await tao("type set 1 --inverse 2")
    assert edges_in(lab, FOLLOWS) == {(A, B), (B, C), (2, C), (3, C)}
    assert edges_in(lab, FOLLOWED_BY) == {(B, A), (C, B), (C, 2), (C, 3)}
    assert await client.get_assoc_data(FOLLOWED_BY, B, A) == b"primary"
    assert await client.get_assoc_data(FOLLOWS, 3, C) == b"only here"
    await tao("check")
    await until(lambda: not lab.rows("SELECT * FROM tao_outbox"), "the outbox to empty")


async def test_names_and_refusals(tao):
    await tao("type set 1 --name follows --inverse 2")
    await tao("type set 2 --name followers --inverse follows")
    await tao("type set 3 --name friends --inverse friends --after-target")
    listed = await tao.json("type list")
    assert [
        (each["name"], each["inverse"], each["primary"], each["filling"], each["after_target"])
        for each in listed
    ] == [
        ("follows", 2, True, False, False),
        ("followers", 1, False, False, False),
        ("friends", 3, True, False, True),
    ]
    assert "already named follows" in await tao.error("type set 4 --name follows")
    assert "cannot name a type" in await tao.error("type set 4 --name 12")
    assert "already has the inverse 1" in await tao.error("type set 4 --inverse followers")
    assert "no type is named 'likes'" in await tao.error("type set likes --inverse 9")


def test_a_match_that_was_read_under_another_token_is_refused():
    edge = EdgeKey(FOLLOWED_BY, B, A)
    inverses = {FOLLOWED_BY: TypeRecord(FOLLOWED_BY, inverse=FOLLOWS)}
    stored = Stored(0, True)
    stored.lists[edge.list_key] = rows = ListRow(edge.slot, FOLLOWED_BY, B, 0, 0)
    rows.edges[A] = None
    plan, match, outcomes = PairPlan(stored, inverses, 0, 1), of_match(*edge), []
    for owner in (None, FenceOwner(1, 1), FenceOwner(1, 2)):
        match.found = Matching(Row(B, 1, 1, 1, 1, 0, False, b""), owner, True, False, 0)
        outcomes.append(plan.admit(match, SlotRow(edge.slot, 1, 2, 0, 0, 0)))
    assert [(each.applied, each.code) for each in outcomes] == [(False, REFUSED), (False, REFUSED), (True, 0)]


async def test_a_declaration_gives_no_version_again(tao):
    client = (await tao.node()).client
    used = [(await client.put_assoc(FOLLOWED_BY, B, A)).version for _ in range(5)]
    await client.delete_assoc(FOLLOWED_BY, B, A)
    await tao("type set 1 --inverse 2")
    assert (await client.put_assoc(FOLLOWED_BY, B, A)).version > max(used)
