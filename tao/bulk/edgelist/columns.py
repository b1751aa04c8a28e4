"""Which column holds what: as the user says, as the header says, or as the values leave no doubt."""

from dataclasses import dataclass

from tao.bulk.edgelist.errors import Refused, shown
from tao.bulk.edgelist.fields import is_null
from tao.bulk.edgelist.roles import DATA_ROLES, Role, may_be_an_end, plain_name, role_named
from tao.bulk.edgelist.numbers import is_number
from tao.bulk.edgelist.times import looks_like_time

Columns = dict[Role, int]

_IGNORED = ("", "-", "_", "skip", "ignore")
_ENDS = (Role.FROM, Role.TO)


@dataclass(frozen=True, slots=True)
class SampleRow:
    line: int
    fields: list[str]


@dataclass(frozen=True, slots=True)
class Sample:
    """The start of a file."""

    header: SampleRow | None
    rows: list[SampleRow]
    width: int

    def values(self, column: int) -> list[tuple[int, str]]:
        """(line, field) for each row that has something in this column."""
        cells = [(row.line, row.fields[column]) for row in self.rows if column < len(row.fields)]
        return [(line, field) for line, field in cells if not is_null(field)]

    def name(self, column: int) -> str:
        names = self.header.fields if self.header else []
        return names[column].strip() if column < len(names) else ""

    def holds_numbers(self, column: int) -> bool:
        """Most, not all: a damaged id is to be reported as that, and not hide its column."""
        values = self.values(column)
        return 2 * sum(is_number(field) for _, field in values) >= max(len(values), bool(self.rows))

    def holds_times(self, column: int) -> bool:
        values = self.values(column)
        return 2 * sum(looks_like_time(field) for _, field in values) > len(values)


def spelled(columns: Columns, width: int) -> str:
    """As --columns takes them."""
    roles = {column: role for role, column in columns.items()}
    return ",".join(roles.get(column, "-") for column in range(width))


def given_columns(text: str, table: Sample) -> Columns:
    """From `from,to,-,time`, or from `from=user,to=friend,time=4`."""
    columns: Columns = {}
    for position, item in enumerate(text.split(",")):
        name, equals, place = (part.strip() for part in item.partition("="))
        if name.lower() in _IGNORED:
            continue
        role = role_named(name)
        if role is None:
            raise Refused(f"--columns takes {', '.join(Role)} and - (to ignore one), not {shown(name)}")
        column = _column_called(place, table) if equals else position
        if role in columns or column in columns.values():
            raise Refused(f"--columns names {role} or its column twice")
        if column >= table.width and table.rows:
            raise Refused(
                f"--columns puts {role} in column {column + 1} of {table.width}", table.rows[0].line
            )
        columns[role] = column
    if not all(end in columns for end in _ENDS) or sum(role in columns for role in DATA_ROLES) > 1:
        raise Refused("--columns needs from and to, and at most one kind of data")
    return columns


def found_columns(table: Sample) -> Columns:
    if table.header is None:
        return _by_position(table)
    try:
        columns = _by_name(table)
        if not all(end in columns for end in _ENDS):
            columns |= _renamed_twins(table, columns) or _unnamed_ends(table, columns)
        _require_no_better_ends(table, columns)
        _require_no_lost_time(table, columns)
    except Refused as refusal:
        raise refusal.at(table.header.line) from None
    return columns


def _column_called(place: str, table: Sample) -> int:
    matches = [n for n in range(table.width) if table.name(n).lower() == place.lower()]
    if len(matches) == 1:
        return matches[0]
    if place.isdecimal() and len(place) < 4 and int(place) > 0:
        return int(place) - 1
    raise Refused(f"--columns: {len(matches)} columns are named {shown(place)}; give its number, from 1")


