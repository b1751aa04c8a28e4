"""The start of a table, and what each of its columns holds."""

from collections.abc import Collection
from dataclasses import dataclass

from tao.bulk.edgelist.fields import is_null
from tao.bulk.edgelist.roles import Role
from tao.bulk.edgelist.values.numbers import is_number
from tao.bulk.edgelist.values.times import looks_like_time

Columns = dict[Role, int]
UNKNOWN = "?"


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


def spelled(columns: Columns, width: int, unknown: Collection[int] = ()) -> str:
    """As --columns takes them, but for a ? in each place that only the user can fill."""
    roles = {column: role for role, column in columns.items()}
    return ",".join(UNKNOWN if column in unknown else roles.get(column, "-") for column in range(width))
