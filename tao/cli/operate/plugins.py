"""`tao plugin`: which of the installed plugins the nodes run."""

import asyncio
import sys
from typing import Annotated, Any

import typer

from tao.cli.common.confirmation import confirm_change
from tao.cli.common.options import DbOption, JsonOption, catalog_url, cluster_settings, print_json, printable
from tao.cli.common.proposals import report_done
from tao.model.errors import SetupError, TaoError
from tao.net.tls import peer_tls

app = typer.Typer(no_args_is_help=True, help="List, enable and disable plugins.")

NameArgument = Annotated[str, typer.Argument(metavar="NAME", help="As `tao plugin list` shows it.")]

_LOAD_WAIT_S = 10.0


@app.command("list")
def list_plugins(db: DbOption = None, as_json: JsonOption = False) -> None:
    """Show the plugins that are enabled, or installed here. `tao status` shows any trouble on a node."""
    from tao.catalog.records import read_layout
    from tao.catalog.setup import open_catalog
    from tao.cli.common.tables import print_table
    from tao.plugins.loading import installed_plugins

    with open_catalog(catalog_url(db)) as catalog:
        enabled = catalog.read(read_layout).plugins
    packages = {
        name: f"{entry.dist.name} {entry.dist.version}" if entry.dist else entry.value
        for name, entry in installed_plugins().items()
    }
    plugins: list[dict[str, Any]] = [
        _describe(name, enabled.get(name)) | {"package": packages.get(name)}
        for name in sorted({*enabled, *packages})
    ]
    if as_json:
        print_json(plugins)
        return
    rows = [
        (
            each["name"],
            "required" if each.get("required") else "enabled" if each["enabled"] else "disabled",
            each["package"] or "not installed here",
            " ".join(each.get("hooks", ())),
            " ".join(f"{key}={value}" for key, value in each.get("settings", {}).items()),
        )
        for each in plugins
    ]
    print_table(["Name", "State", "Package", "Hooks", "Settings"], rows)


@app.command()
def enable(
    name: NameArgument,
    pairs: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="A setting. May be repeated.")
    ] = None,
    required: Annotated[
        bool,
        typer.Option("--required", help="Fail a call that the plugin cannot check, instead of running it."),
    ] = False,
    timeout_s: Annotated[
        float, typer.Option("--timeout", metavar="SECONDS", help="How long each hook may take.")
    ] = 0.5,
    db: DbOption = None,
    as_json: JsonOption = False,
) -> None:
    """Run a plugin on every node. If it is enabled already, this replaces all of its settings and options."""
    from tao.admin.plugins import enable_plugin, plugin_trouble
    from tao.catalog.records import read_view
    from tao.catalog.setup import open_catalog

    settings = cluster_settings(db)
    tls = peer_tls(settings)
    with open_catalog(settings.catalog_url) as catalog:
        record = enable_plugin(catalog, name, _settings(pairs or []), required=required, timeout_s=timeout_s)
        unconfirmed = confirm_change(catalog, tls)
        try:
            warnings = asyncio.run(plugin_trouble(catalog.read(read_view), tls, name, _LOAD_WAIT_S))
        except TaoError as error:  # The change itself has been made.
            warnings = [f"no node could be asked whether it has loaded the plugin: {error}"]
    for warning in warnings:
        print(printable(f"Warning: {warning}"), file=sys.stderr)
    report = _describe(name, record.encode()) | {"unconfirmed_nodes": unconfirmed, "warnings": warnings}
    caveat = ", but may not hold on every node" if warnings or unconfirmed != [] else ""
    report_done(as_json, report, f"Plugin {name} is enabled{caveat}.")


@app.command()
def disable(name: NameArgument, db: DbOption = None, as_json: JsonOption = False) -> None:
    """Stop running a plugin, and forget its settings."""
    from tao.admin.plugins import disable_plugin
    from tao.catalog.setup import open_catalog

    settings = cluster_settings(db)
    tls = peer_tls(settings)
    with open_catalog(settings.catalog_url) as catalog:
        disable_plugin(catalog, name)
        report = _describe(name, None) | {"unconfirmed_nodes": confirm_change(catalog, tls)}
    report_done(as_json, report, f"Plugin {name} is disabled.")


def _settings(pairs: list[str]) -> dict[str, str]:
    settings: dict[str, str] = {}
    for pair in pairs:
        key, equals, value = pair.partition("=")
        if not key or not equals or not pair.isprintable():
            raise SetupError(f"--set takes KEY=VALUE in printable text, not {pair!r}")
        if key in settings:
            raise SetupError(f"--set gives {key!r} twice")
        settings[key] = value
    return settings


def _describe(name: str, row: str | None) -> dict[str, Any]:
    from tao.plugins.records import PluginRecord

    described = {"name": name, "enabled": row is not None}
    if row is None:
        return described
    try:
        record = PluginRecord.decode(name, row)
    except SetupError as error:
        print(printable(f"Warning: {error}"), file=sys.stderr)
        return described
    return described | {
        "settings": record.settings,
        "required": record.required,
        "timeout_s": record.timeout_s,
        "hooks": record.scope.hooks,
    }
