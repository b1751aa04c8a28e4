"""Options and output that several commands share."""

import json
import os
import sys
from typing import Annotated

import typer

from tao import Client
from tao.cli.common.type_names import type_number
from tao.net.tls import peer_tls

DEFAULT_SERVER = "127.0.0.1:9090"

ServerOption = Annotated[
    str | None,
    typer.Option(
        "--server",
        envvar="TAO_SERVER",
        metavar="HOST:PORT",
        help=f"Any node, or several with commas. Default: {DEFAULT_SERVER}.",
    ),
]
DbOption = Annotated[
    str | None,
    typer.Option(
        "--db", metavar="URL", help="The catalog database, such as mysql://user@host/tao. Or TAO_DB."
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def open_client(server: str | None) -> Client:
    if server is not None and not any(name.upper().startswith("TAO_") for name in os.environ):
        return Client(server)
    from tao.settings import load_settings  # Slow to import, and needed only if something is set.

    settings = load_settings(server=server)
    return Client(
        settings.server,
        token=settings.token,
        tls=peer_tls(settings),
        zone=settings.zone,
        region=settings.region,
    )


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


def catalog_url(db: str | None) -> str:
    from tao.settings import load_settings

    return load_settings(db=db).catalog_url
