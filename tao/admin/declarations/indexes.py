"""Adding and removing unique fields. Each step is recorded in the catalog, so a second run goes on from it.

Once a field is FILLING, every write keeps its entries. What is left is to give older objects theirs.
"""

import asyncio
import random
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from time import monotonic

from sqlalchemy import Connection

from tao.admin.declarations.entries import (
    describe_duplicate,
    freeing,
    read_entries,
    read_values,
    take_entries,
)
from tao.admin.declarations.phases import (
    WRITE_S,
    end_earlier_writes,
    exclude_old_nodes,
    failure_of,
    raise_generations,
    send_until_decided,
)
from tao.admin.session import AdminSession
from tao.admin.walk import walk_edges, walk_keys, walk_objects
from tao.catalog.changes import commit_change, lock_layout
from tao.catalog.types import save_unique_field
from tao.catalog.view import Layout
from tao.messages.public import ErrorCode
from tao.model.errors import SetupError
from tao.model.types.inverses import EdgeKey
from tao.model.types.namespaces import DEFAULT
from tao.model.types.unique import IndexPhase, UniqueField
from tao.storage.statements.tables import edge_list

Advance = Callable[[int], object]

_MAX_NAME_BYTES = 1000
_TRIES_FOR_A_TYPE = 1000
_NAMED_DUPLICATES = 10


class DuplicateValues(SetupError):
    """The field could not be made unique, and the index has been undone."""

    def __init__(self, index: UniqueField, count: int, examples: list[str]) -> None:
        more = f"; and {count - len(examples):,} more" if count > len(examples) else ""
        super().__init__(
            f"{name_of(index.object_type, index.field)} has duplicates ({count:,}),"
            f" so it was not made unique: {'; '.join(examples)}{more}"
        )


def name_of(object_type: int, field: str) -> str:
    return f"field {field!r} of object type {object_type}"


def indexes_in_use(layout: Layout) -> list[UniqueField]:
    found = [each for each in layout.unique.by_entry_type.values() if each.phase is not IndexPhase.REMOVED]
    return sorted(found, key=lambda each: (each.object_type, each.field))


def unfinished_indexes(layout: Layout) -> Iterator[str]:
    for each in indexes_in_use(layout):
        name = name_of(each.object_type, each.field)
        if each.phase is IndexPhase.FILLING:
            yield f"the index of {name} is not filled in until `tao index add` has finished"
        elif each.phase is IndexPhase.REMOVING:
            yield f"the index of {name} keeps its entries until `tao index remove` has finished"


def require_not_reserved(layout: Layout, types: Iterable[int]) -> None:
    for number in types:
        if (index := layout.unique.by_entry_type.get(number)) is not None:
            raise SetupError(
                f"type {number} is reserved for the index of {name_of(index.object_type, index.field)}"
            )


def plan_index(layout: Layout, object_type: int, field: str, ignore_case: bool) -> UniqueField | None:
    """Returns the index if it is there already. Raises SetupError if it cannot be added."""
    if not 0 < len(field.encode()) <= _MAX_NAME_BYTES:
        raise SetupError(f"the name of a unique field must have from 1 to {_MAX_NAME_BYTES} bytes")
    found = layout.unique.named(object_type, field)
    if found is not None and found.ignore_case != ignore_case:
        raise SetupError(
            f"{name_of(object_type, field)} has an index {'with' if found.ignore_case else 'without'}"
            " --ignore-case: remove that first"
        )
    return found


def find_indexes(layout: Layout, object_type: int, field: str) -> list[UniqueField]:
    """All that the field has had, removed ones too."""
    return [
        each
        for each in layout.unique.by_entry_type.values()
        if (each.object_type, each.field) == (object_type, field)
    ]


