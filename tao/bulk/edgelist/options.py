"""What the user may say about a file. Whatever is None is worked out from the file."""

from dataclasses import dataclass
from enum import StrEnum

from tao.model.limits import Limits


class TimeUnit(StrEnum):
    SECONDS = "s"
    MILLISECONDS = "ms"
    MICROSECONDS = "us"
    NANOSECONDS = "ns"
    SPREADSHEET = "spreadsheet"
    YYYYMMDD = "yyyymmdd"


class DateOrder(StrEnum):
    DAY_FIRST = "day-first"
    MONTH_FIRST = "month-first"


class Dialect(StrEnum):
    """How a field holds a separator or a line break: inside quotes, or after a backslash."""

    CSV = "csv"
    MYSQL = "mysql"


@dataclass(frozen=True, slots=True)
class ReadOptions:
    columns: str | None = None
    separator: str | None = None
    dialect: Dialect | None = None
    encoding: str | None = None
    skip: int = 0
    time_unit: TimeUnit | None = None
    dates: DateOrder | None = None
    timezone: str | None = None
    thousands: str | None = None
    max_data: int | None = None
    unsigned_ids: bool = False

    @property
    def max_edge_data(self) -> int:
        return self.max_data or Limits().max_edge_data

    @property
    def max_object_data(self) -> int:
        return self.max_data or Limits().max_object_data
