"""No two transactions share a slot, and the operations of a slot keep their order."""

import asyncio
from math import inf
from random import Random
from types import SimpleNamespace

from leader.fencing.held_slots import HeldSlots
from leader.locks.table import Locks
from leader.writes.transaction import BATCH_WEIGHT
from leader.writes.write_queue import WriteQueue
from tao.model.slots import id_in_slot
from tao.routing.actions import PUT
from tao.routing.operations import NO_OPTIONS, Operation
from tests.follower.server.serving import on_both_loops, until


def new_queue(commit, transactions):
    held = HeldSlots(1, None, None)
    return WriteQueue("db0", SimpleNamespace(commit=commit), held, Locks(held), transactions, 10**6, 9)


def operation(number, slot, partner_slot=-1, weight=1):
    made = Operation(PUT, 1, id_in_slot(slot, 1), number, None, NO_OPTIONS)
    made.partner_slot, made.weight, made.deadline = partner_slot, weight, inf
    return made


@on_both_loops
async def test_an_operation_waits_for_its_slots_and_lets_others_pass():
    started, ends = [], []

    async def commit(batch):
        started.append([each.to_id for each in batch])
        ends.append(end := asyncio.Event())
        await end.wait()

    queue = new_queue(commit, 4)
    queue.add(operation(0, 1))
    await until(lambda: started)
    for each in (operation(1, 1, 2), operation(2, 2), operation(3, 3)):
        queue.add(each)
    await until(lambda: started == [[0], [3]])
    ends[0].set()
    await until(lambda: started == [[0], [3], [1, 2]])


@on_both_loops
async def test_every_operation_is_handled_once_within_the_limits_and_in_its_slots_order(caplog):
    seeded, running, handled = Random(0), [], []

    async def commit(batch):
        slots = {slot for each in batch for slot in (each.slot, each.partner_slot)}
        assert len(running) < 3 and all(slots.isdisjoint(each) for each in running)
        assert len(batch) == 1 or sum(each.weight for each in batch) <= BATCH_WEIGHT
        running.append(slots)
        for _ in range(seeded.randrange(8)):
            await asyncio.sleep(0)
        running.remove(slots)
        handled.extend(batch)

    queue = new_queue(commit, 3)
    for number in range(500):
        weight = seeded.choice([1, 1, 3, 20]) * BATCH_WEIGHT // 8
        queue.add(operation(number, *seeded.sample(range(20), 2), weight))
        if seeded.random() < 0.5:
            await asyncio.sleep(0)
    await until(lambda: len(handled) == 500 or caplog.text)
    assert not caplog.text and queue.waiting() == 0
    for slot in range(20):
        numbers = [each.to_id for each in handled if slot in (each.slot, each.partner_slot)]
        assert numbers == sorted(set(numbers))
