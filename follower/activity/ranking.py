"""Answers `getTop`: adds up a node's samples by key, type or client, as far as the token may see them."""

from collections import Counter
from time import monotonic
from typing import Any

from follower.activity.recent import Activity
from follower.activity.samples import Caller
from follower.activity.subjects import Subject
from tao.catalog.tokens import TokenRecord
from tao.concurrency.background import Pacer
from tao.messages.public import TopGroup, TopMeasure, TopRequest, TopRow
from tao.model.keys import OBJECTS


async def rank(activity: Activity, request: TopRequest, asker: TokenRecord | None) -> list[TopRow]:
    """`asker` is the token that asks, if it is limited to some types or to a namespace."""
    samples, unit = {
        TopMeasure.READS: (activity.reads, 1.0),
        TopMeasure.WRITES: (activity.writes, 1.0),
        TopMeasure.MISSES: (activity.misses, 1.0),
        TopMeasure.TIME: (activity.time_us, 0.001),
    }[request.measure]
    per_s = unit / max(1.0, monotonic() - activity.since)
    totals: Counter[tuple[Any, ...]] = Counter()
    pacer = Pacer()
    for weight, subject, caller in samples.recent():
        if (name := _row_for(request.group, subject, caller, asker)) is not None:
            totals[name] += weight
        if pacer.is_due():
            await pacer.rest()
    return [TopRow(weight * per_s, *name) for name, weight in totals.most_common(request.limit)]


def _row_for(
    group: TopGroup, subject: Subject, caller: Caller, asker: TokenRecord | None
) -> tuple[Any, ...] | None:
    """The type, id, token and host of the row that a sample counts for. None if it counts for none."""
    if group == TopGroup.CLIENTS:
        return (None, None, caller.token, caller.host) if _may_see_caller(asker, caller) else None
    if subject.space is None or (subject.id is None and group == TopGroup.KEYS):
        return None
    id_ = subject.id if group == TopGroup.KEYS else None
    if subject.space != OBJECTS:
        return (subject.space, id_) if _may_see_type(asker, subject.space) else None
    # A call need not name an object's type. So a namespace sees only the ids that its own callers have named.
    return (None, id_) if _may_see_caller(asker, caller) else None


def _may_see_type(asker: TokenRecord | None, assoc_type: int) -> bool:
    return asker is None or assoc_type in (asker.types or ()) or assoc_type in asker.namespace_types


def _may_see_caller(asker: TokenRecord | None, caller: Caller) -> bool:
    if asker is None:
        return True
    return caller.token == asker.name if asker.namespace is None else caller.namespace == asker.namespace
