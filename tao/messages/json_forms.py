"""Results as JSON: for `json`, for pydantic, and so for FastAPI. Nothing here loads pydantic until it asks.

Only bytes need a rule. A cursor or a ticket becomes URL-safe base64, which the clients take back. Other bytes
become text if they are UTF-8, and otherwise {"base64": ...}, as in the commands' output.
"""

import re
from base64 import b64decode, b64encode, urlsafe_b64decode, urlsafe_b64encode
from collections.abc import Mapping
from contextvars import ContextVar
from enum import IntEnum
from functools import cache
from types import UnionType
from typing import Annotated, Any, Union, get_args, get_origin, get_type_hints

_OPAQUE_FIELDS = ("cursor", "ticket", "tickets", "exact_tickets")
# A cursor or ticket starts with a byte that is no letter, so it never looks like its own text.
_OPAQUE_TEXT = re.compile(rb"(?:[\w-]{4})*(?:[\w-]{2,3})?")
_being_described: ContextVar[tuple[type, ...]] = ContextVar("being_described", default=())


def to_text(opaque: bytes) -> str:
    return urlsafe_b64encode(opaque).decode().rstrip("=")


def from_text(opaque: Any) -> Any:
    """Undoes `to_text`, given str or its bytes. Anything else stays as it is, for its user to judge."""
    text = opaque.encode(errors="replace") if isinstance(opaque, str) else opaque
    if isinstance(text, bytes) and _OPAQUE_TEXT.fullmatch(text):
        return urlsafe_b64decode(text + b"==")
    return text


def to_jsonable(value: Any) -> Any:
    """A result, or a container of results, as values that JSON has. It suits `json.dumps(default=...)`."""
    return _jsonable(value, False)


class _Serializer:
    """pydantic looks for one on a value whose type it was not told, as in a `dict[str, Any]`."""

    def __get__(self, instance: object, owner: type) -> Any:
        if instance is None:
            raise AttributeError("__pydantic_serializer__")
        return _serializer_of(owner)


class _Cursor(bytes):
    __pydantic_serializer__ = _Serializer()

    @classmethod
    def __get_pydantic_core_schema__(cls, _source: Any, handler: Any) -> Any:
        return handler.generate_schema(_for_pydantic(bytes, True))

    def decode(self, *args: Any, **options: Any) -> str:
        return super().decode(*args, **options) if args or options else to_text(self)


class CursorAttribute:
    """A dataclass's `cursor`, whose bare `decode()` gives its text, since FastAPI calls that on any bytes.

    The instance's dict keeps plain bytes. msgspec reads that dict, and would refuse a subclass. The class
    also annotates the field, because pydantic does not ask `JsonForm` about a dataclass with type arguments.
    """

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: Any) -> Any:
        return handler.generate_schema(_for_pydantic(source, True))

    def __get__(self, instance: object, owner: type) -> Any:
        if instance is None:
            return self
        cursor = vars(instance)["cursor"]
        return _Cursor(cursor) if isinstance(cursor, bytes) else cursor

    def __set__(self, instance: object, cursor: object) -> None:
        vars(instance)["cursor"] = bytes(cursor) if isinstance(cursor, bytes) else cursor


class JsonForm:
    """A base of each record or dataclass that a client returns."""

    __slots__ = ()
    __pydantic_serializer__ = _Serializer()

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: Any) -> Any:
        from pydantic_core import core_schema

        if cls in _being_described.get():  # A walk's row has rows.
            return core_schema.definition_reference_schema(f"tao.{cls.__name__}")
        hints, required = _hints(cls), _required_fields(cls)  # type: ignore[arg-type]  # A class has a hash.
        outer = _being_described.set((*_being_described.get(), cls))
        try:
            fields = {
                name: core_schema.typed_dict_field(
                    handler.generate_schema(_for_pydantic(hint, name in _OPAQUE_FIELDS)),
                    required=name in required,
                )
                for name, hint in hints.items()
            }
        finally:
            _being_described.reset(outer)
        as_dict = core_schema.typed_dict_schema(fields)
        return core_schema.no_info_wrap_validator_function(
            lambda value, check: value if isinstance(value, cls) else cls(**check(value)),
            as_dict,
            ref=f"tao.{cls.__name__}",
            serialization=core_schema.plain_serializer_function_ser_schema(
                lambda value: _fields_of(value, cls), return_schema=as_dict
            ),
        )


def _jsonable(value: Any, is_opaque: bool) -> Any:
    match value:
        case IntEnum():
            return int(value)
        case None | int() | float() | str():
            return value
        case bytes():
            return to_text(value) if is_opaque else _data_to_json(value)
        case JsonForm():
            fields = _fields_of(value, type(value))
            return {name: _jsonable(each, name in _OPAQUE_FIELDS) for name, each in fields.items()}
        case Mapping():
            return {key: _jsonable(each, False) for key, each in value.items()}
        case list() | tuple() | set() | frozenset():
            return [_jsonable(each, is_opaque) for each in value]
    raise TypeError(f"a {type(value).__name__} has no form in JSON")


def _data_to_json(data: bytes) -> str | dict[str, str]:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return {"base64": b64encode(data).decode()}


def _data_from_json(value: Any) -> Any:
    is_binary = isinstance(value, dict) and isinstance(value.get("base64"), str)
    return b64decode(value["base64"]) if is_binary else value


def _fields_of(value: object, cls: type) -> dict[str, Any]:
    if not isinstance(value, cls):  # In a union, pydantic tries each member in turn.
        from pydantic_core import PydanticSerializationUnexpectedValue

        raise PydanticSerializationUnexpectedValue(f"expected {cls.__name__}")
    return {name: getattr(value, name) for name in _hints(cls)}


@cache
def _hints(cls: type) -> dict[str, Any]:
    return get_type_hints(cls)


def _required_fields(cls: type) -> set[str]:
    from inspect import signature

    return {name for name, each in signature(cls).parameters.items() if each.default is each.empty}


@cache
def _serializer_of(cls: type) -> Any:
    from pydantic import TypeAdapter

    return TypeAdapter(cls).serializer


def _for_pydantic(hint: Any, is_opaque: bool) -> Any:
    """The hint, with this module's rule for each `bytes` in it."""
    from pydantic import BeforeValidator, PlainSerializer

    origin, parts = get_origin(hint), get_args(hint)
    if hint is bytes:
        read, write = (from_text, to_text) if is_opaque else (_data_from_json, _data_to_json)
        return Annotated[bytes, BeforeValidator(read), PlainSerializer(write, when_used="json")]
    if not parts:
        return hint
    generic: Any = Union if origin is UnionType else origin
    return generic[tuple(_for_pydantic(part, is_opaque) for part in parts)]
