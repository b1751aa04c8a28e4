"""Who leads a shard: the decisions, with no I/O. Each comes with a sentence that says why.

The lease only makes sure that somebody leads. That no two commit at once is the fence's job, so a
wrong decision here costs time and never data.
"""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from tao.catalog.view import Lease


class Action(Enum):
    FOLLOW = auto()
    TAKE = auto()
    TAKE_IF_NOT_RENEWED = auto()
    RENEW = auto()
    HAND_OVER = auto()
    STEP_DOWN = auto()


class Decision(NamedTuple):
    action: Action
    reason: str


@dataclass(frozen=True)
class Candidate:
    holder_id: str
    address: str
    lease_s: float
    leading_epoch: int | None = None
    fenced_out: bool = False
    catalog_reachable_for_s: float = 0.0
    epoch_at_start: int | None = None
    lease_ran_out: bool = False
    holder_is_unreachable: bool = False
    holder_session_ended: bool = False


def decide(me: Candidate, lease: Lease | None) -> Decision:
    if me.leading_epoch is not None:
        return _as_leader(me, me.leading_epoch, lease)
    if lease is None:
        return Decision(Action.FOLLOW, "the shard has been removed")
    if lease.holder is None:
        if lease.successor in (None, me.address) or me.lease_ran_out:
            return Decision(Action.TAKE, "the lease is free")
        return Decision(Action.FOLLOW, f"the lease is kept for {lease.successor}")
    if lease.holder == me.holder_id:
        return Decision(Action.TAKE, "the lease is still in this node's name")
    if lease.address == me.address and lease.epoch == me.epoch_at_start:
        return Decision(Action.TAKE, "the holder listened on this node's address, so it is gone")
    if me.holder_is_unreachable and me.holder_session_ended:
        return Decision(
            Action.TAKE_IF_NOT_RENEWED,
            f"{lease.address} takes no connections, and its database session has ended",
        )
    if not me.lease_ran_out:
        return Decision(Action.FOLLOW, f"{lease.address} holds the lease")
    if me.catalog_reachable_for_s < me.lease_s:
        return Decision(
            Action.FOLLOW, f"the lease ran out, but {lease.address} may have had no chance to renew"
        )
    return Decision(Action.TAKE_IF_NOT_RENEWED, f"{lease.address} let the lease run out")


def _as_leader(me: Candidate, epoch: int, lease: Lease | None) -> Decision:
    if lease is None:
        return Decision(Action.STEP_DOWN, "the shard has been removed")
    if me.fenced_out:
        return Decision(Action.STEP_DOWN, "another node has raised the fences")
    if lease.epoch > epoch:
        return Decision(Action.STEP_DOWN, f"{lease.address} has taken the lease")
    if lease.epoch == epoch and lease.successor not in (None, me.address):
        return Decision(Action.HAND_OVER, f"a switchover to {lease.successor} was asked for")
    return Decision(Action.RENEW, "this node leads")
