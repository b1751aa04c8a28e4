"""Which column of a table is which, and what a value in it means."""

import math
from decimal import Decimal

from sqlalchemy import types

from tao.bulk.edgelist.errors import Refused, shown
from tao.bulk.edgelist.names import names_an_id, roles_of_names
from tao.bulk.edgelist.roles import Role, marks_deletion, role_named
from tao.bulk.edgelist.table.columns import given_columns
from tao.bulk.edgelist.table.sample import Sample, SampleRow
from tao.bulk.edgelist.values.numbers import Misfit
from tao.bulk.live.table import SourceTable, TableColumn
from tao.model.errors import SetupError

ROLES = (Role.FROM, Role.TO, Role.TIME, Role.RANK, Role.HIDDEN, Role.DATA, Role.TYPE)
ENDS = ROLES[:2]

_EXACT_IN_A_FLOAT, _EXACT_IN_A_DOUBLE = 2**24, 2**53


def roles_of(table: SourceTable, given: str | None) -> dict[Role, int]:
    """In the order of `ROLES`."""
    names = [each.name for each in table.schema.columns]
    if given is not None:
        found = given_columns(given, Sample(SampleRow(0, names), [SampleRow(0, names)], len(names)))
    else:
        found = _roles_by_name(table)
    if unknown := found.keys() - set(ROLES):
        raise SetupError(
            f"a table's data is read as it is stored: --columns takes data, and not {min(unknown)}"
        )
    return {role: found[role] for role in ROLES if role in found}


def _roles_by_name(table: SourceTable) -> dict[Role, int]:
    columns = table.schema.columns
    names = [each.name for each in columns]
    is_number = [isinstance(each.type, types.Integer | types.Numeric | types.Float) for each in columns]
    is_integer = [isinstance(each.type, types.Integer | types.Numeric) for each in columns]
    is_time = [
        isinstance(each.type, types.DateTime | types.Date) or role_named(each.name) is Role.TIME
        for each in columns
    ]
    # Ids are also kept as reals or as text. The values then show whether they can be used.
    may_be_id = [
        is_one or (not is_dated and (names_an_id(name) or role_named(name) in ENDS))
        for name, is_one, is_dated in zip(names, is_number, is_time, strict=True)
    ]
    guesses = (roles_of_names(names, each, is_time) for each in (is_integer, is_number, may_be_id))
    if not (found := next(filter(None, guesses), None)):
        raise SetupError(
            f"the names of {table.name}'s columns ({', '.join(names)}) do not show which is which: "
            "give --columns from=NAME,to=NAME, and time=NAME if there is one"
        )
    times = [name for name, is_one in zip(names, is_time, strict=True) if is_one and not marks_deletion(name)]
    if times and Role.TIME not in found:  # Or every edge would get the present time, in silence.
        settled = ",".join(f"{role}={names[at]}" for role, at in found.items())
        raise SetupError(
            f"{' or '.join(times)} may be the edges' time: give --columns {settled},time=NAME, or no time"
        )
    return found


def forms_of(column: TableColumn) -> list[type]:
    """How an id is given to SQL. A number that is compared with text would be rounded, and use no index."""
    if isinstance(column.type, types.NullType):  # In SQLite such a column may hold either.
        return [int, str]
    return [str if isinstance(column.type, types.String) else int]


def whole_number(value: object, role: Role, column: TableColumn, misfit: Misfit) -> int:
    if isinstance(value, bytes):
        raise Refused(f"{role} is stored as bytes ({value[:20].hex()} in hex), and not as a number")
    if isinstance(value, str) and value.strip().lstrip("+-").isdecimal() and len(value) < 30:
        if value != str(number := int(value.strip().lstrip("+-")) * (-1 if "-" in value else 1)):
            raise Refused(f"{role} is {value!r}, which as text is not the same as '{number}'")
        value = number
    if not isinstance(value, int | float | Decimal) or not math.isfinite(value) or value != int(value):
        raise Refused(f"{role} is {shown(str(value))}, which is not a whole number")
    exact = _EXACT_IN_A_FLOAT if column.is_single_precision else _EXACT_IN_A_DOUBLE
    if isinstance(value, float) and abs(value) >= exact:
        raise Refused(
            f"{role} is {value:.0f} in a floating-point column, which may have changed its last digits: "
            f"only numbers below {exact:,} are exact there"
        )
    if reason := misfit(int(value)):
        raise Refused(f"{role} is {value}, which {reason}")
    return int(value)


def as_field(value: object) -> str:
    """As a file would have it, so that the two share their rules."""
    if isinstance(value, bytes):  # A BIT, or text in a binary column.
        return str(int.from_bytes(value)) if value[:1] in (b"\0", b"\1") else value.decode(errors="replace")
    if isinstance(value, float | Decimal):
        return format(Decimal(str(value)), "f").removesuffix(".0")
    return "" if value is None else str(value)
