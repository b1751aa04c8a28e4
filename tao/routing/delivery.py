"""The stages by which a group of operations takes effect.

No I/O happens here: the forwarder sends each stage, and asks for the next once it has the outcomes. Most
groups need only the third stage.

1. A write that names an inverse edge is made on the primary edge. But an earlier attempt may have been
   applied as named, before the inverse was declared. So a write that may be a repeat first *probes* the slot
   that it names.
2. If writes must keep their order in a list that several leaders feed, the first write, called the *lead*, is
   sent ahead. The others then give their edges the lead's time, and their matches put them in order.
3. The writes go to their leaders.
4. Each inverse edge that the same transaction did not write is made to match its primary.
"""

from time import monotonic

from msgspec.structs import replace

from tao.catalog.view import Layout
from tao.concurrency.promises import Promise
from tao.messages.public import ErrorCode
from tao.model.errors import InvalidArgument, OutcomeUnknown
from tao.model.keys import OBJECTS, slot_of_id
from tao.model.resending import MAX_CALL_LIFE_S
from tao.model.types.inverses import Inverses
from tao.routing.actions import DEFERS_INVERSE, MATCH, REORDER, RESENT, RETIMED, TELLS_TIME
from tao.routing.operations import NO_OPTIONS, Operation, Options, of_match
from tao.routing.outcomes import NO_SEQUENCE, failed_with
from tao.routing.remote import REPLY_MARGIN_S

_PROBE = 1
_LEAD = 2
_WRITE = 3
_MATCH = 4
# A match is recorded under its write's call id, with this added to the index.
_MATCH_INDEX = 2**30
_NONE: list[Operation] = []
_CONFLICT = int(ErrorCode.CONFLICT)


