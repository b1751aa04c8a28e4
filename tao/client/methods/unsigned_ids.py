"""`unsigned_ids=True`: ids become signed as they enter a public method, and unsigned as they leave it.

Everything in between, the local cache included, sees only the wire's ids. So one public method must not call
another with the ids that it was given.

No method has code for this. A parameter or a record's field holds ids if `ID_NAMES` has its name, and a
method's annotations say where such records may be. Only a bare int in a result has no name to go by, so
`GIVES_BARE_IDS` lists the methods whose ints are ids. Records are copied, and never changed. The
exception is a write's results, which a transaction fills in after its function has been given them.
"""

import dataclasses
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property
from inspect import iscoroutinefunction, signature
from operator import index
from typing import Any, get_args, get_origin, get_type_hints

from msgspec.structs import replace

from tao.client.methods.arguments import AnyQuery, as_list_ids, as_query, listed
from tao.client.walks.description import Walk
from tao.messages.ids import (
    ID_NAMES,
    MANY_IDS,
    ONE_ID,
    UNSIGNED_IDS,
    as_signed,
    as_unsigned,
)
from tao.messages.json_forms import JsonForm
from tao.messages.public import Failure, WriteReply, WriteResult
from tao.messages.schema import Record
from tao.model.errors import InvalidArgument, TaoError

GIVES_BARE_IDS = frozenset(
    {
        "add_object",
        "combine",
        "combine_page",
        "filter_assoc",
        "get_assoc",
        "get_assoc_time_range",
        "intersect",
        "intersect_page",
        "list_assoc",
        "list_assoc_by_rank",
        "shortest_path",
    }
)
# These parameters take each list as a ListId, or as (assoc_type, from_id).
NAMES_OF_LISTS = frozenset({"all_of", "any_of", "none_of"})

# As nodes name an id in an error.
_ID_IN_TEXT = re.compile(r"\b(object|id|type -?\d+ from) (-\d{1,19})\b")

# Takes an id, and the name of what holds it.
_Change = Callable[[Any, str], Any]


