"""Reading objects and the entries of their unique values from the databases, and writing entries."""

from collections.abc import Iterable, Mapping
from functools import partial
from time import monotonic
from typing import NamedTuple

from sqlalchemy import Connection, select

from tao.admin.declarations.phases import WRITE_S
from tao.admin.session import AdminSession
from tao.admin.walk import read_where_served
from tao.model.keys import OBJECTS
from tao.model.packed import Row
from tao.model.slots import slot_of
from tao.model.types.inverses import EdgeKey
from tao.model.types.unique import UniqueField
from tao.model.values import Scalar, unpack_fields
from tao.routing.actions import FREE_ENTRY, NEEDS_ENTRIES, REINDEX
from tao.routing.operations import Operation, Options
from tao.routing.outcomes import NO_SEQUENCE, Outcome, pack
from tao.storage.rows import outbox
from tao.storage.rows.objects import read_objects
from tao.storage.statements.sql import NowMs
from tao.storage.statements.steps import perform

_MAX_BYTES = 16 * 1024 * 1024
_SHOWN_CHARACTERS = 60


class HeldValue(NamedTuple):
    """What one object has in a unique field."""

    value: Scalar
    entry: EdgeKey
    version: int  # The object's.
    is_alive: bool


async def read_values(session: AdminSession, index: UniqueField, ids: Iterable[int]) -> dict[int, HeldValue]:
    """By id, for the objects that have the field. Expired ones count until their rows are removed."""
    found = await read_where_served(session, ids, slot_of, partial(_read_values, index))
    return {id_: held for id_, held in found.items() if held is not None}


def _read_values(index: UniqueField, connection: Connection, ids: list[int]) -> dict[int, HeldValue | None]:
    rows = read_objects(connection, ids, _MAX_BYTES)
    now_ms = connection.execute(select(NowMs())).scalar_one()
    found: dict[int, HeldValue | None] = dict.fromkeys(ids)
    for id_, row in rows.items():
        if row.fields is None:
            del found[id_]
        elif row.object_type == index.object_type and index.field in (fields := unpack_fields(row.fields)):
            value = fields[index.field]
            found[id_] = HeldValue(value, index.entry_of(value), row.version, row.is_alive(now_ms))
    return found


async def read_entries(session: AdminSession, entries: Iterable[EdgeKey]) -> dict[EdgeKey, Row]:
    """The rows of the entries that exist."""

    def read(connection: Connection, wanted: list[EdgeKey]) -> dict[EdgeKey, outbox.EdgeState]:
        return perform(connection, outbox.read_at_once(connection.dialect, wanted))

    found = await read_where_served(session, entries, lambda entry: entry.slot, read)
    return {entry: state.row for entry, state in found.items() if state.row is not None}


async def take_entries(session: AdminSession, entries: Mapping[int, EdgeKey]) -> list[Operation]:
    """Gives each object the entry of the value that it has by then, which need not be the one given here.

    An operation ends in CONFLICT if another object has the value, and its outcome then has that object's id.
    """
    operations = []
    for id_, entry in entries.items():
        operations.append(
            each := Operation(REINDEX, OBJECTS, id_, 0, None, Options(new_type=entry.assoc_type))
        )
        # This is what the leader would answer to a first attempt, so that attempt is saved.
        each.outcome = Outcome(False, 0, 0, NO_SEQUENCE, code=NEEDS_ENTRIES, data=pack([(entry, True)]))
    await session.forwarder.transactions.change_entries(operations, monotonic() + WRITE_S)
    return operations


def freeing(entry: EdgeKey, version: int) -> Operation:
    """Removes the entry, whoever has it, unless it has been taken again since that version."""
    return Operation(FREE_ENTRY, *entry, None, Options(if_version=version))


def describe_duplicate(one: int, other: int, value: Scalar) -> str:
    shown = repr(value)
    if len(shown) > _SHOWN_CHARACTERS:
        shown = f"{shown[:_SHOWN_CHARACTERS]}..."
    return f"objects {min(one, other)} and {max(one, other)} both have {shown}"
