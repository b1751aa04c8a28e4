"""Sending a transaction's steps to leaders. A step is a run of operations for one shard and one database."""

from collections.abc import Iterable, Mapping
from itertools import count
from time import monotonic
from typing import Protocol

from msgspec.structs import replace

from tao.concurrency.background import Tasks, result_of
from tao.concurrency.promises import Promise
from tao.model.slots import id_in_slot
from tao.routing.actions import BLOCKED, DECIDE, FINISH, FORGET, IN_TRANSACTION, LOCKED, RESOLVE
from tao.routing.operations import NO_OPTIONS, Operation, Options
from tao.routing.outcomes import NO_SEQUENCE, Outcome, pack
from tao.routing.router import Router
from tao.routing.transactions.records import ID_BYTES, Decision

# The time allowed for steps that no caller waits for. The leaders' recovery finishes whatever is left.
_BACKGROUND_S = 1.0
# In weight. The forwarder gives a much heavier step a request of its own, and lets that wait for locks.
_MAX_AT_ONCE = 128
# Each batch of FORGETs costs a commit, so they gather for this long.
_FORGET_EVERY_S = 0.1


class Sender(Protocol):
    """The forwarder."""

    router: Router
    tasks: Tasks

    def send_once(self, run: list[Operation], deadline: float, goes_alone: bool) -> Promise: ...

    async def deliver(self, operations: list[Operation], deadline: float) -> object: ...


class TransactionSteps:
    def __init__(self, sender: Sender) -> None:
        self.sender = sender
        self.router = sender.router
        self._finished: list[Operation] = []

    def parts_of(self, operations: Iterable[Operation]) -> list[list[Operation]]:
        """Groups operations by shard and database, in the order in which transactions wait for locks.

        All transactions use the same order, so they cannot deadlock.
        """
        placements = self.router.watcher.view.layout.slots.placements
        parts: dict[tuple[str, str], list[Operation]] = {}
        for each in operations:
            parts.setdefault(placements[each.slot][:2], []).append(each)
        return [parts[route] for route in sorted(parts)]

    async def send(
        self,
        action: int,
        data: bytes,
        members: list[Operation],
        deadline: float,
        options: Options = NO_OPTIONS,
    ) -> Outcome:
        """Sends a step with its members, and resends it only to wait for locks.

        Returns the step's outcome.
        """
        run = _as_run([step_of(action, members[0].slot, data, options), *members])
        # A reservation is asked for only under contention, so it goes alone from the start, and may wait.
        # Otherwise it would nearly always be blocked and sent twice.
        await result_of(self.sender.send_once(run, deadline, options.reserves))
        if _outcome_of(run[0]).code in (BLOCKED, LOCKED):
            await result_of(self.sender.send_once(run, deadline, True))
        return _outcome_of(run[0])

    async def try_at_once(
        self, action: int, data: bytes, parts: list[list[Operation]], deadline: float, options: Options
    ) -> list[Outcome]:
        """As `send` for each part, but none waits for a lock. The parts must pass `can_try_at_once`."""
        runs = [_as_run([step_of(action, part[0].slot, data, options), *part]) for part in parts]
        await self._send_all(runs, deadline, False)
        return [_outcome_of(run[0]) for run in runs]

    async def _send_all(self, runs: list[list[Operation]], deadline: float, go_alone: bool) -> None:
        for ended in [self.sender.send_once(run, deadline, go_alone) for run in runs]:
            await result_of(ended)

    async def send_to_slots(self, steps: list[Operation], data: bytes | None, deadline: float) -> bool:
        """Sends each step until it is done. Returns False if the time runs out.

        The first step of each run is given `data`.
        """
        for attempt in count():
            sent = [_as_run(_with_data(part, data)) for part in self.parts_of(steps)]
            await self._send_all(sent, deadline, attempt > 0)
            by_slot = {each.slot: each.outcome for run in sent for each in run}
            for step in steps:
                step.outcome = by_slot[step.slot]
            steps = [step for step in steps if _outcome_of(step).sequence == NO_SEQUENCE]
            if not steps or not await self.router.pause(attempt, deadline):
                break
        return not steps

    async def resolve(self, id_: bytes, deciding_slot: int, deadline: float) -> Outcome:
        """The outcome's `applied` says whether the transaction committed.

        If so, its `data` has the decision, unless a FORGET has deleted that.
        """
        step = step_of(RESOLVE, deciding_slot, id_)
        await self.send_to_slots([step], None, deadline)
        return _outcome_of(step)

    async def finish(
        self, id_: bytes, decision: Decision | None, slots: Mapping[int, list[Operation]], deadline: float
    ) -> dict[int, Outcome] | None:
        """Applies or drops the slots' intents. Returns None if the time ran out.

        `slots` has each intent's operations, if they are known, so that this node's cache can note the
        writes.
        """
        steps = []
        for slot, members in slots.items():
            weight = Options(limit=sum([each.weight for each in members]))
            steps.append(step := Operation(FINISH, 0, id_in_slot(slot, 0), 0, None, weight))
            step.found = members
        if not await self.send_to_slots(steps, id_ if decision is None else id_ + pack(decision), deadline):
            return None
        return {step.slot: _outcome_of(step) for step in steps}

    def end_soon(self, id_: bytes, decision: Decision | None, slots: Mapping[int, list[Operation]]) -> None:
        """Runs `finish` in the background. Omit the decision only if the transaction can no longer commit."""
        if slots:
            self.sender.tasks.spawn(self.finish(id_, decision, slots, monotonic() + _BACKGROUND_S))

    def forget_soon(self, id_: bytes, deciding_slot: int) -> None:
        if not self._finished:
            self.sender.tasks.spawn(self._forget())
        self._finished.append(step_of(FORGET, deciding_slot, id_))

    async def _forget(self) -> None:
        await self.router.changed.wait(_FORGET_EVERY_S)
        steps, self._finished = self._finished, []
        await self.send_to_slots(steps, None, monotonic() + _BACKGROUND_S)


def can_try_at_once(parts: list[list[Operation]]) -> bool:
    return sum([each.weight for part in parts for each in part]) <= _MAX_AT_ONCE


def step_of(action: int, slot: int, data: bytes | None, options: Options = NO_OPTIONS) -> Operation:
    step = Operation(action, 0, id_in_slot(slot, 0), 0, data, options)
    if action in (DECIDE, RESOLVE) and data is not None:
        # A DECIDE and a RESOLVE are logged under one name, so only the first to arrive counts.
        step.call_id = data[:ID_BYTES]
    return step


def _with_data(part: list[Operation], data: bytes | None) -> list[Operation]:
    """Makes copies of the steps, since a later attempt may group them differently."""
    run: list[Operation] = []
    for step in part:
        each = Operation(step.action, 0, step.id, 0, step.data if run or data is None else data, step.options)
        each.call_id, each.found = step.call_id, step.found
        run.append(each)
    return run


def _as_run(run: list[Operation]) -> list[Operation]:
    run[0].options = replace(run[0].options, atomic=len(run))
    for each in run:
        each.flags |= IN_TRANSACTION
    return run


def _outcome_of(operation: Operation) -> Outcome:
    assert operation.outcome is not None
    return operation.outcome
