"""What the generated message modules are made of, and what the codecs read from them.

A field is declared as `Annotated[type, field id]`, so one line serves both mypy and the wire.
"""

import re
from dataclasses import dataclass
from enum import IntEnum
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, Union, get_args, get_origin

import msgspec

from tao.messages.json_forms import JsonForm, to_jsonable


class Kind(IntEnum):
    """Thrift's types, numbered as in the binary protocol."""

    BOOL = 2
    I8 = 3
    DOUBLE = 4
    I16 = 6
    I32 = 8
    I64 = 10
    STRING = 11
    STRUCT = 12
    MAP = 13
    SET = 14
    LIST = 15
    UUID = 16


INT_BITS = {Kind.I8: 8, Kind.I16: 16, Kind.I32: 32, Kind.I64: 64}

I8 = Annotated[int, Kind.I8]
I16 = Annotated[int, Kind.I16]
I32 = Annotated[int, Kind.I32]
I64 = Annotated[int, Kind.I64]

# Marks a field that the wire requires, although Python has a default for it.
ALWAYS_SENT = "always sent"


class Record(msgspec.Struct, JsonForm, gc=False):
    """A struct or exception. Messages are trees, so the garbage collector need not track them."""

    @property
    def __dict__(self) -> dict[str, Any]:  # type: ignore[override]
        """FastAPI calls `vars` on a value whose class it does not know, and can decode only UTF-8 bytes."""
        fields: dict[str, Any] = to_jsonable(self)
        return fields


class Choice(Record):
    """A union: exactly one field is set."""


@dataclass(frozen=True, slots=True)
class Method:
    name: str
    args: Any  # The two record classes.
    result: Any
    declares_error: bool


def method_table(*methods: Method) -> dict[str, Method]:
    return {method.name: method for method in methods}


@dataclass(frozen=True, slots=True)
class Shape:
    """A type on the wire."""

    kind: Kind
    python: Any  # The class of its values.
    # A list's or set's element, or a map's key and value.
    parts: tuple["Shape", ...] = ()

    def __str__(self) -> str:
        if self.parts:
            return f"{self.kind.name.lower()}<{', '.join(map(str, self.parts))}>"
        if issubclass(self.python, Record | IntEnum):
            return str(self.python.__name__)
        return "binary" if self.python is bytes else self.kind.name.lower()


@dataclass(frozen=True, slots=True)
class Field:
    id: int
    attribute: str
    name: str  # As the IDL spells it.
    shape: Shape
    required: bool
    default: Any = None
    default_factory: Any = None


@cache
def fields_of(cls: type[Record]) -> tuple[Field, ...]:
    """The fields that travel, in the order of the class."""
    fields = []
    for field in msgspec.structs.fields(cls):
        # The `error` of a call that declares none has no id.
        if get_origin(field.type) is Annotated:
            shape = _shape_of(field.type)
            id_ = get_args(field.type)[-1]
            default, factory = (
                None if each is msgspec.NODEFAULT else each for each in (field.default, field.default_factory)
            )
            required = field.required or ALWAYS_SENT in get_args(field.type)
            fields.append(Field(id_, field.name, camel_case(field.name), shape, required, default, factory))
    return tuple(fields)


def camel_case(name: str) -> str:
    return re.sub(r"_([a-z])", lambda match: match[1].upper(), name)


_PLAIN = {bool: Kind.BOOL, float: Kind.DOUBLE, str: Kind.STRING, bytes: Kind.STRING}
_CONTAINERS = {list: Kind.LIST, set: Kind.SET, dict: Kind.MAP}


def _shape_of(hint: Any) -> Shape:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Annotated:
        return Shape(arguments[1], int) if arguments[0] is int else _shape_of(arguments[0])
    if origin in (Union, UnionType):
        return _shape_of(next(argument for argument in arguments if argument is not NoneType))
    if origin in _CONTAINERS:
        return Shape(_CONTAINERS[origin], origin, tuple(map(_shape_of, arguments)))
    if hint in _PLAIN:
        return Shape(_PLAIN[hint], hint)
    return Shape(Kind.I32 if issubclass(hint, IntEnum) else Kind.STRUCT, hint)
