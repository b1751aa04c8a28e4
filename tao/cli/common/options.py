"""Options and output that several commands share."""

import json
import os
import sys
from typing import TYPE_CHECKING, Annotated

import typer

from tao import Client
from tao.cli.common.local_cluster import DEFAULT_SERVER, local_database, local_server
from tao.cli.common.type_names import type_number
from tao.net.tls import peer_tls

if TYPE_CHECKING:
    from tao.settings import Settings

ServerOption = Annotated[
    str | None,
    typer.Option(
        "--server",
        envvar="TAO_SERVER",
        metavar="HOST:PORT",
        help=f"Any node, or several with commas. Default: {DEFAULT_SERVER}, or this folder's `tao dev`.",
    ),
]
DbOption = Annotated[
    str | None,
    typer.Option(
        "--db",
        metavar="URL",
        help="The catalog database. Or TAO_DB. Default: that of this folder's `tao dev`.",
    ),
]
NamedDbOption = Annotated[
    str | None,
    typer.Option(
        "--db", metavar="URL", help="The catalog database, such as mysql://user@host/tao. Or TAO_DB."
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def open_client(server: str | None) -> Client:
    if (settings := _settings_if_any(server)) is None:
        return Client(local_server(None) if server is None else server)
    return Client(
        settings.server if "server" in settings.model_fields_set else local_server(settings),
        token=settings.token,
        tls=peer_tls(settings),
        zone=settings.zone,
        region=settings.region,
        unsigned_ids=settings.unsigned_ids,
    )


def ids_are_unsigned() -> bool:
    """As for the client that `open_client` gives."""
    settings = _settings_if_any(None)
    return settings is not None and settings.unsigned_ids


def _settings_if_any(server: str | None) -> "Settings | None":
    if not any(name.upper().startswith("TAO_") for name in os.environ):
        return None
    from tao.settings import load_settings  # Slow to import, and needed only if something is set.

    return load_settings(server=server)


def resolve_type(client: Client, text: str) -> int:
    """A type, given as its number or its name."""
    return type_number(text, lambda: {known.name: known.assoc_type for known in client.cluster_map().types})


def print_json(value: object) -> None:
    json.dump(value, sys.stdout, indent=2)
    sys.stdout.write("\n")


def printable(text: str | bytes) -> str:
    """Users' text on one line, with whatever could steer a terminal written as an escape."""
    if isinstance(text, bytes):
        text = text.decode(errors="backslashreplace")
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def cluster_settings(db: str | None) -> "Settings":
    """For a command that operates on a cluster: the local one, unless a database is named."""
    from tao.settings import load_settings

    settings = load_settings(db=db)
    return (
        settings if settings.db is not None else settings.model_copy(update={"db": local_database(settings)})
    )


def catalog_url(db: str | None) -> str:
    return cluster_settings(db).catalog_url
