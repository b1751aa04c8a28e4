"""Reading the records of the transactions that are under way."""

from struct import Struct

from sqlalchemy import Dialect, select

from tao.storage.statements import sql
from tao.storage.statements.steps import Steps
from tao.storage.statements.tables import removal, transaction

_ID = Struct(">qq")
_RECORDS = select(transaction)
_ANY_REMOVAL = select(removal.c.slot)


def row_key(key: tuple[int, bytes]) -> tuple[int, ...]:
    """The primary key of a slot's record of a transaction, from the slot and the transaction's id."""
    return (key[0], *_ID.unpack(key[1]))


def read_for_new_leader(
    dialect: Dialect, first: int, last: int
) -> Steps[tuple[dict[tuple[int, bytes], bytes], bool]]:
    """These slots' records, and whether they have any timed removal."""
    within = f"slot BETWEEN {first:d} AND {last:d}"
    records, removals = yield [
        sql.where(dialect, _RECORDS, within),
        f"{sql.where(dialect, _ANY_REMOVAL, within)} LIMIT 1",
    ]
    return {(slot, _ID.pack(high, low)): bytes(data) for slot, high, low, data in records}, bool(removals)
