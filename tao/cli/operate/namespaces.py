"""`tao namespace`: named groups of types, for tokens and cache quotas."""

import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Annotated

import typer

from tao.cli.common.confirmation import confirm_change
from tao.cli.common.option_groups import with_groups
from tao.cli.common.options import DbOption, JsonOption, print_json
from tao.cli.common.proposals import Proposal, report_done
from tao.cli.common.type_names import type_number
from tao.model.errors import SetupError
from tao.model.types.namespaces import DEFAULT, MILLION, Quota, TypeSet
from tao.net.tls import peer_tls

app = typer.Typer(no_args_is_help=True, help="Group types into namespaces, for tokens and cache quotas.")

NameArgument = Annotated[str, typer.Argument(metavar="NAME", help="Such as the team that uses it.")]

_LEAST_QUOTA = 1024  # A smaller number is a share without its % sign, or a size without its unit.


@app.command("set")
def set_command(
    name: NameArgument,
    types: Annotated[
        list[str] | None,
        typer.Option(metavar="T,T-T", help="All of its edge and object types, such as 100-199,250."),
    ] = None,
    cache_quota: Annotated[
        str | None, typer.Option(metavar="SIZE", help="Its part of each node's cache: 25%, 2GiB or none.")
    ] = None,
    db: DbOption = None,
    as_json: JsonOption = False,
) -> None:
    """Create a namespace or change it. Running nodes follow. Safe to repeat."""
    from tao.admin.namespaces import describe_namespace, set_namespace
    from tao.cli.common.cluster import open_cluster

    quota = None if cache_quota is None else parse_quota(cache_quota)
    with open_cluster(db) as cluster:
        tls = peer_tls(cluster.settings)
        names = {each.name: number for number, each in cluster.view().layout.types.items()}
        record = set_namespace(cluster.catalog, name, parse_types(types, names) if types else None, quota)
        confirm_change(cluster.catalog, tls)
    report_done(as_json, describe_namespace(record), f"Namespace {name} is set.")


@app.command("list")
def list_command(db: DbOption = None, as_json: JsonOption = False) -> None:
    """Show each namespace's types and quota. `tao status` shows what they use."""
    from tao.admin.namespaces import describe_namespace
    from tao.cli.common.cluster import open_cluster
    from tao.cli.common.tables import print_table

    with open_cluster(db) as cluster:
        described = list(map(describe_namespace, cluster.view().layout.namespaces.by_name.values()))
    if as_json:
        print_json(described)
    else:
        rows = [(each["name"], each["types"], each["cache_quota"] or "none") for each in described]
        print_table(["Namespace", "Types", "Cache quota"], rows)


@app.command()
@with_groups
def remove(name: NameArgument, db: DbOption = None, *, proposal: Proposal) -> None:
    """Give a namespace's types back to the default one. No edge or object is removed."""
    from tao.admin.namespaces import find_removable, remove_namespace
    from tao.cli.common.cluster import open_cluster

    with open_cluster(db) as cluster:
        tls, record = peer_tls(cluster.settings), find_removable(cluster.view().layout, name)
        plan = [f"Remove namespace {name}. Types {record.types} go to namespace {DEFAULT}."]
        if proposal.about({"name": name}).accepted(plan):
            remove_namespace(cluster.catalog, name)
            confirm_change(cluster.catalog, tls)
            proposal.done(f"Namespace {name} is removed.")


def parse_types(texts: Iterable[str], names: Mapping[str | None, int]) -> TypeSet:
    ranges = []
    for part in (part.strip() for text in texts for part in text.split(",")):
        match = re.fullmatch(r"(-?\d+) *- *(-?\d+)", part)
        first, last = (type_number(end, lambda: names) for end in (match.groups() if match else (part, part)))
        if first > last:
            raise SetupError(f"the range {part} runs backwards")
        ranges.append((first, last))
    return TypeSet.of(ranges)


def parse_quota(text: str) -> Quota:
    from pydantic import ByteSize, TypeAdapter, ValidationError

    if text.lower() == "none":
        return Quota()
    if match := re.fullmatch(r"(\d+(?:\.\d+)?) *%", text):
        if not 0 < (ppm := int(Decimal(match[1]) * MILLION / 100)) <= MILLION:
            raise SetupError(f"a cache quota of {text} is not between 0.0001% and 100%")
        return Quota(ppm=ppm)
    try:
        size = int(TypeAdapter(ByteSize).validate_python(text))
    except (ValidationError, OverflowError):
        size = 0
    if not _LEAST_QUOTA <= size < 2**62:
        raise SetupError(
            f"{text!r} is no cache quota: give a share such as 25%, a size from 1KiB up, or none"
        )
    return Quota(size)
