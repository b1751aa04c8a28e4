"""`tao token`: who may call the cluster."""

import sys
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tao.cli.common.confirmation import confirm_change
from tao.cli.common.graph import show_time
from tao.cli.common.option_groups import with_groups
from tao.cli.common.options import DbOption, JsonOption, catalog_url, cluster_settings, print_json
from tao.cli.common.proposals import Proposal
from tao.cli.common.type_names import type_number
from tao.net.tls import peer_tls

if TYPE_CHECKING:
    from tao.catalog.tokens import TokenRecord

app = typer.Typer(no_args_is_help=True, help="Make, list and revoke the tokens that clients present.")

NameArgument = Annotated[str, typer.Argument(metavar="NAME", help="Such as the application that uses it.")]


@app.command()
def create(
    name: NameArgument,
    read_only: Annotated[bool, typer.Option("--read-only", help="It may not write.")] = False,
    types: Annotated[
        list[str] | None,
        typer.Option("--type", metavar="T", help="Only this edge type, and no objects. May be repeated."),
    ] = None,
    namespace: Annotated[
        str | None, typer.Option(metavar="NAME", help="Only this namespace's edge types and object types.")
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

    settings = cluster_settings(db)
    tls = peer_tls(settings)
    with open_catalog(settings.catalog_url) as catalog:
        names = {known.name: known.assoc_type for known in catalog.read(read_types).values()}
        numbers = [type_number(text, lambda: names) for text in types] if types else None
        record, secret = create_token(
            catalog, name, read_only=read_only, types=numbers, rate_per_s=rate, namespace=namespace
        )
        if as_json:
            print_json(_describe(record) | {"token": secret})
        else:
            print(secret)
            print("Keep it: it cannot be shown again. Clients without a token are refused.", file=sys.stderr)
        confirm_change(catalog, tls)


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
                _show_types(token),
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

    settings = cluster_settings(db)
    tls = peer_tls(settings)
    with open_catalog(settings.catalog_url) as catalog:
        tokens = catalog.read(read_tokens)
        plan = [f"Revoke token {find_token(tokens, name).name}."]
        if all(token.revoked or token.name == name for token in tokens):
            plan.append("No other token is left: clients are refused until one is made.")
        proposal.about({"name": name})
        if proposal.accepted(plan):
            revoke_token(catalog, name)
            proposal.report["unconfirmed_nodes"] = confirm_change(catalog, tls)
            proposal.done(f"Token {name} is revoked.")


def _show_types(token: "TokenRecord") -> str:
    if token.namespace is not None:
        return f"namespace {token.namespace}"
    return "all" if token.types is None else " ".join(map(str, sorted(token.types)))


def _describe(token: "TokenRecord") -> dict[str, Any]:
    return {
        "name": token.name,
        "read_only": token.read_only,
        "types": None if token.types is None else sorted(token.types),
        "namespace": token.namespace,
        "rate_per_s": token.rate_per_s,
        "created_ms": token.created_ms,
        "revoked": token.revoked,
    }