class Delivery:
    def __init__(self, operations: list[Operation], deadline: float, keeps_order: bool) -> None:
        """With `keeps_order`, edges reach the lists of their inverses in the order of the operations too."""
        now = float(monotonic())
        self.operations = operations
        self.deadline = min(float(deadline), now + MAX_CALL_LIFE_S)
        self.ended = Promise()
        self.parts = 0  # How many parts of the current stage are under way.
        self.matches = self._matched = _NONE  # `_matched` has the write that each match is for.
        self._keeps_order = keeps_order
        self._stage = 0
        self.is_one_attempt = False  # True for a transaction's step, which only its coordinator may resend.
        self.needs_entries = False  # An operation changes unique values, and so needs `change_entries`.
        self._lead: Operation | None = None
        self._expiry = self.deadline - min(REPLY_MARGIN_S, max(0.0, self.deadline - now) / 2)
        self._set_expiries()

    def _set_expiries(self) -> None:
        for each in self.operations:
            each.deadline = self._expiry

    def is_probing(self) -> bool:
        return self._stage == _PROBE

    def next_stage(self, layout: Layout, inverses: Inverses) -> list[Operation] | None:
        """Returns the operations to send next, which may be an empty list, or None after the last stage."""
        if not inverses:
            self._stage += _WRITE
            return self.operations if self._stage == _WRITE else None
        self._stage += 1
        if self._stage == _PROBE:
            return self._probes(inverses)
        if self._stage == _LEAD:
            return self._up_to_lead(layout) if self._keeps_order else _NONE
        if self._stage == _WRITE:
            return self._undecided()
        if self._stage == _MATCH:
            return self._make_matches(inverses)
        self._take_matches()
        return None

    def turned(self, operations: list[Operation], inverses: Inverses) -> list[Operation]:
        """Turns each write that names an inverse edge into a write of the primary edge.

        An atomic run must name primary edges. A run that does not is given an error, and is left out.
        """
        has_failed = False
        for each in operations:
            if not _names_inverse(each, inverses) or (each.flags & RESENT and not each.may_turn):
                continue
            if each.members is None:
                each.turn(each.inverse_type(inverses))
            elif each.outcome is None or each.outcome.code != ErrorCode.INVALID_ARGUMENT:
                text = f"edges[{each.index}] is the inverse of another edge, which an atomic batch must name"
                has_failed, outcome = True, failed_with(InvalidArgument(text))
                for member in each.members:
                    member.outcome = outcome
        if not has_failed:
            return operations
        return [
            one for one in operations if not (one.outcome and one.outcome.code == ErrorCode.INVALID_ARGUMENT)
        ]

    def _probes(self, inverses: Inverses) -> list[Operation]:
        probes: dict[Operation, None] = {}
        for each in self.operations:
            if each.flags & RESENT and _names_inverse(each, inverses):
                probes.update(dict.fromkeys(each.members or [each]))
        return list(probes)

    def _up_to_lead(self, layout: Layout) -> list[Operation]:
        """Finds the writes whose order would otherwise be left to chance, and defers their inverses.

        Returns the operations up to the lead, which are sent first.
        """
        inverses, placements = layout.inverses, layout.slots.placements
        routes: set[tuple[str, str]] = set()
        paired, lists, shares_list = [], set(), False
        for each in self.turned(self._undecided(), inverses):
            inverse_type = each.inverse_type(inverses)
            if inverse_type != OBJECTS and each.sets_place():
                paired.append(each)
                routes.update((placements[each.slot][:2], placements[slot_of_id(each.to_id)][:2]))
                shares_list = shares_list or (inverse_type, each.to_id) in lists
                shares_list = shares_list or (inverse_type == each.space and (each.space, each.id) in lists)
                lists.update([(inverse_type, each.to_id), (each.space, each.id)])
        if not shares_list or (len(routes) == 1 and not layout.filling):
            return []
        for each in paired:
            each.flags |= DEFERS_INVERSE
            if self._lead is None and each.options.time is None:
                self._lead = each
        if self._lead is None:
            return []
        self._lead.flags |= TELLS_TIME
        operations = self._undecided()
        return operations[: operations.index((self._lead.members or [self._lead])[-1]) + 1]

    def _undecided(self) -> list[Operation]:
        lead, operations = self._lead, []
        time = None if lead is None or lead.outcome is None else lead.outcome.time
        for each in self.operations:
            if each.outcome is None:
                operations.append(each)
                if time is not None and each.flags & DEFERS_INVERSE:
                    each.options = replace(each.options, now_ms=time)
        return operations

    def _make_matches(self, inverses: Inverses) -> list[Operation]:
        """Makes a MATCH for each write whose transaction did not also write the inverse edge.

        A write that changed nothing gets a MATCH too, because its caller has learnt the pair's state, and may
        read either side.
        """
        for each in self.operations:
            outcome, inverse_type = each.outcome, each.inverse_type(inverses)
            if (
                outcome is None
                or outcome.code not in (0, _CONFLICT)
                or outcome.inverse_sequence != NO_SEQUENCE
            ):
                continue
            if inverse_type == OBJECTS or each.action == MATCH or not each.is_primary(inverses):
                continue
            match = of_match(inverse_type, each.to_id, each.id)
            if outcome.applied and each.sets_place() and not outcome.is_repeat:
                match.flags = RETIMED
                if each.flags & DEFERS_INVERSE and inverse_type == each.space:
                    # A symmetric type's list has edges of both directions. The primary edges were all written
                    # before any match, so each is reordered in step with the matches.
                    self._add_match(
                        Operation(REORDER, each.space, each.id, each.to_id, None, NO_OPTIONS), each
                    )
            # If the write was turned round, this match writes the edge that the caller named. Giving up would
            # leave the outcome unknown, so the match is resent after any failure until the time is up.
            match.is_in_doubt = each.is_turned() and not outcome.code
            if each.is_turned() and each.call_id is not None:  # Its caller is told this edge's id.
                match.call_id, match.index = each.call_id, each.index + _MATCH_INDEX
                match.flags |= each.flags & RESENT
                match.options = Options(kept_ms=each.options.kept_ms)
            self._add_match(match, each)
        return self.matches

    def _add_match(self, match: Operation, write: Operation) -> None:
        if self.matches is _NONE:
            self.matches, self._matched = [], []
        match.deadline = self._expiry
        self.matches.append(match)
        self._matched.append(write)

    def _take_matches(self) -> None:
        for index, match in enumerate(self.matches):
            write = self._matched[index]
            outcome, found = write.outcome, match.outcome
            assert outcome is not None and found is not None
            if match.action == REORDER:
                outcome.sequence = max(outcome.sequence, found.sequence)
            elif not found.code:
                outcome.inverse_id, outcome.inverse_sequence = found.id, found.sequence
            elif write.is_turned() and not outcome.code:
                text = f"the edge's inverse is saved, and the edge will follow: {found.message}"
                write.outcome = failed_with(OutcomeUnknown(text))


def _names_inverse(write: Operation, inverses: Inverses) -> bool:
    return (
        write.action != MATCH and write.inverse_type(inverses) != OBJECTS and not write.is_primary(inverses)
    )
