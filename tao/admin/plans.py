"""Deciding which slots go where. No I/O happens here."""

from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import NamedTuple

from tao.catalog.moves import Tier
from tao.model.errors import SetupError
from tao.model.slot_map import Placement, SlotMap
from tao.model.slots import SLOT_COUNT


class Transfer(NamedTuple):
    """A run of slots that share a shard and a database, and so can be one move."""

    first_slot: int
    last_slot: int
    shard: str
    source: str
    target: str

    @property
    def slots(self) -> range:
        return range(self.first_slot, self.last_slot + 1)


def owner(placement: Placement, tier: Tier) -> str:
    return placement.shard if tier is Tier.SHARD else placement.database


def slots_by_owner(slots: SlotMap, tier: Tier, names: Iterable[str]) -> dict[str, list[int]]:
    held: dict[str, list[int]] = {name: [] for name in sorted(names)}
    for span in slots.ranges:
        held[owner(span.placement, tier)] += span.slots
    return held


def plan_move(slots: SlotMap, tier: Tier, targets: Mapping[int, str]) -> list[Transfer]:
    transfers: list[Transfer] = []
    for slot, target in sorted(targets.items()):
        placement = slots.placements[slot]
        if owner(placement, tier) == target:
            continue
        last = transfers[-1] if transfers else None
        if (
            last
            and (last.last_slot, last.target) == (slot - 1, target)
            and slots.placements[slot - 1][:2] == placement[:2]
        ):
            transfers[-1] = last._replace(last_slot=slot)
        else:
            transfers.append(Transfer(slot, slot, placement.shard, owner(placement, tier), target))
    return transfers


def plan_rebalance(slots: SlotMap, tier: Tier, weights: Mapping[str, Fraction]) -> list[Transfer]:
    """The fewest slots that give each its share. `weights` names every shard, or every database."""
    held = slots_by_owner(slots, tier, weights)
    quotas = _quotas(SLOT_COUNT, weights, held)
    spare = sorted(slot for name, own in held.items() for slot in own[quotas[name] :])
    takers = [name for name, own in held.items() for _ in range(quotas[name] - len(own))]
    return plan_move(slots, tier, dict(zip(spare, takers, strict=True)))


def plan_drain(
    slots: SlotMap, tier: Tier, name: str, names: Iterable[str], takers: Iterable[str]
) -> list[Transfer]:
    """Moves only this one's slots, to whichever of the takers have fewest."""
    held = slots_by_owner(slots, tier, names)
    counts = {taker: len(held[taker]) for taker in sorted(takers)}
    chosen = []
    for _ in held[name]:
        chosen.append(min(counts, key=counts.__getitem__))
        counts[chosen[-1]] += 1
    return plan_move(slots, tier, dict(zip(held[name], sorted(chosen), strict=True)))


def _quotas(total: int, weights: Mapping[str, Fraction], held: Mapping[str, list[int]]) -> dict[str, int]:
    if not any(weights.values()):
        raise SetupError("every weight is zero, so the slots have nowhere to go")
    shares = {name: total * weight / sum(weights.values()) for name, weight in weights.items()}
    quotas = {name: int(share) for name, share in shares.items()}
    # A slot that is left over stays with one that already has it, if possible.
    claimants = sorted(
        (name for name in held if shares[name] > quotas[name]),
        key=lambda name: len(held[name]) <= quotas[name],
    )
    for name in claimants[: total - sum(quotas.values())]:
        quotas[name] += 1
    return quotas
