"""Ends the transactions whose coordinators have died, or have given up.

For an old intent, recovery asks the deciding slot, which aborts the transaction unless it has committed. For
an old decision, recovery has every intent applied, and then deletes the decision. Both are harmless if the
coordinator is only slow: the coordinator then learns the outcome, and makes another attempt after an abort.
"""

from time import monotonic

from leader.locks.table import Locks
from tao.concurrency.background import Tasks
from tao.routing.outcomes import NO_SEQUENCE
from tao.routing.transactions.records import Decision, Intent, unpack_decision
from tao.routing.transactions.steps import TransactionSteps

_LOOK_EVERY_S = 0.25
_MIN_PATIENCE_S = 1.0
_ATTEMPT_S = 2.0
_AT_ONCE = 512


class Recovery:
    def __init__(self, locks: Locks, steps: TransactionSteps, tasks: Tasks, lease_s: float) -> None:
        self.recovered = 0
        self._locks = locks
        self._steps = steps
        self._tasks = tasks
        self._patience_s = max(_MIN_PATIENCE_S, lease_s / 2)
        self._running: set[tuple[bytes, bool]] = set()

    def in_doubt(self) -> set[bytes]:
        """The ids of the transactions that have had intents here for too long."""
        return {id_ for id_, is_intent in self._overdue() if is_intent}

    async def run(self) -> None:
        while True:
            await self._locks.loaded.wait(_LOOK_EVERY_S)
            self._locks.drop_slots_not_held()
            for name, records in self._overdue().items():
                if name not in self._running and len(self._running) < _AT_ONCE:
                    self._running.add(name)
                    self._tasks.spawn(self._end(name, records))

    def _overdue(self) -> dict[tuple[bytes, bool], dict[int, Intent | Decision]]:
        """The overdue records, by the transaction's id and whether they are intents, and then by slot."""
        overdue: dict[tuple[bytes, bool], dict[int, Intent | Decision]] = {}
        stored_by = monotonic() - self._patience_s
        for (slot, id_), each in self._locks.open_records():
            if each.since <= stored_by:
                overdue.setdefault((id_, isinstance(each.record, Intent)), {})[slot] = each.record
        return overdue

    async def _end(self, name: tuple[bytes, bool], records: dict[int, Intent | Decision]) -> None:
        steps, id_, deadline = self._steps, name[0], monotonic() + _ATTEMPT_S
        slot, record = next(iter(records.items()))
        try:
            if isinstance(record, Decision):
                if await steps.finish(id_, record, {each: [] for each in record.prepared}, deadline):
                    steps.forget_soon(id_, slot)
                return
            outcome = await steps.resolve(id_, record.deciding_slot, deadline)
            if outcome.sequence != NO_SEQUENCE:
                decision = None if outcome.data is None else unpack_decision(outcome.data)
                if await steps.finish(id_, decision, {each: [] for each in records}, deadline):
                    self.recovered += 1
        finally:
            self._running.discard(name)
