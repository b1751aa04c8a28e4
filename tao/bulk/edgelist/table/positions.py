"""Which column holds what in a table with no header, going by its values.

Two columns of ids are from and to, left to right. A third may be the row's key, a type or a weight, and
so is ruled out as an end only on evidence.
"""

from tao.bulk.edgelist.errors import Refused, shown
from tao.bulk.edgelist.roles import Role
from tao.bulk.edgelist.table.sample import Columns, Sample, spelled
from tao.bulk.edgelist.values.numbers import is_number

_ENDS = (Role.FROM, Role.TO)
_MAX_RATING = 10
_ROWS_TO_SHOW_A_WEIGHT = 20


def placed_columns(table: Sample, separator: str) -> Columns:
    used = [column for column in range(table.width) if table.values(column)]
    if len(used) <= 2:
        return dict(zip(_ENDS, used if len(used) == 2 else range(2), strict=True))
    one, other, third, *rest = used
    ends = {Role.FROM: one, Role.TO: other}
    if not rest and table.holds_times(third):
        return ends | {Role.TIME: third}
    if not rest and all(field.lstrip().startswith("{") for _, field in table.values(third)):
        return ends | {Role.DATA: third}  # networkx's attributes.
    if not rest and _holds_dates(table, one) and _holds_ids(table, other) and _holds_ids(table, third):
        return {Role.TIME: one, Role.FROM: other, Role.TO: third}
    if separator == "::" and _is_movielens(table, used):
        return ends | {Role.TIME: rest[0]}
    raise Refused(_question(table, used), table.rows[0].line)


def _is_movielens(table: Sample, used: list[int]) -> bool:
    """A user, a film, a rating and Unix seconds."""
    if len(used) != 4 or not all(map(table.holds_numbers, used)) or not table.holds_times(used[3]):
        return False
    may_be_keyed = _holds_ratings(table, used[1]) and _distinct(table, used[0]) == len(table.rows)
    return _holds_ratings(table, used[2]) and not may_be_keyed


def _question(table: Sample, used: list[int]) -> str:
    ids = [column for column in used if _holds_ids(table, column)]
    times = [column for column in used if _holds_dates(table, column)]
    times = times or [column for column in used if column not in ids[:2] and table.holds_times(column)]
    spare = [n for n in ids[2:] if not ((times == [n] and n == used[-1]) or _holds_weights(table, n, ids))]
    leads = ids[:2] == used[:2]
    adjacent = len(ids) >= 2 and used.index(ids[1]) == used.index(ids[0]) + 1
    if len(ids) >= 2 and not spare and (leads or adjacent) and not _may_be_a_key(table, ids, times):
        columns: Columns = {Role.FROM: ids[0], Role.TO: ids[1]}
        # A number too large for a rating may be a time in a unit that its size does not show.
        large = [n for n in used if n not in ids and table.holds_numbers(n) and not _holds_ratings(table, n)]
        unknown = times if len(times) > 1 else [] if times else large
        words = "time"
    else:
        columns = {}
        unknown = sorted({*ids, *times}) if len(ids) >= 2 else used
        words = "from, to, time, rank, data"
    if len(times) == 1 and (columns or times[0] not in ids):
        columns[Role.TIME] = times[0]
        unknown = [column for column in unknown if column != times[0]]
    if len(used) == 3 and leads:
        problem = f"there is no header to say what the third column, {shown(table.values(used[2])[0][1])}, is"
    else:
        problem = f"there are {len(used)} columns and no header"
    advice = f"{problem}: give --columns {spelled(columns, table.width, unknown)}"
    if unknown:
        return f"{advice} with {words} or - (to ignore it) in place of each ?"
    return f"{advice} (a - ignores its column; to keep that, write rank, time or data there)"


def _may_be_a_key(table: Sample, ids: list[int], times: list[int]) -> bool:
    """True of `1,10,1100000000,x`, where what looks like a time may be the second end."""
    if not any(column in ids for column in times) or len(ids) > 3:
        return False
    return _distinct(table, ids[0]) == len(table.rows) and times == [ids[1] + 1]


def _holds_dates(table: Sample, column: int) -> bool:
    return not table.holds_numbers(column) and table.holds_times(column)


def _holds_ids(table: Sample, column: int) -> bool:
    """Numbers that are whole, even if written as 12.0."""
    fractions = (field.strip().replace(",", ".").partition(".")[2] for _, field in table.values(column))
    return table.holds_numbers(column) and not any(
        digits.isdecimal() and len(digits) != 3 and digits.strip("0") for digits in fractions
    )


def _holds_ratings(table: Sample, column: int) -> bool:
    fields = [field.strip() for _, field in table.values(column)]
    return all(is_number(field) and _is_small(field) for field in fields)


def _is_small(field: str) -> bool:
    whole = field.removeprefix("-").replace(",", ".").partition(".")[0]
    return whole.isdecimal() and int(whole) <= _MAX_RATING


def _holds_weights(table: Sample, column: int, ids: list[int]) -> bool:
    """A few small values, after two columns that vary more and of which the first is not a key."""
    one, other, own = (_distinct(table, n) for n in (*ids[:2], column))
    repeats = max(one, other) < len(table.rows) >= _ROWS_TO_SHOW_A_WEIGHT
    return repeats and own * 2 <= min(one, other) and _holds_ratings(table, column)


def _distinct(table: Sample, column: int) -> int:
    return len({field for _, field in table.values(column)})
