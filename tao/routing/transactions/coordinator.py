"""Runs the transactions of one node or command, and the holds of its atomic reads."""

import asyncio
from collections.abc import Iterable
from itertools import count
from os import urandom
from time import monotonic

from tao.concurrency.background import Turns
from tao.model.errors import Unavailable
from tao.model.keys import OBJECTS, split_key
from tao.model.resending import MAX_CALL_LIFE_S
from tao.routing.actions import CHECK_LIST, CHECK_OBJECT, HOLD, NEEDS_ENTRIES, RELEASE
from tao.routing.operations import NO_OPTIONS, Operation, Options
from tao.routing.outcomes import NO_SEQUENCE, Outcome, undecided
from tao.routing.transactions.commit import TransactionCommit
from tao.routing.transactions.records import ID_BYTES
from tao.routing.transactions.steps import Sender, TransactionSteps, step_of

# How many of a delivery's writes may run at once, when each needs a transaction of its own.
_AT_ONCE = 256
_RELEASE_S = 1.0
_LATE = undecided(int(Unavailable.code), "earlier writes of unique values took all of the batch's time")


class Hold:
    """Keeps some lists and objects from changing, or reserves them, until it is released or expires."""

    def __init__(self, id_: bytes, options: Options) -> None:
        self.id = id_
        self.options = options
        # For each slot, a sequence that includes the held keys' last change.
        self.sequences: dict[int, int] = {}


class Coordinator:
    def __init__(self, sender: Sender) -> None:
        self.steps = TransactionSteps(sender)
        self.committed = 0
        self._sender = sender

    async def commit(self, writes: list[Operation], deadline: float, *, yields: bool = False) -> None:
        """Applies all of the writes or none, with their inverses and entries, and gives each its outcome."""
        deadline = min(deadline, monotonic() + MAX_CALL_LIFE_S)
        commit = TransactionCommit(self.steps, writes, deadline)
        await commit.run(yields=yields)
        self.committed += commit.has_committed
        filling = self.steps.router.watcher.view.layout.filling
        unmatched = [each for each in writes if each.space in filling and each.outcome is not None]
        for each in unmatched:
            assert each.outcome is not None
            each.outcome.inverse_sequence = NO_SEQUENCE
        if unmatched:  # These writes have their outcomes, so the delivery only makes their inverses match.
            await self._sender.deliver(unmatched, deadline)

    async def change_entries(self, operations: list[Operation], deadline: float) -> None:
        """Makes a transaction of each write or atomic run that was refused with NEEDS_ENTRIES.

        A write that was refused only to keep it behind one of those is sent again in its turn. For a write
        that an earlier attempt has applied, this waits for its entries, so that its ticket can cover them.
        """
        runs, applied = [], []
        for each in operations:
            if each.outcome is not None and (each.members is None or each.members[0] is each):
                run = each.members or [each]
                if each.outcome.code == NEEDS_ENTRIES:
                    runs.append(run)
                elif any([_lacks_entry_sequences(write) for write in run]):
                    applied.append(run)
        for start in range(0, len(applied), _AT_ONCE):
            some = applied[start : start + _AT_ONCE]
            await asyncio.gather(*[TransactionCommit(self.steps, run, deadline).run() for run in some])
        turns = Turns()
        for start in range(0, len(runs), _AT_ONCE):
            some = runs[start : start + _AT_ONCE]
            await asyncio.gather(*[self._change_in_turn(run, turns, deadline) for run in some])

    async def _change_in_turn(self, run: list[Operation], turns: Turns, deadline: float) -> None:
        keys = {key for each in run for key in (each.key(), each.second_key()) if key is not None}
        async with turns.take(keys, deadline) as has_turn:
            if not has_turn or monotonic() >= deadline:
                for each in run:
                    each.outcome = _LATE
            elif any([each.outcome is not None and each.outcome.data is not None for each in run]):
                await self.commit(run, deadline)
            else:
                for each in run:
                    each.outcome = None
                await self._sender.deliver(run, deadline)

    async def hold(self, keys: Iterable[bytes], hold_s: float, deadline: float) -> Hold:
        """Waits for the transactions that have locked any of the keys. Raises Unavailable.

        Each leader ends the hold by itself after `hold_s`.
        """
        members = [
            Operation(CHECK_OBJECT if space == OBJECTS else CHECK_LIST, space, id_, 0, None, NO_OPTIONS)
            for space, id_ in map(split_key, sorted(keys))
        ]
        if monotonic() >= deadline:
            raise Unavailable("the read could not be made atomic in time")
        hold = await self.try_to_hold(members, Options(ttl_ms=int(1000 * hold_s)), deadline)
        if isinstance(hold, Outcome):
            raise Unavailable(f"the read could not be made atomic: {hold.message}")
        return hold

    async def try_to_hold(
        self, members: list[Operation], options: Options, deadline: float
    ) -> Hold | Outcome:
        """Takes the members' claims, in the order of a transaction's parts.

        Returns the hold, or a refusal.
        """
        for attempt in count():
            hold = Hold(urandom(ID_BYTES), options)
            for part in self.steps.parts_of(members):
                outcome = await self.steps.send(HOLD, hold.id, part, deadline, options)
                hold.sequences |= {each.slot: each.outcome.sequence for each in part if each.outcome}
                if outcome.sequence == NO_SEQUENCE:
                    break
            else:
                return hold
            self.release_soon(hold)
            if not await self.steps.router.pause(attempt, deadline):
                break
        return outcome

    async def release(self, hold: Hold, deadline: float) -> bool:
        """Ends the hold. Returns whether it had lasted at every leader, and those leaders still lead."""
        steps = [step_of(RELEASE, slot, None, hold.options) for slot in hold.sequences]
        await self.steps.send_to_slots(steps, hold.id, deadline)
        return all([step.outcome is not None and step.outcome.applied for step in steps])

    def release_soon(self, hold: Hold) -> None:
        self._sender.tasks.spawn(self.release(hold, monotonic() + _RELEASE_S))


def _lacks_entry_sequences(write: Operation) -> bool:
    return (
        write.outcome is not None and write.outcome.entries is not None and not write.outcome.entry_sequences
    )
