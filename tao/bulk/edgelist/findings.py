"""What reading has found across the parts of one import, and which of it deserves a warning."""

from collections import Counter
from dataclasses import dataclass, field

from tao.bulk.edgelist.errors import shown
from tao.bulk.edgelist.table.layout import FileLayout

_HOUR_MS = 3_600_000
_WIDEST_ZONE_HOURS = 26


@dataclass(slots=True)
class Findings:
    several_parts: bool = False
    layout: FileLayout | None = None
    """Of the last part that had a header, or else of the last part."""
    only_type: str | None = None
    undirected: bool = False
    future_rows: int = 0
    latest_future: int = 0
    deleted_rows: Counter[str] = field(default_factory=Counter)
    """By the name of the column that says so."""
    kinds: dict[str, set[str]] = field(default_factory=dict)
    """Up to two values of each column such as followable_type."""
    miscounts: list[tuple[int, int]] = field(default_factory=list)
    """(declared, found) for each matrix whose size line is wrong."""

    def warnings(self, now_ms: int, symmetric: bool | None) -> list[str]:
        """`symmetric` says whether the type is its own inverse, and is None in a dry run."""
        found = []
        if self.undirected and not symmetric:
            condition = "Unless the type is" if symmetric is None else "As the type is not"
            found.append(
                f"The file says that it is undirected. {condition} its own inverse, each row makes an edge "
                "in one direction only. See `tao type set --inverse`."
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
        found += [
            f"{_rows(count)} a value in {shown(name)}. Such rows are probably soft-deleted, "
            "but are imported like the others unless they are left out of the file."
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


def _rows(count: int) -> str:
    return "1 row has" if count == 1 else f"{count:,} rows have"
