"""A type on the command line: its number or its name."""

from collections.abc import Callable, Mapping

from tao.model.errors import SetupError


def type_number(text: str, names: Callable[[], Mapping[str | None, int]]) -> int:
    try:
        number = int(text)
    except ValueError:
        if text in (known := names()):
            return known[text]
        raise SetupError(f"no type is named {text!r}: give its number, or see `tao type list`") from None
    if not -(2**31) <= number < 2**31:
        raise SetupError(f"type {number} does not fit in 32 bits")
    return number
