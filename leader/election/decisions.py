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


_DOING = {
    Action.FOLLOW: "is a follower",
    Action.TAKE: "is becoming the leader",
    Action.TAKE_IF_NOT_RENEWED: "is trying to become the leader",
    Action.RENEW: "is the leader",
    Action.HAND_OVER: "is handing over to another leader",
    Action.STEP_DOWN: "is no longer the leader",
}


class ElectionStep(NamedTuple):
    action: Action
    reason: str

    @property
    def sentence(self) -> str:
        """For the log, whose reader may know nothing of leases and fences."""
        return f"this node {_DOING[self.action]}, because {self.reason}"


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


def decide(me: Candidate, lease: Lease | None) -> ElectionStep:
    if me.leading_epoch is not None:
        return _as_leader(me, me.leading_epoch, lease)
    if lease is None:
        return ElectionStep(Action.FOLLOW, "the shard has been removed from the cluster")
    if lease.holder is None:
        if lease.successor in (None, me.address) or me.lease_ran_out:
            return ElectionStep(Action.TAKE, "the shard has none")
        return ElectionStep(Action.FOLLOW, f"{lease.successor} is about to become the leader")
    if lease.holder == me.holder_id:
        return ElectionStep(Action.TAKE, "the database still names it as the leader")
    if lease.address == me.address and lease.epoch == me.epoch_at_start:
        return ElectionStep(Action.TAKE, "the last one had this node's address, and so must be gone")
    if me.holder_is_unreachable and me.holder_session_ended:
        return ElectionStep(
            Action.TAKE_IF_NOT_RENEWED,
            f"the last one, {lease.address}, does not answer and has left the database",
        )
    if not me.lease_ran_out:
        return ElectionStep(Action.FOLLOW, f"{lease.address} is the leader")
    if me.catalog_reachable_for_s < me.lease_s:
        return ElectionStep(
            Action.FOLLOW, f"the leader, {lease.address}, may just have been unable to reach the database"
        )
    return ElectionStep(
        Action.TAKE_IF_NOT_RENEWED, f"the last one, {lease.address}, has been silent for too long"
    )


def _as_leader(me: Candidate, epoch: int, lease: Lease | None) -> ElectionStep:
    if lease is None:
        return ElectionStep(Action.STEP_DOWN, "the shard has been removed from the cluster")
    if me.fenced_out:
        return ElectionStep(Action.STEP_DOWN, "another node has taken over the shard's data")
    if lease.epoch > epoch:
        return ElectionStep(Action.STEP_DOWN, f"{lease.address or 'another node'} has been elected")
    if lease.epoch == epoch and lease.successor not in (None, me.address):
        return ElectionStep(Action.HAND_OVER, f"a switchover to {lease.successor} was asked for")
    return ElectionStep(Action.RENEW, "it won the election")
