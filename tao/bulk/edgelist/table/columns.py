"""Which column holds what, as the user says or as the header says."""

from tao.bulk.edgelist.errors import Refused, shown
from tao.bulk.edgelist.names import read_names
from tao.bulk.edgelist.roles import DATA_ROLES, Role, marks_deletion, plain_name, role_named
from tao.bulk.edgelist.table.sample import UNKNOWN, Columns, Sample, spelled

_IGNORED = ("", "-", "_", "skip", "ignore")
_ENDS = (Role.FROM, Role.TO)
_NAMES_SHOWN = 6


def given_columns(text: str, table: Sample) -> Columns:
    """From `from,to,-,time`, or from `from=user,to=friend,time=4`."""
    columns: Columns = {}
    for position, item in enumerate(text.split(",")):
        name, equals, place = (part.strip() for part in item.partition("="))
        if name.lower() in _IGNORED:
            continue
        if name == UNKNOWN:
            raise Refused(f"--columns still has a ?: write what column {position + 1} is, or - to ignore it")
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


def named_columns(table: Sample, header_line: int) -> Columns:
    every = range(table.width)
    is_number, is_time = [table.holds_numbers(n) for n in every], [table.holds_times(n) for n in every]
    found = read_names([table.name(n) for n in every], is_number, is_time)
    columns, rivals = dict(found.settled), dict(found.rivals)
    data = [role for role in DATA_ROLES if role in columns]
    if len(data) > 1:
        rivals[Role.DATA] = [columns.pop(role) for role in data]
    if Role.TIME not in columns and Role.TIME not in rivals:
        used = {*columns.values(), *(column for columns in rivals.values() for column in columns)}
        if times := [n for n in every if n not in used and is_time[n] and _may_be_the_time(table.name(n))]:
            rivals[Role.TIME] = times
    if rivals:
        raise Refused(_question(table, columns, rivals), header_line)
    return columns


def _column_called(place: str, table: Sample) -> int:
    matches = [n for n in range(table.width) if table.name(n).lower() == place.lower()]
    if len(matches) == 1:
        return matches[0]
    if place.isdecimal() and len(place) < 4 and int(place) > 0:
        return int(place) - 1
    raise Refused(f"--columns: {len(matches)} columns are named {shown(place)}; give its number, from 1")


def _may_be_the_time(name: str) -> bool:
    return not plain_name(name).endswith("id") and not marks_deletion(name)


def _question(table: Sample, columns: Columns, rivals: dict[Role, list[int]]) -> str:
    """Asks everything at once, because an answer in --columns ends all further checks of the header."""
    if Role.FROM in rivals and len(rivals[Role.FROM]) < 2:
        return (
            "the header does not show which column is from and which is to, and fewer than two could be: "
            "ids must be whole numbers. If two columns do hold ids, name them with --columns"
        )
    doubts = []
    for role, candidates in rivals.items():
        names = ", ".join(shown(table.name(column)) for column in candidates[:_NAMES_SHOWN])
        if role is Role.FROM:
            doubts.append(f"the header does not show which of {names} is from and which is to")
        elif len(candidates) == 1:
            doubts.append(f"column {names} may be the edges' {role}")
        else:
            doubts.append(f"any one of {names} could be the {role} column")
    unknown = [column for candidates in rivals.values() for column in candidates]
    words = ", ".join("from, to" if role is Role.FROM else role for role in rivals)
    return (
        f"{'; '.join(doubts)}: give --columns {spelled(columns, table.width, unknown)} "
        f"with {words} or - (to ignore it) in place of each ?"
    )
