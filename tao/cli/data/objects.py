"""`tao object`: objects from a shell."""

import json
from base64 import b64decode
from contextlib import suppress
from dataclasses import asdict
from math import isfinite
from typing import Annotated

import typer

from tao import Object, Scalar
from tao.cli.common.graph import (
    NEGATIVE_IDS,
    IfExistsOption,
    IfVersionOption,
    RequestIdOption,
    StrongOption,
    TypeArgument,
    blob_json,
    fail,
    report,
    show_time,
)
from tao.cli.common.options import JsonOption, ServerOption, open_client, printable, resolve_type
from tao.model.errors import InvalidArgument

app = typer.Typer(help="Read and write objects.", no_args_is_help=True)

IdArgument = Annotated[int, typer.Argument(metavar="ID", help="The object's id.")]
FieldsArgument = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[FIELD]...", help='name=text, or name:=JSON for 42, 1.5, true or {"base64": "AP8="}.'
    ),
]
TtlOption = Annotated[int | None, typer.Option("--ttl-ms", metavar="MS", help="Expire after this long.")]
ExpiresOption = Annotated[
    int | None, typer.Option("--expires-at", metavar="MS", help="Expire at this Unix time; 0 for never.")
]


@app.command(context_settings=NEGATIVE_IDS)
def add(
    type_: TypeArgument,
    fields: FieldsArgument = None,
    id_: Annotated[int | None, typer.Option("--id", metavar="ID", help="Use this id, if it is free.")] = None,
    near: Annotated[int | None, typer.Option(metavar="ID", help="Store it beside this id.")] = None,
    ttl_ms: TtlOption = None,
    expires_at: ExpiresOption = None,
    request_id: RequestIdOption = None,
    server: ServerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Create an object, and print its id."""
    values = _parse_fields(fields)
    with open_client(server) as client:
        new_id = client.add_object(
            resolve_type(client, type_),
            values,
            id=id_,
            near_id=near,
            ttl_ms=ttl_ms,
            expires_at=expires_at,
            request_id=request_id,
        )
    report(as_json, {"id": new_id}, str(new_id))


@app.command(context_settings=NEGATIVE_IDS)
def put(
    id_: IdArgument,
    type_: TypeArgument,
    fields: FieldsArgument = None,
    ttl_ms: TtlOption = None,
    expires_at: ExpiresOption = None,
    if_version: IfVersionOption = None,
    if_exists: IfExistsOption = False,
    request_id: RequestIdOption = None,
    server: ServerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Create the object with this id, or replace its type, fields and expiry."""
    values = _parse_fields(fields)
    with open_client(server) as client:
        result = client.put_object(
            id_,
            resolve_type(client, type_),
            values,
            ttl_ms=ttl_ms,
            expires_at=expires_at,
            if_version=if_version,
            if_exists=if_exists,
            request_id=request_id,
        )
    report(as_json, {"id": id_, "version": result.version}, f"saved object {id_}, version {result.version}")


@app.command(context_settings=NEGATIVE_IDS)
def get(
    id_: IdArgument, strong: StrongOption = False, server: ServerOption = None, as_json: JsonOption = False
) -> None:
    """Show an object. Exits 1 if there is none."""
    with open_client(server) as client:
        found = client.get_object(id_, strong=strong)
    _show(found, as_json)


@app.command(context_settings=NEGATIVE_IDS)
def find(
    type_: TypeArgument,
    field: Annotated[str, typer.Argument(metavar="FIELD", help="One that `tao index add` has made unique.")],
    value: Annotated[str, typer.Argument(metavar="FIELD_VALUE", help="Text, unless --typed is given.")],
    typed: Annotated[
        bool, typer.Option("--typed", help='Read the value as JSON: 42, 1.5, true or {"base64": "AP8="}.')
    ] = False,
    strong: StrongOption = False,
    server: ServerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Show the object that has a value in a unique field. Exits 1 if there is none."""
    wanted = _parse_json("the value", value) if typed else value
    with open_client(server) as client:
        found = client.find_object(resolve_type(client, type_), field, wanted, strong=strong)
    _show(found, as_json)


@app.command(context_settings=NEGATIVE_IDS)
def update(
    id_: IdArgument,
    fields: FieldsArgument = None,
    remove: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Drop this field.")] = None,
    replace: Annotated[bool, typer.Option("--replace", help="Drop every field that is not given.")] = False,
    ttl_ms: TtlOption = None,
    expires_at: ExpiresOption = None,
    if_version: IfVersionOption = None,
    if_exists: IfExistsOption = False,
    request_id: RequestIdOption = None,
    server: ServerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Set some of an object's fields."""
    if replace and remove:
        raise InvalidArgument("give --remove or --replace, not both")
    values = _parse_fields(fields)
    with open_client(server) as client:
        if replace:
            applied = client.replace_object(
                id_,
                values,
                ttl_ms=ttl_ms,
                expires_at=expires_at,
                if_version=if_version,
                if_exists=if_exists,
                request_id=request_id,
            )
        else:
            applied = client.update_object(
                id_,
                values,
                remove=remove or (),
                ttl_ms=ttl_ms,
                expires_at=expires_at,
                if_version=if_version,
                if_exists=if_exists,
                request_id=request_id,
            )
    if not applied:
        fail(as_json, {"applied": False}, "no such object")
    report(as_json, {"applied": True}, "updated")


@app.command(context_settings=NEGATIVE_IDS)
def increment(
    id_: IdArgument,
    field: Annotated[str, typer.Argument(metavar="NAME", help="The field, which starts at 0.")],
    by: Annotated[str, typer.Option(metavar="NUMBER", help="What to add.")] = "1",
    if_exists: IfExistsOption = False,
    request_id: RequestIdOption = None,
    server: ServerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Add to a numeric field, and print the sum."""
    amount = _parse_json("--by", by)
    if isinstance(amount, bool | str | bytes):
        raise InvalidArgument(f"--by takes a number, not {by!r}")
    with open_client(server) as client:
        total = client.increment(id_, field, amount, if_exists=if_exists, request_id=request_id)
    if total is None:
        fail(as_json, None, "no such object")
    report(as_json, {"value": _scalar_json(total)}, str(total))


@app.command(context_settings=NEGATIVE_IDS)
def delete(
    id_: IdArgument,
    if_version: IfVersionOption = None,
    if_exists: IfExistsOption = False,
    request_id: RequestIdOption = None,
    server: ServerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Remove an object; its edges stay. It is no failure if there is none."""
    with open_client(server) as client:
        applied = client.delete_object(id_, if_version=if_version, if_exists=if_exists, request_id=request_id)
    report(as_json, {"applied": applied}, "deleted" if applied else "no such object")


@app.command(context_settings=NEGATIVE_IDS)
def scan(
    type_: TypeArgument,
    server: ServerOption = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, one object a line.")] = False,
) -> None:
    """Show every object of a type."""
    with open_client(server) as client:
        for found in client.scan_objects(resolve_type(client, type_)):
            print(json.dumps(object_json(found)) if as_json else _object_text(found))


def _show(found: Object | None, as_json: bool) -> None:
    if found is None:
        fail(as_json, None, "no such object")
    report(as_json, object_json(found), _object_text(found))


def _parse_fields(arguments: list[str] | None) -> dict[str, Scalar]:
    fields: dict[str, Scalar] = {}
    for argument in arguments or ():
        if argument.startswith("--"):
            raise InvalidArgument(f"no such option: {argument!r}")
        name, equals, text = argument.partition("=")
        if not equals or not name.removesuffix(":"):
            raise InvalidArgument(f"field {argument!r} is neither name=text nor name:=JSON")
        if name.endswith(":"):
            fields[name[:-1]] = _parse_json(f"field {name[:-1]!r}", text)
        else:
            fields[name] = text
    return fields


def _parse_json(what: str, text: str) -> Scalar:
    with suppress(ValueError, RecursionError):
        match json.loads(text):
            case bool() | int() | float() | str() as scalar:
                return scalar
            case {"base64": str(encoded)}:
                return b64decode(encoded, validate=True)
            case {"real": str(word)}:
                return float(word)
    raise InvalidArgument(f'{what}: {text!r} is not a JSON number, string, boolean or {{"base64": ...}}')


def _scalar_json(scalar: Scalar) -> object:
    if isinstance(scalar, bytes):
        return blob_json(scalar)
    if isinstance(scalar, float) and not isfinite(scalar):  # JSON has no such numbers.
        return {"real": str(scalar)}
    return scalar


def object_json(found: Object) -> dict[str, object]:
    return asdict(found) | {"fields": {name: _scalar_json(value) for name, value in found.fields.items()}}


def _object_text(found: Object) -> str:
    heading = f"object {found.id}: type {found.object_type}, version {found.version}"
    heading += f", created {show_time(found.created_at)}"
    if found.expires_at is not None:
        heading += f", expires {show_time(found.expires_at)}"
    fields = [
        f"{name}={value}" if isinstance(value, str) else f"{name}:={json.dumps(_scalar_json(value))}"
        for name, value in found.fields.items()
    ]
    return "\n  ".join([heading, *map(printable, fields)])