async def add_index(
    session: AdminSession, object_type: int, field: str, ignore_case: bool, advance: Advance
) -> UniqueField:
    """Raises DuplicateValues. After any other error, or an interruption, it can be run again."""
    layout = (await session.fresh_view()).layout
    index = plan_index(layout, object_type, field, ignore_case)
    await exclude_old_nodes(session)  # They would write values without their entries.
    for earlier in find_indexes(layout, object_type, field):
        if earlier.phase is IndexPhase.REMOVING:
            await remove_index(session, earlier, lambda _: None)
    if index is None:
        entry_type = await _choose_entry_type(session)
        new = UniqueField(entry_type, object_type, field, ignore_case, IndexPhase.FILLING)
        index = await asyncio.to_thread(commit_change, session.databases.catalog, partial(_declare, new=new))
    if index.phase is IndexPhase.READY:
        return index
    await end_earlier_writes(session)
    filling = _Filling(session, index)
    async for ids in walk_objects(session, object_type):
        await send_until_decided(ids, filling.send)
        advance(len(ids))
    outcome = IndexPhase.REMOVING if filling.duplicates else IndexPhase.READY
    index = await _change_phase(session, index, [IndexPhase.FILLING], outcome)
    if index.phase is IndexPhase.READY:
        return index
    if not filling.duplicates:
        raise SetupError(f"the index of {name_of(object_type, field)} was removed meanwhile")
    await remove_index(session, index, lambda _: None)
    raise DuplicateValues(index, filling.duplicates, filling.examples)


async def remove_index(session: AdminSession, index: UniqueField, advance: Advance) -> None:
    """The entries' type stays reserved, so that a node which is behind cannot take an edge for an entry."""
    index = await _change_phase(session, index, [IndexPhase.FILLING, IndexPhase.READY], IndexPhase.REMOVING)
    if index.phase is IndexPhase.REMOVED:
        return
    await end_earlier_writes(session)
    async for entries in walk_edges(session, [index.entry_type]):
        await send_until_decided(entries, partial(_free, session))
        advance(len(entries))
    await _change_phase(session, index, [IndexPhase.REMOVING], IndexPhase.REMOVED)


class _Filling:
    def __init__(self, session: AdminSession, index: UniqueField) -> None:
        self.duplicates = 0  # The objects whose value another object has taken.
        self.examples: list[str] = []
        self._session = session
        self._index = index

    async def send(self, ids: Sequence[int]) -> dict[int, str]:
        values = await read_values(self._session, self._index, ids)
        entries = {id_: held.entry for id_, held in values.items() if held.is_alive}
        operations = await take_entries(self._session, entries)
        for each in operations:
            if each.outcome is not None and each.outcome.code == ErrorCode.CONFLICT:
                self.duplicates += 1
                if len(self.examples) < _NAMED_DUPLICATES:
                    self.examples.append(describe_duplicate(each.id, each.outcome.id, values[each.id].value))
        return {each.id: failure for each in operations if (failure := failure_of(each)) is not None}


async def _free(session: AdminSession, entries: Sequence[EdgeKey]) -> dict[EdgeKey, str]:
    rows = await read_entries(session, entries)
    operations = [freeing(entry, row.version) for entry, row in rows.items()]
    await session.forwarder.deliver(operations, monotonic() + WRITE_S)
    return {each.edge(): failure for each in operations if (failure := failure_of(each)) is not None}


async def _choose_entry_type(session: AdminSession) -> int:
    """Types need no declaration, so this picks at random, far from the numbers that applications use."""
    for _ in range(_TRIES_FOR_A_TYPE):
        number = random.randrange(-(2**31), -(2**16))
        if _is_undeclared(session.layout, number):
            lists = walk_keys(session, edge_list, edge_list.c.assoc_type == number)
            if await anext(lists, None) is None:
                return number
    raise SetupError("an index needs a negative edge type that is in no namespace, and none was found")


def _is_undeclared(layout: Layout, number: int) -> bool:
    return (
        number not in layout.types
        and number not in layout.unique.by_entry_type
        and layout.namespaces.name_of(number) == DEFAULT
        and not any(number in (token.types or ()) for token in layout.tokens)
    )


def _declare(connection: Connection, new: UniqueField) -> UniqueField:
    layout = lock_layout(connection)
    if (found := plan_index(layout, new.object_type, new.field, new.ignore_case)) is not None:
        return found
    if not _is_undeclared(layout, new.entry_type):
        raise SetupError(f"type {new.entry_type} was declared meanwhile: run the command again")
    save_unique_field(connection, new)
    raise_generations(connection)
    return new


async def _change_phase(
    session: AdminSession, index: UniqueField, before: Sequence[IndexPhase], after: IndexPhase
) -> UniqueField:
    """Returns the index as it then is, unchanged if another command has taken it out of `before`."""

    def change(connection: Connection) -> UniqueField:
        current = lock_layout(connection).unique.by_entry_type[index.entry_type]
        if current.phase in before:
            save_unique_field(connection, current := current._replace(phase=after))
            if after is IndexPhase.REMOVING:
                raise_generations(connection)
        return current

    return await asyncio.to_thread(commit_change, session.databases.catalog, change)
