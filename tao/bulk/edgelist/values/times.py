"""A column of times, as Unix milliseconds.

A number shows its unit by its size, since the years 1973 to 2100 span less than a factor of a
thousand. In a column whose name says that it holds dates, a spreadsheet's day numbers show themselves
in the same way. Any other number needs --time-unit, and so does a column that changes its unit.
"""

import math
import time
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from decimal import Decimal
from zoneinfo import ZoneInfo

from tao.bulk.edgelist.errors import Refused, shown
from tao.bulk.edgelist.fields import is_null
from tao.bulk.edgelist.options import ReadOptions, TimeUnit
from tao.bulk.edgelist.roles import names_a_date, unit_named
from tao.bulk.edgelist.values.dates import date_from_digits, is_date, order_shown_by, parse_date
from tao.bulk.edgelist.values.numbers import is_number, parse_number

_PER_SECOND = {
    TimeUnit.SECONDS: 1,
    TimeUnit.MILLISECONDS: 10**3,
    TimeUnit.MICROSECONDS: 10**6,
    TimeUnit.NANOSECONDS: 10**9,
}
_EARLIEST_S, _LATEST_S = 100_000_000, 4_102_444_800
_EARLIEST_DAY, _LATEST_DAY = 26_665, 73_051  # The same years, as a spreadsheet counts them.
# Clocks differ a little. A wrong zone is off by more.
CLOCK_SLACK_S = 300
# For a row without a time, among rows that have one. The present time would outrank every real date.
UNDATED_MS = 0
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_MILLISECOND = timedelta(milliseconds=1)


def looks_like_time(field: str) -> bool:
    if not is_number(field):
        return is_date(field)
    try:
        return _unit_by_size(parse_number(field, "time")) is not None
    except Refused:
        return "e" in field.lower()  # Once read as a time, it is refused for its lost digits.


class TimeParser:
    def __init__(self, options: ReadOptions, column_name: str, sample: Sequence[str]) -> None:
        self._options = options
        self._zone = _zone_named(options.timezone)
        self._order = options.dates or order_shown_by(sample)
        self._saw_dates = False
        self._is_named_a_date = names_a_date(column_name)
        # 2024013109 is also a time in seconds, but a whole column of those does not look so by chance.
        self._may_be_dates = bool(sample) and all(date_from_digits(field.strip()) for field in sample)
        self._unit: TimeUnit | None = None
        self._per_second = 1
        self._usual = range(0)  # Whole numbers in here need no second look.
        self._future_s = int(time.time()) + CLOCK_SLACK_S
        self.future_rows = 0
        self.latest_future = 0
        self._unit_given = options.time_unit or unit_named(column_name)
        if self._unit_given:
            self._settle(self._unit_given)

    def parse(self, field: str) -> int | None:
        if field.isdecimal() and len(field) < 20 and (whole := int(field)) in self._usual:
            return whole * 1000 // self._per_second
        text = field.strip()
        if is_null(text) or text.startswith("0000-00-00"):  # MySQL's way to say that there is no date.
            return None
        if is_number(text):
            moment = self._from_number(text)
        else:
            self._saw_dates = True
            moment = self._from_datetime(parse_date(text, self._order, self._options.dates is not None))
        if moment >= self._future_s * 1000:
            self.future_rows += 1
            self.latest_future = max(self.latest_future, moment)
        return moment

    def describe(self) -> str | None:
        """How the times so far were read."""
        forms = []
        if self._unit:
            forms.append(_words_for(self._unit))
        if self._saw_dates:
            order = f"{self._order} " if self._order else ""
            forms.append(f"{order}dates, in {self._zone} unless they name a zone")
        return " and ".join(forms) or None

    def _settle(self, unit: TimeUnit) -> None:
        self._unit = unit
        if unit in _PER_SECOND:
            self._per_second = _PER_SECOND[unit]
            self._usual = range(_EARLIEST_S * self._per_second, self._future_s * self._per_second)

    def _from_number(self, text: str) -> int:
        number = parse_number(text, "time", self._options.thousands)
        if self._unit is TimeUnit.YYYYMMDD:
            if (moment := date_from_digits(text)) is None:
                raise Refused(f"time {shown(text)} is not a date such as 20240131 or 20240131093000")
            return self._from_datetime(moment)
        if number and not self._unit_given:
            self._check_unit(text, number)
        if self._unit is TimeUnit.SPREADSHEET and number:  # A spreadsheet has 0 for an empty date.
            if not 0 <= number < 1_000_000:
                raise Refused(f"time {shown(text)} is not a spreadsheet's day number: check --time-unit")
            return self._from_datetime(_from_days(number))
        time_ms = math.floor(number * 1000 / self._per_second)
        if not -(2**63) <= time_ms < 2**63:
            raise Refused(f"time {shown(text)} does not fit in 64 bits as milliseconds")
        return time_ms

    def _check_unit(self, text: str, number: Decimal) -> None:
        is_a_day = _EARLIEST_DAY <= number < _LATEST_DAY
        unit = TimeUnit.SPREADSHEET if is_a_day and self._is_named_a_date else _unit_by_size(number)
        if self._may_be_dates:
            raise Refused(
                f"time {shown(text)} may be a date: say with --time-unit "
                f"(yyyymmdd if it is, {unit or TimeUnit.SECONDS} if not)"
            )
        if self._unit and unit is not self._unit:
            raise Refused(
                f"time {shown(text)} does not look like {_words_for(self._unit)}, as those before it do: "
                f"correct it, or, if it is right, confirm the unit with --time-unit ({self._unit})"
            )
        if unit is None and is_a_day:
            raise Refused(
                f"time {shown(text)} may be a spreadsheet's number for {_from_days(number):%Y-%m-%d %H:%M}: "
                "say with --time-unit (spreadsheet if it is; s, ms, us or ns if not)"
            )
        if unit is None:
            raise Refused(
                f"time {shown(text)} does not show its unit: name it with --time-unit (s, ms, us, ns, or "
                "spreadsheet for days since 1900), or leave the column out with --columns"
            )
        self._settle(unit)

    def _from_datetime(self, moment: datetime) -> int:
        if moment.tzinfo is None:
            moment = moment.replace(tzinfo=self._zone)
        return (moment - _EPOCH) // _MILLISECOND


def _words_for(unit: TimeUnit) -> str:
    return "spreadsheet days" if unit is TimeUnit.SPREADSHEET else unit.name.lower()


def _from_days(number: Decimal) -> datetime:
    return _SPREADSHEET_EPOCH + round(number * 86_400_000) * _MILLISECOND


def _unit_by_size(number: Decimal) -> TimeUnit | None:
    for unit, per_second in _PER_SECOND.items():
        if _EARLIEST_S * per_second <= number < _LATEST_S * per_second:
            return unit
    return None


def _zone_named(name: str | None) -> tzinfo:
    if name is None or name.upper() == "UTC":
        return UTC
    try:
        return datetime.strptime(name, "%z").tzinfo or UTC if name[:1] in "+-" else ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise Refused(f"--timezone {name!r} is not known: try Europe/Berlin or +08:00") from None
