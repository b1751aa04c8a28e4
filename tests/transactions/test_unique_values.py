"""Writes to objects that have unique fields."""

import asyncio

import pytest

from tao import Conflict, InvalidArgument, ObjectAction, ObjectWrite, to_values
from tao.model.tickets import Demands
from tests.support.lab import until
from tests.support.layouts import ids_in_quarters
from tests.transactions.conftest import FOLLOWS, LIKES, POST, USER
from tests.transactions.helping import put, put_object

IDS = A, B, C, D = ids_in_quarters(4)
ENTRIES = "SELECT id FROM tao_edge WHERE assoc_type < 0"


async def owner(graph, value, field="name", **options):
    found = await graph.find_object(USER, field, value, **options)
    return found and found.id


async def test_of_100_racing_sign_ups_for_one_name_one_succeeds(two_by_two):
    grid = await two_by_two()
    clients = [node.client for node in grid.leaders + grid.followers]
    calls = [clients[n % 4].add_object(USER, {"name": "Ada"}) for n in range(100)]
    results = await asyncio.gather(*calls, return_exceptions=True)
    [winner] = [each for each in results if not isinstance(each, Conflict)]
    assert all("unique field 'name'" in each.message for each in results if each is not winner)
    assert await owner(grid.graph, "ada", strong=True) == winner
    await until(lambda: grid.rows("SELECT id FROM tao_object") == [(winner,)])


async def test_every_kind_of_write_takes_and_frees_values(two_by_two):
    grid = await two_by_two()
    graph = grid.graph
    await graph.put_object(A, USER, {"name": "Straße", "number": 1, "bio": "x" * 9000})
    assert [await owner(graph, name) for name in ("STRASSE", "\uff33traße", "Strase")] == [A, A, None]
    assert [await owner(graph, number, "number") for number in (1, 1.0, True, "1")] == [A, None, None, None]
    await graph.increment(A, "number")
    await graph.update_object(A, {"name": "é"})
    assert (await owner(graph, "E\u0301"), await owner(graph, "Straße")) == (A, None)
    await graph.put_object(B, USER, {"number": 1})
    with pytest.raises(Conflict, match="'number'"):
        await graph.increment(B, "number")
    await graph.update_object(A, remove=["number"])
    await graph.increment(B, "number")
    await graph.replace_object(A, {"bio": ""})
    await graph.put_object(C, POST, {"name": "é", "number": 2})  # Another type has no unique field.
    assert (await owner(graph, "é"), await owner(graph, 2, "number")) == (None, B)
    with pytest.raises(Conflict):
        await graph.put_object(C, USER, {"number": 2})
    await graph.put_object(B, POST, {"number": 2})
    await graph.put_object(C, USER, {"number": 2})
    await graph.put_object(D, USER, {"name": "d"})
    await graph.delete_object(C)
    await graph.purge(D)
    assert grid.rows(ENTRIES) == [] and await graph.assoc_types() == []


async def test_a_batch_can_swap_values_but_not_give_one_to_two(two_by_two):
    graph = (await two_by_two()).graph
    await graph.write_batch([], [put_object(A, USER, name="a"), put_object(D, USER, name="d")])
    await graph.write_batch([], [put_object(A, USER, name="d"), put_object(D, USER, name="a")], atomic=True)
    assert (await owner(graph, "a"), await owner(graph, "d")) == (D, A)
    with pytest.raises(Conflict, match="'name'"):
        twins = [put_object(B, USER, name="x"), put_object(C, USER, name="X")]
        await graph.write_batch(
            [put(LIKES, A, 1), put(FOLLOWS, B, 1), put(FOLLOWS, C, 1)], twins, atomic=True
        )
    assert await graph.get_objects([B, C], strong=True) == [None, None] and not await graph.is_assoc(
        LIKES, A, 1
    )


