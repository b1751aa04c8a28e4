"""Dates as people write them."""

import re
from collections.abc import Iterable
from datetime import datetime

from tao.bulk.edgelist.errors import Refused, shown
from tao.bulk.edgelist.options import DateOrder

_MAX_CHARS = 64
# Not calendar.month_name, which follows the locale.
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?"
_CLOCK = (
    r"(?:(?:T|,?\s+)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r"\s*(?P<half>[ap]m)?\s*(?P<utc>Z|UTC|GMT)?(?P<offset>[+-]\d\d(?::?\d\d)?)?)?"
)
_YEAR = r"(?P<year>\d{4}|\d\d)"
_FORMS = [
    re.compile(_WEEKDAY + date + _CLOCK, re.IGNORECASE)
    for date in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4})",  # Nobody puts the month first with dots.
        r"(?P<first>\d\d?)[-/.](?P<other>\d\d?)[-/.]" + _YEAR,
        r"(?P<day>\d\d?)[- ](?P<month>[a-z]{3,9})\.?[- ]" + _YEAR,
        r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})",
    )
]
_ALL_DIGITS = re.compile(r"((?:19|20)\d{6})((?:\d\d){0,3})")


def is_date(field: str) -> bool:
    return _parts_of(field.strip()) is not None


def date_from_digits(text: str) -> datetime | None:
    """20240131, perhaps followed by the hour, minute and second."""
    found = _ALL_DIGITS.fullmatch(text)
    try:
        return datetime.fromisoformat(f"{found[1]}T{found[2] or '00'}") if found else None
    except ValueError:
        return None


def order_shown_by(fields: Iterable[str]) -> DateOrder | None:
    """Whether day or month comes first, by the first date that can be read only one way."""
    for field in fields:
        parts = _parts_of(field.strip())
        if parts and "first" in parts:
            if int(parts["first"]) > 12:
                return DateOrder.DAY_FIRST
            if int(parts["other"]) > 12:
                return DateOrder.MONTH_FIRST
    return None


def parse_date(text: str, order: DateOrder | None, order_given: bool) -> datetime:
    """The result has a time zone only if the text names one."""
    if text[4:5] == "-":
        try:
            return datetime.fromisoformat(text)
        except ValueError:
            pass
    parts = _parts_of(text)
    if parts is None:
        raise Refused(f"time {shown(text)} is not a number or a known form of date: write 2024-01-31 09:30")
    if "first" in parts:
        first, other = parts["first"], parts["other"]
        # With a short year, 24/01/31 could also start with the year.
        if (order is None and int(first) != int(other)) or (len(parts["year"]) == 2 and not order_given):
            raise Refused(
                f"time {shown(text)} does not show which is the day and which the month: "
                "say with --dates (day-first or month-first)"
            )
        parts["day"], parts["month"] = (first, other) if order is DateOrder.DAY_FIRST else (other, first)
    try:
        return datetime.fromisoformat(_as_iso(parts))
    except ValueError:
        read_as = f" when read {order} (see --dates)" if "first" in parts and order else ""
        raise Refused(f"time {shown(text)} is not a real date{read_as}") from None


def _parts_of(text: str) -> dict[str, str] | None:
    if len(text) <= _MAX_CHARS:
        for form in _FORMS:
            if found := form.fullmatch(text):
                return found.groupdict("")
    return None


def _as_iso(parts: dict[str, str]) -> str:
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year += 1900 if year >= 69 else 2000  # As POSIX has it.
    name = parts["month"].lower()
    month = next((n for n, full in enumerate(_MONTHS, 1) if full.startswith(name)), 0) or int(name)
    hour = int(parts["hour"] or 0)
    if parts["half"] and hour <= 12:
        hour = hour % 12 + (12 if parts["half"].lower() == "pm" else 0)
    clock = f"{hour:02}:{parts['minute'] or '00'}:{parts['second'] or '00'}.{parts['fraction'] or '0'}"
    zone = parts["offset"] or ("Z" if parts["utc"] else "")
    return f"{year:04}-{month:02}-{int(parts['day']):02}T{clock}{zone}"
