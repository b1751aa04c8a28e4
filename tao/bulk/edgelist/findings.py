"""What reading a table, or the files of one import, has found, and which of it deserves a warning."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

from tao.bulk.edgelist.errors import shown
from tao.bulk.edgelist.roles import Role, marks_deletion, plain_name
from tao.bulk.edgelist.table.layout import FileLayout
from tao.bulk.edgelist.table.sample import Columns
from tao.bulk.edgelist.values.flags import says_deleted

_HOUR_MS = 3_600_000
_WIDEST_ZONE_HOURS = 26


@dataclass(slots=True)
class Findings:
    origin: Literal["file", "table"] = "file"
    several_parts: bool = False
    layout: FileLayout | None = None
    """Of the last part that had a header, or else of the last part."""
    only_type: str | None = None
    undirected: bool = False
    has_times: bool = False
    """Whether any part has a time column."""
    rows_without_time: int = 0
    future_rows: int = 0
    latest_future: int = 0
    deleted_rows: Counter[str] = field(default_factory=Counter)
    """By the name of the column that says so."""
    kinds: dict[str, set[str]] = field(default_factory=dict)
    """Up to two values of each column such as followable_type."""
    miscounts: list[tuple[int, int]] = field(default_factory=list)
    """(declared, found) for each matrix whose size line is wrong."""

    def watchers(self, names: Sequence[str], columns: Columns) -> Iterator[tuple[int, Callable[[str], None]]]:
        """The columns that are not imported but may call for a warning, each with what takes its values."""
        ends = [names[columns[end]] for end in (Role.FROM, Role.TO) if columns[end] < len(names)]
        kinds = [f"{stem}type" for name in ends if (stem := plain_name(name).removesuffix("id"))]
        for column, name in enumerate(names):
            if column in columns.values():
                continue
            if marks_deletion(name):
                yield column, partial(self._count_deleted, name)
            elif plain_name(name) in kinds:
                yield column, partial(_note_kind, self.kinds.setdefault(name, set()))

    def note_type(self, name: str) -> None:
        self.only_type = name
        self.undirected |= name.lower() == "undirected"  # As Gephi has it.

    def warnings(self, now_ms: int, symmetric: bool | None) -> list[str]:
        """`symmetric` says whether the type is its own inverse, and is None in a dry run."""
        found = []
        if self.undirected and not symmetric:
            condition = "Unless the type is" if symmetric is None else "As the type is not"
            found.append(
                f"The {self.origin} says that it is undirected. {condition} its own inverse, each row makes "
                "an edge in one direction only. See `tao type set --inverse`."
            )
        if self.future_rows:
            hours = (self.latest_future - now_ms) / _HOUR_MS
            cause = (
                "--timezone" if hours <= _WIDEST_ZONE_HOURS else "--time-unit, --dates and the time column"
            )
            ahead = f"{hours:.1f} hours" if hours < 48 else f"{hours / 24:,.0f} days"
            found.append(
                f"{_rows(self.future_rows)} a time in the future, by up to {ahead}: check {cause}. "
                "Importing again does not move an edge's time back."
            )
        if self.has_times and self.rows_without_time:
            found.append(
                f"{_rows(self.rows_without_time)} no time, or a zero date. Such a row is imported with "
                "time 0, which is 1970, and leaves an edge with a later time as it is."
            )
        remedy = (
            "--where leaves out those rows" if self.origin == "table" else "they are left out of the file"
        )
        found += [
            f"{_rows(count)} a value in {shown(name)}. Such rows are probably soft-deleted, "
            f"but are imported like the others unless {remedy}."
            for name, count in self.deleted_rows.items()
        ]
        found += [
            f"Column {shown(name)} varies, so ids of different kinds of thing are taken as one kind."
            for name, values in self.kinds.items()
            if len(values) > 1
        ]
        found += [
            f"The matrix declares {declared:,} entries but has {rows:,}: the file may be cut off."
            for declared, rows in self.miscounts
        ]
        return found

    def _count_deleted(self, name: str, value: str) -> None:
        if says_deleted(value):
            self.deleted_rows[name] += 1


def _note_kind(kinds: set[str], value: str) -> None:
    if len(kinds) < 2:
        kinds.add(value.strip())


def _rows(count: int) -> str:
    return "1 row has" if count == 1 else f"{count:,} rows have"