def _by_position(table: Sample) -> Columns:
    used = [column for column in range(table.width) if table.values(column)]
    if len(used) > 3:
        raise Refused(
            f"there are {len(used)} columns and no header: name them, as in --columns from,to,-,time",
            table.rows[0].line,
        )
    columns = dict(zip((*_ENDS, Role.TIME), used if len(used) > 1 else range(2), strict=False))
    if len(used) == 3:
        line, field = table.values(used[2])[0]
        if not table.holds_times(used[2]):
            raise Refused(
                f"the third column, {shown(field)}, may be a weight, a time or data: give --columns "
                "from,to,- to ignore it, or from,to,rank, from,to,time or from,to,data",
                line,
            )
    return columns


def _by_name(table: Sample) -> Columns:
    candidates: dict[Role, list[int]] = {}
    for column in range(table.width):
        if role := role_named(table.name(column)):
            candidates.setdefault(role, []).append(column)
    columns: Columns = {}
    for role, its_columns in candidates.items():
        if role in _ENDS and len(its_columns) > 1:
            its_columns = [column for column in its_columns if table.holds_numbers(column)] or its_columns
        if len(its_columns) > 1:
            names = " and ".join(shown(table.name(column)) for column in its_columns[:2])
            raise Refused(f"{names} could both be the {role} column: {_advice(table)}")
        columns[role] = its_columns[0]
    if sum(role in columns for role in DATA_ROLES) > 1:
        raise Refused(f"there are several data columns: {_advice(table)}")
    return columns


def _renamed_twins(table: Sample, columns: Columns) -> Columns:
    """Of two columns with one name, pandas, R and DuckDB call the second Person.id.1 or Person.id_1."""
    second = columns.get(Role.FROM)
    if second is not None and table.name(second).endswith((".1", "_1")):
        for first in range(table.width):
            if table.name(first) == table.name(second)[:-2]:
                return {Role.FROM: first, Role.TO: second}
    return {}


def _unnamed_ends(table: Sample, columns: Columns) -> Columns:
    """Two columns of ids with names of their own, such as user_id and friend_id, go left to right."""
    named = {end: columns.pop(end) for end in _ENDS if end in columns}
    free = [n for n in range(table.width) if n not in columns.values() and may_be_an_end(table.name(n))]
    ids = free if len(free) == 2 else [column for column in free if table.holds_numbers(column)]
    if len(ids) > 2:  # A bare "id" beside two others is the row's own key.
        ids = [column for column in ids if plain_name(table.name(column))[1:].endswith("id")]
    advice = _advice(table)
    if len(ids) == 2:
        ends = dict(zip(_ENDS, ids, strict=True))
        against_names = any(ends[end] != n for end, n in named.items() if table.holds_numbers(n))
        # Twins that do not lead the row have been rearranged, and nothing says how.
        shuffled_twins = table.name(ids[0]) == table.name(ids[1]) and any(
            n < ids[0] for n in columns.values()
        )
        if not against_names and not shuffled_twins:
            return ends
        either = [
            spelled(columns | dict(zip(_ENDS, pair, strict=True)), table.width) for pair in (ids, ids[::-1])
        ]
        advice = "give --columns {} or --columns {}".format(*either)
    raise Refused(f"the header does not show which column is from and which is to: {advice}")


def _require_no_better_ends(table: Sample, columns: Columns) -> None:
    """Beside user_id and friend_id, columns called start and end are more likely a span of time."""
    others = [column for column in range(table.width) if column not in columns.values()]
    ids = [column for column in others if plain_name(table.name(column))[1:].endswith("id")]
    if len(ids) >= 2 and all(table.holds_times(columns[end]) for end in _ENDS):
        raise Refused(f"{shown(table.name(columns[Role.FROM]))} may hold times, not ids: {_advice(table)}")


def _require_no_lost_time(table: Sample, columns: Columns) -> None:
    if Role.TIME not in columns:
        for column in range(table.width):
            is_id = plain_name(table.name(column)).endswith("id")
            if column not in columns.values() and not is_id and table.holds_times(column):
                raise Refused(
                    f"column {shown(table.name(column))} may be the edges' time: give --columns "
                    f"{spelled(columns | {Role.TIME: column}, table.width)} if it is, "
                    f"or --columns {spelled(columns, table.width)}"
                )


def _advice(table: Sample) -> str:
    return f"say what each of the {table.width} columns is, as in --columns from,to,-,time"
