"""Gives a new cluster a layout at once. The admin commands would take seconds, and need running nodes."""

from sqlalchemy import delete, insert, update

from tao.admin.databases import add_database
from tao.admin.declarations.feed import keep_types
from tao.catalog.changes import lock_layout
from tao.catalog.setup import open_catalog
from tao.catalog.types import save_type, save_unique_field
from tao.model.feed.kept_types import OBJECT_SPACES
from tao.model.slots import id_in_slot
from tao.model.types.edge_types import InversePhase, TypeRecord
from tao.model.types.unique import IndexPhase, UniqueField
from tao.storage.connections.database import Database
from tao.storage.rows.fences import Fence, FenceState, save_fences
from tao.storage.statements import tables


def add_second_database(url, second_url):
    """Puts the upper half of each shard's slots in db1. The cluster must be empty, and have no node yet."""
    moved = []

    def split(connection):
        ranges = lock_layout(connection).slots.ranges
        connection.execute(delete(tables.slot_range))
        for first, last, (shard, _, generation) in ranges:
            moved.append(range((first + last + 1) // 2, last + 1))
            for row in ((first, moved[-1][0] - 1, shard, "db0"), (moved[-1][0], last, shard, "db1")):
                connection.execute(insert(tables.slot_range).values((*row, generation)))
            within = tables.fence.c.slot.between(moved[-1][0], last)
            connection.execute(update(tables.fence).where(within).values(state=int(FenceState.CLOSED)))

    with open_catalog(url) as catalog, Database("db1", second_url) as second:
        add_database(catalog, "db1", second_url)
        catalog.write(split)
        fences = [Fence(slot, 0, 0, int(FenceState.OPEN), 0, 0, 0) for slots in moved for slot in slots]
        second.write(lambda connection: save_fences(connection, fences))


def declare(url, *, inverses=(), unique=(), first_entry_type=-(2**31)):
    """`inverses` has pairs of types, and `unique` has (object_type, field, ignore_case)."""

    def save(connection):
        lock_layout(connection)
        for primary, other in inverses:
            save_type(connection, TypeRecord(other, None, primary, False, InversePhase.MATCHING))
            save_type(connection, TypeRecord(primary, None, other, True, InversePhase.MATCHING))
        for number, field in enumerate(unique):
            save_unique_field(connection, UniqueField(first_entry_type + number, *field, IndexPhase.READY))

    with open_catalog(url) as catalog:
        catalog.write(save)


def keep_in_feed(url, assoc_types=(), object_types=(), keep_ms=86_400_000):
    spaces = [*assoc_types, *(each + OBJECT_SPACES for each in object_types)]
    with open_catalog(url) as catalog:
        catalog.write(lambda connection: keep_types(connection, spaces, keep_ms))


def ids_in_quarters(number):
    """A positive id in each quarter of the slots: on two shards with two databases, one in each place."""
    slots = [4096 * quarter + number % 4096 for quarter in range(4)]
    return [
        next(id_ for n in range(number, number + 99) if (id_ := id_in_slot(slot, n)) > 0) for slot in slots
    ]
