"""What the node's plugins are told of a commit."""

from collections.abc import Sequence
from typing import Protocol

from leader.plans.batch_plan import BatchPlan
from tao.messages.public import EdgeAction, EdgeWrite, ObjectAction, ObjectWrite, WriteResult
from tao.model.writes import Write
from tao.routing.actions import POP
from tao.routing.operations import result_of
from tao.routing.outcomes import unpack_edges

_REMOVED = WriteResult(True, 0, 0, created=False)


class CommitObserver(Protocol):
    """The node's plugins."""

    sees_commits: bool

    def after_commit(self, applied: Sequence[tuple[Write, WriteResult]], weight: int) -> None:
        """Must not wait."""


def applied_writes(plan: BatchPlan) -> list[tuple[Write, WriteResult]]:
    """The batch's applied writes, as plugins are told of them.

    A pair is reported once, as the write to its primary edge, and a pop as its removals. An expired object is
    reported when its row is deleted: by the sweep, or by an earlier write to the same id.
    """
    applied: list[tuple[Write, WriteResult]] = [
        (ObjectWrite(ObjectAction.REMOVE, id_), _REMOVED)
        for id_, old in plan.stored.old_objects.items()
        if old is not None and not old.is_alive(plan.stored.now_ms)
    ]
    for each, outcome in zip(plan.operations, plan.outcomes, strict=True):
        if not outcome.applied or outcome.is_repeat:
            continue
        if each.action < POP:
            applied.append((each.as_write(), result_of(each, outcome)))
        elif each.action == POP:
            applied += [
                (
                    EdgeWrite(EdgeAction.REMOVE, each.space, each.id, row.to_id, if_version=row.version),
                    _REMOVED,
                )
                for row in unpack_edges(outcome.data)
            ]
    return applied
