"""Deletes the rows of expired objects, which readers already treat as absent."""

import asyncio
import contextlib
from functools import partial
from time import monotonic

from leader.store import Store
from tao.model.errors import TaoError
from tao.model.keys import OBJECTS
from tao.routing.actions import REMOVE_OBJECT
from tao.routing.forwarder import Forwarder
from tao.routing.operations import Operation, Options
from tao.storage.rows import objects

_BATCH = 500
_MIN_TIME_S = 1.0
_IF_ABSENT = Options(if_version=0)  # An expired object counts as absent.


async def sweep_expired_objects(store: Store, forwarder: Forwarder, interval_s: float) -> None:
    """The removals go through the forwarder, which also frees the objects' unique values."""
    within_s = max(_MIN_TIME_S, interval_s)
    while True:
        await asyncio.sleep(interval_s)
        with contextlib.suppress(TaoError):  # The fence monitor reports a database in trouble.
            while spans := store.held_slots.wanted_spans():
                find = partial(objects.find_expired, spans=spans, limit=_BATCH)
                ids = await store.reader.read_long(find, monotonic() + within_s)
                removals = [Operation(REMOVE_OBJECT, OBJECTS, id_, 0, None, _IF_ABSENT) for id_ in ids]
                await forwarder.deliver(removals, monotonic() + within_s)
                if len(ids) < _BATCH or any(each.outcome is None or each.outcome.code for each in removals):
                    break