async def test_a_batch_can_pass_a_value_on_from_an_object_in_a_later_part(two_by_two):
    graph = (await two_by_two()).graph
    for name in "abcd":  # Their entries fall in different parts.
        await graph.put_object(D, USER, {"name": name})
        with pytest.raises(Conflict, match="'name'"):
            kept = [put_object(A, USER, name=name), put_object(D, USER, name=name, bio="")]
            await graph.write_batch([], kept, atomic=True)
        await graph.write_batch([], [put_object(A, USER, name=name), put_object(D, USER)], atomic=True)
        assert await owner(graph, name) == A


async def test_the_writes_of_a_plain_batch_keep_their_order_and_fail_alone(two_by_two):
    graph = (await two_by_two()).graph

    def patch(**fields):
        return ObjectWrite(ObjectAction.PATCH, A, fields=to_values(fields))

    await graph.put_object(B, USER, {"name": "b"})
    writes = [put_object(A, USER, name="a"), patch(bio="1"), patch(name="b"), patch(name="c"), patch(bio="2")]
    results = (await graph.write_batch([], writes)).objects
    assert [result.applied for result in results] == [True, True, False, True, True]
    assert (await graph.find_object(USER, "name", "c")).fields == {"name": "c", "bio": "2"}
    assert await owner(graph, "a") is None


async def test_expiry_frees_a_value_at_once(two_by_two):
    grid = await two_by_two(sweep_interval_s=3600)
    await grid.graph.put_object(A, USER, {"name": "a"}, expires_at=1)
    assert await owner(grid.graph, "a") is None
    await grid.graph.put_object(B, USER, {"name": "a"})
    with pytest.raises(Conflict):
        await grid.graph.put_object(A, USER, {"name": "a"})
    await grid.graph.delete_object(A)
    assert await owner(grid.graph, "a") == B


async def test_the_sweep_removes_the_entries_of_expired_objects(two_by_two):
    grid = await two_by_two(sweep_interval_s=0.05)
    await grid.graph.put_object(A, USER, {"name": "a", "number": 1})
    assert len(grid.rows(ENTRIES)) == 2
    await grid.graph.update_object(A, expires_at=1)
    await until(lambda: not grid.rows(ENTRIES) and not grid.rows("SELECT id FROM tao_object"))


async def test_a_refusal_is_the_first_result_of_its_request_id(two_by_two):
    graph = (await two_by_two()).graph
    await graph.put_object(A, USER, {"name": "a"})
    first = await graph.add_object(USER, {"name": "b"}, request_id="b")
    for _ in range(2):
        with pytest.raises(Conflict):
            await graph.add_object(USER, {"name": "a"}, request_id="a")
        assert await graph.add_object(USER, {"name": "b"}, request_id="b") == first
        await graph.delete_object(A)


async def test_a_repeated_find_reaches_no_database_and_entries_are_not_for_callers(two_by_two):
    grid = await two_by_two()
    await grid.graph.put_object(A, USER, {"name": "a"})
    await grid.refresh()
    assert (await owner(grid.graph, "a"), await owner(grid.graph, "z")) == (A, None)
    fills = grid.total("database_fills")
    assert (await owner(grid.graph, "a"), await owner(grid.graph, "z")) == (A, None)
    assert grid.total("database_fills") == fills
    with pytest.raises(InvalidArgument, match="tao index add"):
        await grid.graph.find_object(USER, "bio", "a")
    with pytest.raises(InvalidArgument, match="reserved"):
        await grid.graph.add_assoc(-(2**31), 1, 2)


@pytest.mark.parametrize(
    ("ids", "atomic"), [([A], False), ([A, D], False), ([A], True), ([A, A], True), ([A, D], True)]
)
async def test_the_ticket_of_a_repeat_covers_the_values_that_the_write_took(two_by_two, ids, atomic):
    grid = await two_by_two()
    writes = [put_object(id_, USER, name=f"n{number}") for number, id_ in enumerate(ids)]
    first, repeat = [
        await node.client.write_batch([], writes, atomic=atomic, request_id="r") for node in grid.followers
    ]
    wanted, given = (Demands.of([reply.ticket]).sequences for reply in (first, repeat))
    assert len(wanted) > len(set(ids)) and repeat.objects == first.objects
    assert {slot: given.get(slot, -1) >= wanted[slot] for slot in wanted} == dict.fromkeys(wanted, True)
