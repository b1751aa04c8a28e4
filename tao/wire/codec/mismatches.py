"""The errors for a message that is malformed, or does not fit the IDL."""

from typing import Any

from tao.messages.ids import ID_NAMES, is_only_unsigned
from tao.messages.schema import Kind, Shape, camel_case
from tao.model.errors import InvalidArgument
from tao.net.interruptions import is_from_signal_handler

UNSIGNED_ADVICE = ": for ids up to 2**64 - 1, give a client unsigned_ids=True, or a command --unsigned-ids"

_ID_FIELDS = frozenset(map(camel_case, ID_NAMES))


class Malformed(Exception):
    """Bytes that cannot be parsed. Nothing after them on a connection can be trusted."""


class CutShort(Malformed):
    def __init__(self) -> None:
        super().__init__("message is cut short")


class Mismatch(Exception):
    """A value does not fit the IDL. On its way up, this gathers the path to the value."""

    def __init__(self, problem: str, path: str = "", *, fits_unsigned: bool = False) -> None:
        self.problem = problem
        self.path = path
        self.fits_unsigned = fits_unsigned

    def in_field(self, name: str) -> "Mismatch":
        self.path = f".{name}{self.path}"
        return self

    def in_element(self, key: object) -> "Mismatch":
        self.path = f"[{key!r:.40}]{self.path}"
        return self

    def in_key(self) -> "Mismatch":
        return Mismatch(f"has a key that {self.problem}")

    def as_error(self, cls: type[Any]) -> InvalidArgument:
        is_id = self.path.rpartition(".")[2].partition("[")[0] in _ID_FIELDS
        advice = UNSIGNED_ADVICE if self.fits_unsigned and is_id else ""
        return InvalidArgument(f"{self.path.removeprefix('.') or cls.__name__} {self.problem}{advice}")


def no_such_type() -> Malformed:
    return Malformed("message has a value of no Thrift type")


def wrong_kind(shape: Shape, relation: str, kind: int) -> Exception:
    if kind not in list(Kind):
        return no_such_type()
    return Mismatch(f"must be {shape}, {relation} {Kind(kind).name.lower()}")


def wrong_value(shape: Shape, value: object, error: Exception) -> Mismatch:
    """For a value that could not be encoded."""
    if isinstance(error, Mismatch):
        return error
    if is_from_signal_handler(error):  # The value is not at fault.
        raise error
    if isinstance(value, int):
        found = str(value) if value.bit_length() <= 128 else "a number that large"
    elif isinstance(error, UnicodeError):
        found = "text with a lone surrogate"
    else:
        found = "None" if value is None else type(value).__name__
    return Mismatch(f"must be {shape}, not {found}", fits_unsigned=is_only_unsigned(value))


def not_one_field(count: int) -> Mismatch:
    return Mismatch(f"must have exactly one field set, not {count}")
