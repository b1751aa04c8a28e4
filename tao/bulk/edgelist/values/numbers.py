"""Numbers as programs and spreadsheets spell them, taken only where no digit can have been lost."""

import re
from collections.abc import Callable
from decimal import Decimal

from tao.bulk.edgelist.errors import Refused, shown
from tao.bulk.edgelist.fields import is_null
from tao.messages.ids import SIGNED_IDS, UNSIGNED_IDS

# Says why a number is out of range, or gives None.
Misfit = Callable[[int], str | None]

_MAX_CHARS = 64
_NUMBER = re.compile(r"[+-]?\d+(?:[.,]\d*)?(?:[eE][+-]?\d{1,3})?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' \u00a0\u202f\u2019])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
# R writes round numbers so, and loses nothing. Spreadsheets use a capital E.
_ROUND = re.compile(r"-?\de\+(0\d|10)")
# The ways to keep a spreadsheet from rounding a long id: ="123" and '123. Also SQL's '123'.
_GUARDED = re.compile(r"""="(-?\d+)"|'(-?\d+)'?""")
_EXACT_IN_A_FLOAT = 2**53


def is_number(field: str) -> bool:
    text = _bare(field)
    return len(text) <= _MAX_CHARS and bool(_NUMBER.fullmatch(text) or _GROUPED.fullmatch(text))


def parse_number(field: str, what: str, thousands: str | None = None) -> Decimal:
    text = _bare(field)
    if not is_number(text):
        raise Refused(f"{what} is missing" if is_null(text) else f"{what} {shown(text)} is not a number")
    if grouped := _GROUPED.fullmatch(text):
        mark = grouped[1]
        if mark == thousands or not _NUMBER.fullmatch(text):
            text = text.replace(mark, "")
        elif thousands is None:
            raise Refused(
                f"{what} {shown(text)} may be in thousands or have decimals: "
                f"say with --thousands ('{mark}' if it is in thousands, none if not)"
            )
    number = Decimal(text.replace(",", "."))
    if int(number.as_tuple().exponent) > 0 and number and not _ROUND.fullmatch(text):
        raise Refused(
            f"{what} {shown(text)} has lost digits, as happens in a spreadsheet: "
            "go back to the original, or open it with that column as text and save it again"
        )
    return number


def id_misfit(id_: int, is_unsigned: bool) -> str | None:
    """Why the number is no id, to follow the number in a message. None if it is one."""
    if id_ in (UNSIGNED_IDS if is_unsigned else SIGNED_IDS):
        return None
    if is_unsigned:
        advice = ": if the ids are signed, give --signed-ids" if id_ in SIGNED_IDS else ""
        return f"does not fit in an unsigned 64-bit integer{advice}"
    advice = ": if the ids are unsigned, give --unsigned-ids" if id_ in UNSIGNED_IDS else ""
    return f"does not fit in a signed 64-bit integer{advice}"


def rank_misfit(rank: int) -> str | None:
    return None if -(2**31) <= rank < 2**31 else "does not fit in a signed 32-bit integer"


def parse_integer(field: str, what: str, misfit: Misfit, thousands: str | None = None) -> int:
    number = parse_number(field, what, thousands)
    value = int(number)
    if value != number:
        raise Refused(f"{what} {shown(field)} is not a whole number: check the columns, or give --columns")
    if reason := misfit(value):
        raise Refused(f"{what} {shown(field)} {reason}")
    if abs(value) >= _EXACT_IN_A_FLOAT and (number.as_tuple().exponent or "e" in field.lower()):
        raise Refused(
            f"{what} {shown(field)} was written as a floating-point number, which may have changed "
            "its last digits: write the file again with that column as integers"
        )
    return value


def _bare(field: str) -> str:
    text = field.strip()
    guarded = _GUARDED.fullmatch(text)
    return guarded[1] or guarded[2] if guarded else text