class UnsignedMethod:
    """One of the clients' methods, as a client with unsigned ids calls it."""

    def __init__(self, define: Callable[..., Any]) -> None:
        self._define = define
        self._result_name = "ids" if define.__name__ in GIVES_BARE_IDS else ""

    def run(self, client: Any, runner: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """`runner` carries out the work. It is the client, unless the call is traced."""
        work = self._call(client, args, kwargs)
        if iscoroutinefunction(runner._run):
            return self._run_later(runner, work)
        with unsigned_errors():
            return self._result(runner._run(work))

    def iterate(self, client: Any, runner: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        items = runner._iterate(self._call(client, args, kwargs))
        return self._each(items) if isinstance(items, Iterator) else self._each_later(items)

    async def _run_later(self, runner: Any, work: Any) -> Any:
        with unsigned_errors():
            return self._result(await runner._run(work))

    def _each(self, items: Any) -> Any:
        with unsigned_errors():
            for item in items:
                yield self._result(item)

    async def _each_later(self, items: Any) -> Any:
        with unsigned_errors():
            async for item in items:
                yield self._result(item)

    def _call(self, client: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        names, with_ids = self._parameters, self._with_ids
        placed = [
            _signed_argument(value, name) if name in with_ids else value
            for name, value in zip(names, args, strict=False)
        ]
        named = {
            name: _signed_argument(value, name) if name in with_ids else value
            for name, value in kwargs.items()
        }
        return self._define(client, *placed, *args[len(names) :], **named)

    def _result(self, value: Any) -> Any:
        if self._result_name or "return" in self._with_ids:
            return _changed(value, self._result_name, _unsigned)
        return value

    @cached_property
    def _parameters(self) -> list[str]:
        return list(signature(self._define).parameters)[1:]

    @cached_property
    def _with_ids(self) -> set[str]:
        """The parameters that may hold ids, and "return" if the result may have records that do."""
        hints = get_type_hints(self._define)
        return {name for name, hint in hints.items() if name in ID_NAMES or _has_records_with_ids(hint)}


def ids_for_ticket(ids: tuple[int, ...], are_unsigned: bool) -> list[int]:
    """Without the option, either form of an id gives its slot, as in earlier releases."""
    return [_signed(id_, "ids") for id_ in ids] if are_unsigned else list(ids)


def _signed_argument(value: Any, name: str) -> Any:
    if name in NAMES_OF_LISTS:
        value = as_list_ids(name, value)
    elif name in MANY_IDS:
        value = listed(name, value)
    elif isinstance(value, Walk):
        value = value.as_query()
    elif name not in (*ONE_ID, "walk") and value is not None and not isinstance(value, Record):
        # A query may hold its ids in any iterable, and its lists as pairs.
        value = [as_query(each) if isinstance(each, AnyQuery) else each for each in listed(name, value)]
    return _changed(value, name, _signed)


def _signed(value: Any, name: str) -> Any:
    try:
        id_ = index(value)
    except TypeError:
        return value  # None is no id, and the codec names anything else.
    if id_ not in UNSIGNED_IDS:
        found = id_ if id_.bit_length() <= 128 else "a number that large"
        raise InvalidArgument(f"{name} must be from 0 to 2**64 - 1, since ids are unsigned, not {found}")
    return as_signed(id_)


def _unsigned(id_: int | None, _: str) -> int | None:
    return None if id_ is None else as_unsigned(id_)


def _changed(value: Any, name: str, change: _Change) -> Any:
    """A copy, with each id changed. `name` is that of the parameter or field that has the value."""
    if name in ONE_ID:
        return change(value, name)
    if isinstance(value, list | set):
        if name in MANY_IDS:  # Several times faster than the general case.
            return type(value)([change(each, name) for each in value])
        return type(value)([_changed(each, name, change) for each in value])
    if isinstance(value, dict) and name == "rows":  # Those of a WalkRow's nested walks.
        return {key: _changed(each, name, change) for key, each in value.items()}
    if not isinstance(value, JsonForm):
        return change(value, name) if name in MANY_IDS else value
    if isinstance(value, Failure):
        return replace(value, message=_unsigned_text(value.message))
    cls: Any = type(value)
    fields = {
        # A Page's items are whatever its method gives.
        field: _changed(held, name if field == "items" else field, change)
        for field in _fields_with_ids(cls)
        if (held := getattr(value, field)) is not None
    }
    if isinstance(value, WriteResult | WriteReply):
        for field, held in fields.items():
            setattr(value, field, held)
        return value
    if dataclasses.is_dataclass(value):
        return dataclasses.replace(value, **fields)
    return replace(value, **fields)  # type: ignore[type-var]


@cache
def _fields_with_ids(cls: Any) -> tuple[str, ...]:
    return tuple(
        name
        for name, hint in get_type_hints(cls).items()
        if name in ID_NAMES or name in ("items", "rows") or _has_records_with_ids(hint)
    )


def _has_records_with_ids(hint: Any) -> bool:
    cls = get_origin(hint) or hint
    is_record = isinstance(cls, type) and issubclass(cls, JsonForm)
    if is_record and (cls is Failure or _fields_with_ids(cls)):  # A Failure's message may name an id.
        return True
    return any(map(_has_records_with_ids, get_args(hint)))


@contextmanager
def unsigned_errors(are_unsigned: bool = True) -> Iterator[None]:
    try:
        yield
    except TaoError as error:
        if are_unsigned:
            error.message = _unsigned_text(error.message)
            error.args = (error.message, *error.args[1:])
        raise


def _unsigned_text(message: str) -> str:
    return _ID_IN_TEXT.sub(lambda found: f"{found[1]} {as_unsigned(int(found[2]))}", message)
