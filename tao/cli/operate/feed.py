"""`tao feed`: which types the change feed keeps, and for how long."""

import re
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from tao.cli.common.confirmation import confirm_change
from tao.cli.common.graph import ObjectTypesOption, TypesOption, show_time
from tao.cli.common.options import DbOption, JsonOption, print_json
from tao.cli.common.proposals import report_done
from tao.cli.common.type_names import type_number
from tao.model.errors import SetupError, TaoError
from tao.model.feed.kept_types import (
    MAX_KEEP_MS,
    MIN_KEEP_MS,
    OBJECT_SPACES,
    describe_space,
    is_of_objects,
    type_of_space,
)
from tao.model.limits import show_size
from tao.net.tls import peer_tls

if TYPE_CHECKING:
    from tao.catalog.view import Layout

app = typer.Typer(no_args_is_help=True, help="Choose the types that `tao watch` can follow.")

_UNITS_MS = {"d": 86_400_000, "h": 3_600_000, "m": 60_000, "s": 1000}


@app.command("enable")
def enable_command(
    types: TypesOption = None,
    object_types: ObjectTypesOption = None,
    keep: Annotated[
        str, typer.Option("--keep", metavar="TIME", help="How long, such as 90s, 30m, 24h or 7d.")
    ] = "24h",
    db: DbOption = None,
    as_json: JsonOption = False,
) -> None:
    """Keep these types' changes from now on, or change how long. Every node must be of this release."""
    from tao.admin.declarations.feed import enable_feed
    from tao.cli.common.cluster import open_cluster

    keep_ms = _parse_keep(keep)
    with open_cluster(db) as cluster:
        spaces = _spaces(cluster.view().layout, types, object_types)
        cluster.in_session(lambda session: enable_feed(session, spaces, keep_ms))
        unconfirmed = confirm_change(cluster.catalog, peer_tls(cluster.settings))
    report = {"types": list(map(_describe, spaces)), "keep_ms": keep_ms, "unconfirmed_nodes": unconfirmed}
    report_done(as_json, report, f"The change feed keeps {_names(spaces)} for {_show_keep(keep_ms)}.")


@app.command("disable")
def disable_command(
    types: TypesOption = None,
    object_types: ObjectTypesOption = None,
    db: DbOption = None,
    as_json: JsonOption = False,
) -> None:
    """Stop keeping these types' changes, and delete those in the log. Their watches and cursors end."""
    from tao.admin.declarations.feed import keep_types
    from tao.catalog.changes import commit_change
    from tao.cli.common.cluster import open_cluster

    with open_cluster(db) as cluster:
        spaces = _spaces(cluster.view().layout, types, object_types)
        commit_change(cluster.catalog, partial(keep_types, spaces=spaces, keep_ms=0))
        unconfirmed = confirm_change(cluster.catalog, peer_tls(cluster.settings))
    report: dict[str, object] = {"types": list(map(_describe, spaces)), "unconfirmed_nodes": unconfirmed}
    report_done(as_json, report, f"The change feed no longer keeps {_names(spaces)}.")


@app.command("list")
def list_command(db: DbOption = None, as_json: JsonOption = False) -> None:
    """List the kept types, each with its oldest change, and the log's size in each database."""
    from tao.cli.common.cluster import open_cluster
    from tao.cli.common.tables import print_table
    from tao.storage.feed.upkeep import measure

    sizes: dict[str, int | None] = {}
    oldest: dict[int, int] = {}
    with open_cluster(db) as cluster:
        layout = cluster.view().layout
        for name in layout.database_urls:
            try:
                found = cluster.databases.named(name, layout).read(
                    partial(measure, spaces=layout.feed.spaces)
                )
            except (TaoError, SetupError):
                sizes[name] = None
                continue
            sizes[name] = found.data_bytes
            oldest |= {space: min(time, oldest.get(space, time)) for space, time in found.oldest_ms.items()}
    kept = [each for each in layout.feed.by_space.values() if each.keep_ms]
    if as_json:
        types = [
            _describe(each.space) | {"keep_ms": each.keep_ms, "oldest_ms": oldest.get(each.space)}
            for each in kept
        ]
        print_json({"types": types, "log_bytes": sizes})
        return
    rows = [
        (describe_space(space), _show_keep(keep_ms), show_time(oldest[space]) if space in oldest else "none")
        for space, keep_ms, _ in kept
    ]
    print_table(["Kept", "For", "Oldest change"], rows)
    print()
    print_table(
        ["Database", "Log"],
        [(name, "no answer" if size is None else show_size(size)) for name, size in sizes.items()],
    )


def _spaces(layout: "Layout", types: list[str] | None, object_types: list[str] | None) -> list[int]:
    if not types and not object_types:
        raise SetupError("name at least one --type or --object-type")
    number = partial(type_number, names=lambda: {each.name: at for at, each in layout.types.items()})
    return sorted({*map(number, types or ()), *(number(each) + OBJECT_SPACES for each in object_types or ())})


def _parse_keep(text: str) -> int:
    if not (found := re.fullmatch(r"([0-9]{1,12}(?:\.[0-9]+)?)([dhms])", text)):
        raise SetupError(f"--keep takes a number and a unit, such as 90s, 30m, 24h or 7d, not {text!r}")
    keep_ms = round(float(found[1]) * _UNITS_MS[found[2]])
    if not MIN_KEEP_MS <= keep_ms <= MAX_KEEP_MS:
        raise SetupError(f"--keep must be from {_show_keep(MIN_KEEP_MS)} to {_show_keep(MAX_KEEP_MS)}")
    return keep_ms


def _show_keep(keep_ms: int) -> str:
    """A single day reads better in hours."""
    units = (
        unit for unit, size in _UNITS_MS.items() if keep_ms % size == 0 and (unit != "d" or keep_ms > size)
    )
    unit = next(units, "s")
    return f"{keep_ms / _UNITS_MS[unit]:.12g}{unit}"


def _describe(space: int) -> dict[str, int | None]:
    return {"object_type" if is_of_objects(space) else "type": type_of_space(space)}


def _names(spaces: list[int]) -> str:
    return ", ".join(map(describe_space, spaces))
