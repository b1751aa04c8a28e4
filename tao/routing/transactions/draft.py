"""The operations that a transaction needs beside its caller's writes, and what their outcomes mean. No I/O.

Each write with an inverse gets a MIRROR. Only a leader can tell which unique values a write changes, so the
first attempt is refused with that list, and the next also takes and frees their entries.
"""

from msgspec.structs import replace

from tao.model.keys import OBJECTS
from tao.model.types.edge_types import InversePhase
from tao.model.types.inverses import EdgeKey, Inverses
from tao.model.types.unique import pack_owner
from tao.routing.actions import (
    CHECK,
    FREE_ENTRY,
    MIRROR,
    MIRRORED,
    MIRRORS_PUT,
    NEEDS_ENTRIES,
    PENDING,
    PUT,
    RESENT,
    TAKE_ENTRY,
)
from tao.routing.operations import NO_OPTIONS, Operation, Options
from tao.routing.outcomes import NO_SEQUENCE, Outcome, pack
from tao.routing.transactions.records import unpack_entry_changes

_MATCHING = InversePhase.MATCHING


class Draft:
    def __init__(self, writes: list[Operation]) -> None:
        self.writes = writes
        self.is_resend = False
        # The entries whose owners no longer have the value, each with its version when that was found.
        self.stale: dict[EdgeKey, int] = {}
        # For each operation of the latest attempt, the write that it stands for or serves.
        self.sources: dict[Operation, Operation] = {}
        self._entry_changes: dict[Operation, bytes] = {}
        self._supposed_free: set[tuple[EdgeKey, int]] = set()
        for write in writes:
            if write.outcome is not None and write.outcome.code == NEEDS_ENTRIES:
                self.learn(write, write.outcome)

    def learn(self, write: Operation, refusal: Outcome) -> None:
        """Takes a NEEDS_ENTRIES refusal.

        That has no data if the write was refused only for another's sake.
        """
        if refusal.data is not None:
            self._entry_changes[write] = refusal.data

    def learn_logged_entries(self) -> bool:
        """Learns from the outcomes which entries an earlier attempt changed. Returns whether any is new."""
        is_news = False
        for write in self.writes:
            entries = None if write.outcome is None else write.outcome.entries
            if entries is not None and entries != self._entry_changes.get(write):
                self._entry_changes[write], is_news = entries, True
        return is_news

    def suppose_freed(self, entry: EdgeKey, owner: int) -> bool:
        """If the batch writes the entry's owner, assumes that the write frees the entry.

        Returns True the first time. Attempts may have stopped before they reached the owner's leader, which
        alone can tell. That leader corrects the assumption if it is wrong.
        """
        own = [
            each
            for each in self.writes
            if each.space == OBJECTS and each.id == owner and not each.only_reads()
        ]
        if not own or (entry, owner) in self._supposed_free:
            return False
        self._supposed_free.add((entry, owner))
        known = unpack_entry_changes(self._entry_changes.get(own[-1]) or pack([]))
        self._entry_changes[own[-1]] = pack(sorted((dict(known) | {entry: False}).items()))
        return True

    def operations(self, inverses: Inverses) -> list[Operation]:
        """The operations of a new attempt, in the order in which they are to be applied."""
        self.sources = {}
        mirrors = {}
        for write in self.writes:
            inverse_type = write.inverse_type(inverses) if inverses else OBJECTS
            if inverse_type != OBJECTS and not write.is_primary(inverses):
                write.turn(inverse_type)
                inverse_type = write.inverse_type(inverses)
            member = self.member(write)
            self.sources[member] = write
            if inverse_type != OBJECTS and write.action != CHECK:
                # While an inverse is being filled in, it is left to the outbox.
                member.flags |= MIRRORED if inverses[write.space].phase is _MATCHING else 0
                if member.flags & MIRRORED or write.is_turned():
                    mirrors[_mirror_of(member, inverse_type)] = write
        if self._entry_changes:
            self._add_entries()
        self.sources |= mirrors
        return list(self.sources)

    def member(self, write: Operation) -> Operation:
        member = write.copy()
        member.flags = RESENT if self.is_resend else write.flags & RESENT
        if write.options.atomic or write in self._entry_changes:
            member.options = replace(write.options, atomic=0, entries=self._entry_changes.get(write))
        return member

    def rival_of(self, taking: Operation) -> Operation | None:
        """Another operation of this attempt that gives the same entry to another object."""
        rivals = [each for each in self.sources if each.action == TAKE_ENTRY and each.data != taking.data]
        return next((each for each in rivals if each.edge() == taking.edge()), None)

    def fail(self, culprit: Operation, outcome: Outcome) -> None:
        """Gives the culprit its failure, and marks the other writes as not applied."""
        for write in self.writes:
            write.outcome = outcome if write is culprit else Outcome(False, 0, 0, NO_SEQUENCE)

    def give_up(self, outcome: Outcome) -> None:
        for write in self.writes:
            write.outcome = outcome

    def take_outcomes(self) -> None:
        """Gives each write its outcome, once all operations of the attempt have theirs."""
        for each, write in self.sources.items():
            outcome, own = each.outcome, write.outcome
            assert outcome is not None
            if each.action == MIRROR:
                assert own is not None
                if outcome.is_repeat and not own.is_repeat:
                    # The earlier attempt was made as the caller named it, before the inverse was declared.
                    own = write.outcome = replace(outcome, sequence=own.sequence)
                own.inverse_id, own.inverse_sequence = outcome.id, outcome.sequence
            elif each.action in (TAKE_ENTRY, FREE_ENTRY):
                assert own is not None
                own.entry_sequences = (own.entry_sequences or {}) | {each.slot: outcome.sequence}
            else:
                write.outcome = replace(outcome, code=0) if outcome.code == PENDING else outcome

    def _add_entries(self) -> None:
        """Only an object's last change to an entry counts. Frees go first, so objects can swap values."""
        changes: dict[tuple[EdgeKey, int], tuple[bool, Operation]] = {}
        for write in self.writes:
            if write in self._entry_changes:
                for entry, is_taken in unpack_entry_changes(self._entry_changes[write]):
                    changes[entry, write.id] = is_taken, write
        for (entry, owner), (is_taken, write) in sorted(changes.items(), key=lambda item: item[1][0]):
            options = (
                Options(if_version=self.stale[entry]) if is_taken and entry in self.stale else NO_OPTIONS
            )
            action = TAKE_ENTRY if is_taken else FREE_ENTRY
            self.sources[Operation(action, *entry, pack_owner(owner), options)] = write


def _mirror_of(member: Operation, inverse_type: int) -> Operation:
    """If the caller named the mirror's direction, the mirror is logged under the write's original index."""
    mirror = Operation(MIRROR, inverse_type, member.to_id, member.id, None, NO_OPTIONS)
    if member.is_turned():
        mirror.call_id, mirror.index, mirror.flags = (
            member.call_id,
            member.named_index(),
            member.flags & RESENT,
        )
        mirror.options = Options(kept_ms=member.options.kept_ms)
    mirror.flags |= MIRRORS_PUT if member.action == PUT else 0
    return mirror
