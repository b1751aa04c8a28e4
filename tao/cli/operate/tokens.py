"""`tao token`: who may call the cluster."""

import asyncio
import sys
from ssl import SSLContext
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tao.cli.common.graph import show_time
from tao.cli.common.option_groups import with_groups
from tao.cli.common.options import DbOption, JsonOption, catalog_url, print_json, printable
from tao.cli.common.proposals import Proposal
from tao.cli.common.type_names import type_number
from tao.model.errors import TaoError
from tao.net.tls import peer_tls

if TYPE_CHECKING:
    from tao.catalog.tokens import TokenRecord
    from tao.storage.connections.database import Database

app = typer.Typer(no_args_is_help=True, help="Make, list and revoke the tokens that clients present.")

NameArgument = Annotated[str, typer.Argument(metavar="NAME", help="Such as the application that uses it.")]

_CONFIRM_S = 5.0


@app.command()
def create(
    name: NameArgument,
    read_only: Annotated[bool, typer.Option("--read-only", help="It may not write.")] = False,
    types: Annotated[
        list[str] | None,
        typer.Option("--type", metavar="T", help="Only this edge type, and no objects. May be repeated."),
    ] = None,
    rate: Annotated[
        int | None, typer.Option(min=1, max=2**31 - 1, metavar="N", help="Operations a second, on each node.")
    ] = None,
    db: DbOption = None,
    as_json: JsonOption = False,
) -> None:
    """Print a new token, which cannot be shown again. From the first one on, every client needs a token."""
    from tao.admin.tokens import create_token
    from tao.catalog.setup import open_catalog
    from tao.catalog.types import read_types
    from tao.settings import load_settings

    settings = load_settings(db=db)
    tls = peer_tls(settings)
    with open_catalog(settings.catalog_url) as catalog:
        names = {known.name: known.assoc_type for known in catalog.read(read_types).values()}
        numbers = [type_number(text, lambda: names) for text in types] if types else None
        record, secret = create_token(catalog, name, read_only=read_only, types=numbers, rate_per_s=rate)
        if as_json:
            print_json(_describe(record) | {"token": secret})
        else:
            print(secret)
            print("Keep it: it cannot be shown again. Clients without a token are refused.", file=sys.stderr)
        _confirm(catalog, tls)


@app.command("list")
def list_tokens(db: DbOption = None, as_json: JsonOption = False) -> None:
    """Show what each token may do."""
    from tao.catalog.setup import open_catalog
    from tao.catalog.tokens import read_tokens
    from tao.cli.common.tables import print_table

    with open_catalog(catalog_url(db)) as catalog:
        tokens = catalog.read(read_tokens)
    if as_json:
        print_json([_describe(token) for token in tokens])
    elif not tokens:
        print("There are no tokens, so nodes on loopback serve anyone.")
    else:
        rows = [
            (
                token.name,
                "revoked" if token.revoked else "read-only" if token.read_only else "read-write",
                "all" if token.types is None else " ".join(map(str, sorted(token.types))),
                f"{token.rate_per_s}/s" if token.rate_per_s else "any",
                show_time(token.created_ms),
            )
            for token in tokens
        ]
        print_table(["Name", "Access", "Types", "Rate", "Created"], rows)


@app.command()
@with_groups
def revoke(
    name: NameArgument,
    db: DbOption = None,
    *,
    proposal: Proposal,
) -> None:
    """Refuse a token from now on, also on connections that are open."""
    from tao.admin.tokens import find_token, revoke_token
    from tao.catalog.setup import open_catalog
    from tao.catalog.tokens import read_tokens
    from tao.settings import load_settings

    settings = load_settings(db=db)
    tls = peer_tls(settings)
    with open_catalog(settings.catalog_url) as catalog:
        tokens = catalog.read(read_tokens)
        plan = [f"Revoke token {find_token(tokens, name).name}."]
        if all(token.revoked or token.name == name for token in tokens):
            plan.append("No other token is left: clients are refused until one is made.")
        proposal.about({"name": name})
        if proposal.accepted(plan):
            revoke_token(catalog, name)
            proposal.report["unconfirmed_nodes"] = _confirm(catalog, tls)
            proposal.done(f"Token {name} is revoked.")


def _confirm(catalog: "Database", tls: SSLContext | None) -> list[str] | None:
    """Waits for the change to hold on every node, so that the next command can count on it."""
    from tao.admin.nodes import wait_for_layout
    from tao.catalog.records import read_view

    try:
        view = catalog.read(read_view)
    except TaoError as error:  # The change itself has been made.
        print(printable(f"Warning: no node could be asked to confirm the change: {error}"), file=sys.stderr)
        return None
    behind = asyncio.run(wait_for_layout(view, tls, _CONFIRM_S))
    for address, reason in behind.items():
        print(printable(f"Warning: node {address} did not confirm the change: {reason}"), file=sys.stderr)
    return list(behind)


def _describe(token: "TokenRecord") -> dict[str, Any]:
    return {
        "name": token.name,
        "read_only": token.read_only,
        "types": None if token.types is None else sorted(token.types),
        "rate_per_s": token.rate_per_s,
        "created_ms": token.created_ms,
        "revoked": token.revoked,
    }
