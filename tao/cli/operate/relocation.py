"""Turns the flags of `tao shard` and `tao db` into a plan of moves, proposes it, and waits for it."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from tao.admin import plans
from tao.admin.moves import (
    are_recorded,
    names_in,
    record_moves,
    require_known,
    require_no_moves,
    require_possible,
)
from tao.admin.placement import warnings_for
from tao.admin.placement.policy import zone_fault
from tao.admin.plans import Transfer
from tao.catalog.changes import commit_change
from tao.catalog.moves import Tier
from tao.catalog.view import ClusterView
from tao.cli.common.cluster import Cluster
from tao.cli.common.move_progress import require_done, watch_moves
from tao.cli.common.proposals import Proposal
from tao.model.errors import SetupError
from tao.model.slots import SLOT_COUNT


@dataclass
class Relocation:
    cluster: Cluster
    tier: Tier
    proposal: Proposal
    detach: bool = False
    rows_per_s: int | None = None
    warm: bool = False

    def rebalance(self, weights: Sequence[str]) -> None:
        view = self.cluster.view()
        if view.layout.moves:
            raise SetupError(
                f"move {view.layout.moves[0].id} is under way: wait for it with `tao moves watch`"
            )
        self._finish(view, plans.plan_rebalance(view.layout.slots, self.tier, self._weights(view, weights)))

    def move(self, target: str, slots: str | None, source: str | None, count: int | None) -> None:
        view = self.cluster.view()
        require_known(view, self.tier, target)
        if (slots is None) == (source is None) or (slots is not None and count is not None):
            raise SetupError("say which slots to move: either --slots 0-99,200 or --from NAME [--count N]")
        if source is not None:
            require_known(view, self.tier, source)
            chosen = plans.slots_by_owner(view.layout.slots, self.tier, names_in(view, self.tier))[source]
            if count is not None and count > len(chosen):
                raise SetupError(f"{self.tier} {source} has only {len(chosen)} slots")
            chosen = chosen[-count:] if count else chosen
        else:
            chosen = _parse_slots(slots or "")
        self._finish(view, plans.plan_move(view.layout.slots, self.tier, dict.fromkeys(chosen, target)))

    def drain(self, name: str) -> bool:
        """Whether the operator agreed, and so it is now empty."""
        view = self.cluster.view()
        require_known(view, self.tier, name)
        require_no_moves(view, self.tier, name)
        names = names_in(view, self.tier)
        if names == [name]:
            raise SetupError(f"{self.tier} {name} is the only one")
        others = [other for other in names if other != name]
        live = [other for other in others if self.tier is Tier.DATABASE or view.leader_of(other)]
        allowed = [other for other in live if self.tier is Tier.DATABASE or not zone_fault(view, other)]
        # With no fit taker, the plan is refused for a reason that names one.
        transfers = plans.plan_drain(view.layout.slots, self.tier, name, names, allowed or live or others)
        return self._carry_out(view, transfers, f"Remove {self.tier} {name}.")

    def _finish(self, view: ClusterView, transfers: list[Transfer]) -> None:
        slots = sum(len(transfer.slots) for transfer in transfers)
        if not transfers:
            self.proposal.report |= {"plan": [], "slots": 0, "moves": [], "warnings": []}
            self.proposal.done("The slots are already there.", applied=False)
        elif self._carry_out(view, transfers):
            self.proposal.done(
                f"Moving {slots} slots: see `tao moves`." if self.detach else f"Moved {slots} slots."
            )

    def _carry_out(self, view: ClusterView, transfers: list[Transfer], *afterwards: str) -> bool:
        require_possible(view, self.tier, transfers)
        warnings = warnings_for(
            view, {each.target if self.tier is Tier.SHARD else each.shard for each in transfers}
        )
        slots: Counter[tuple[str, str]] = Counter()
        for transfer in transfers:
            slots[transfer.source, transfer.target] += len(transfer.slots)
        lines = [
            f"Move {count} slots from {self.tier} {source} to {target}."
            for (source, target), count in slots.items()
        ]
        self.proposal.report |= {
            "plan": [each._asdict() for each in transfers],
            "slots": slots.total(),
            "warnings": warnings,
        }
        if not self.proposal.accepted([*lines, *afterwards, *(f"Warning: {text}" for text in warnings)]):
            return False
        ids = commit_change(
            self.cluster.catalog,
            lambda db: record_moves(db, self.tier, transfers, self.rows_per_s, self.warm),
            lambda db, ids: are_recorded(db, ids, transfers),
        )
        self.proposal.report["moves"] = ids
        if not self.detach:
            require_done(watch_moves(self.cluster.catalog, ids))
        return True

    def _weights(self, view: ClusterView, given: Sequence[str]) -> dict[str, Fraction]:
        weights = dict.fromkeys(names_in(view, self.tier), Fraction(1))
        for text in given:
            if not (match := re.fullmatch(r"(.+)=(\d{1,9}(\.\d{1,9})?)", text, re.ASCII)):
                raise SetupError(f"--weight takes NAME=NUMBER, such as {min(weights)}=2, not {text!r}")
            require_known(view, self.tier, match[1])
            weights[match[1]] = Fraction(match[2])
        return weights


def _parse_slots(text: str) -> list[int]:
    slots: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,5})(?:-(\d{1,5}))?\s*", part, re.ASCII)
        if not match or not int(match[1]) <= int(match[2] or match[1]) < SLOT_COUNT:
            raise SetupError(
                f"--slots takes slots and ranges from 0 to {SLOT_COUNT - 1}, such as 0-99,200, not {part!r}"
            )
        slots += range(int(match[1]), int(match[2] or match[1]) + 1)
    return slots
