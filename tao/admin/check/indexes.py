"""Checks the objects that have unique fields against the entries of their values.

A transaction changes an object and its entries at different moments. So a suspect row is read, then the other
side, and then the suspect again, with a wait for the open transactions between each read and the next. The
first wait ends the transaction that wrote the suspect, and the second any that has changed only the other
side so far. The two must agree if the suspect has stayed the same.
"""

from collections.abc import Iterable, Mapping
from functools import partial

from tao.admin.check.findings import Report, raise_any_error, repair_with
from tao.admin.check.options import CheckOptions
from tao.admin.check.transactions import OpenTransactions
from tao.admin.declarations.entries import (
    HeldValue,
    describe_duplicate,
    freeing,
    read_entries,
    read_values,
    take_entries,
)
from tao.admin.declarations.indexes import name_of, unfinished_indexes
from tao.admin.session import AdminSession
from tao.admin.walk import walk_edges, walk_objects
from tao.model.packed import Row
from tao.model.slots import slot_of
from tao.model.types.inverses import EdgeKey
from tao.model.types.unique import IndexPhase, UniqueField, unpack_owner


async def check_indexes(session: AdminSession, options: CheckOptions, report: Report) -> None:
    layout = (await session.fresh_view()).layout
    for text in unfinished_indexes(layout):
        await report.add("index", text)
    for index in layout.unique.by_entry_type.values():
        check = _IndexCheck(session, index, OpenTransactions(session, options, report), report)
        if index.phase in (IndexPhase.READY, IndexPhase.REMOVED):
            async for entries in walk_edges(session, [index.entry_type]):
                await check.look_for_owners(entries)
        if index.phase is IndexPhase.READY:
            async for ids in walk_objects(session, index.object_type):
                await check.look_for_entries(ids)


class _IndexCheck:
    def __init__(
        self, session: AdminSession, index: UniqueField, transactions: OpenTransactions, report: Report
    ) -> None:
        self._session = session
        self._index = index
        self._transactions = transactions
        self._report = report
        self._name = name_of(index.object_type, index.field)

    async def look_for_owners(self, entries: list[EdgeKey]) -> None:
        self._report.checked["index entries"] += len(entries)
        suspects = await self._without_owner(await read_entries(self._session, entries))
        slots = {entry: (entry.slot, slot_of(unpack_owner(row.data))) for entry, row in suspects.items()}
        suspects = await self._without_owner(await self._transactions.wait(suspects, slots))
        suspects = await self._transactions.wait(suspects, slots)
        for entry, row in (await read_entries(self._session, suspects)).items():
            if row.version == suspects[entry].version and await self._is_in_the_same_phase():
                text = (
                    f"{self._name} has an entry for object {unpack_owner(row.data)}, which has no claim to it"
                )
                repair = partial(repair_with, self._session, freeing(entry, row.version))
                await self._report.add("index", text, repair)

    async def look_for_entries(self, ids: list[int]) -> None:
        values = await self._values(ids)
        self._report.checked["unique values"] += len(values)
        suspects = {id_: values[id_] for id_ in await self._without_entry(values)}
        slots = {id_: (slot_of(id_), held.entry.slot) for id_, held in suspects.items()}
        owners = await self._without_entry(await self._transactions.wait(suspects, slots))
        rivals = await self._values(owner for owner in owners.values() if owner is not None)
        for id_, held in (await self._values(await self._transactions.wait(owners, slots))).items():
            if held != suspects[id_] or not await self._is_in_the_same_phase():
                continue
            owner = owners[id_]
            if owner is not None and owner in rivals and rivals[owner].entry == held.entry:
                await self._report.add(
                    "index", f"in {self._name}, {describe_duplicate(id_, owner, held.value)}"
                )
            else:
                text = f"object {id_} has no entry for its value in {self._name}"
                await self._report.add("index", text, partial(self._take, id_, held.entry))

    async def _values(self, ids: Iterable[int]) -> dict[int, HeldValue]:
        values = await read_values(self._session, self._index, ids)
        return {id_: held for id_, held in values.items() if held.is_alive}

    async def _without_owner(self, rows: dict[EdgeKey, Row]) -> dict[EdgeKey, Row]:
        """An owner that has expired keeps its entry until its row is removed."""
        if self._index.phase is IndexPhase.REMOVED:
            return rows
        values = await read_values(
            self._session, self._index, [unpack_owner(row.data) for row in rows.values()]
        )
        owned = {(held.entry, id_) for id_, held in values.items()}
        return {entry: row for entry, row in rows.items() if (entry, unpack_owner(row.data)) not in owned}

    async def _without_entry(self, values: Mapping[int, HeldValue]) -> dict[int, int | None]:
        """The objects that lack their entry, each with the object that has the entry instead, if any."""
        rows = await read_entries(self._session, {held.entry for held in values.values()})
        owners = {entry: unpack_owner(row.data) for entry, row in rows.items()}
        return {id_: owners.get(held.entry) for id_, held in values.items() if owners.get(held.entry) != id_}

    async def _is_in_the_same_phase(self) -> bool:
        """An index that an operator has begun to remove is no longer kept."""
        layout = (await self._session.fresh_view()).layout
        return layout.unique.by_entry_type.get(self._index.entry_type) == self._index

    async def _take(self, id_: int, entry: EdgeKey) -> None:
        [operation] = await take_entries(self._session, {id_: entry})
        raise_any_error(operation)
