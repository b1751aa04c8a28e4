"""The table of commands. Modules that load SQL libraries are imported by the commands that need them."""

import sys
from collections.abc import Callable
from functools import cache
from typing import Annotated

import typer

from tao.cli.common.builds import describe_build
from tao.cli.common.command_classes import use_command_classes
from tao.cli.common.graph import NEGATIVE_IDS
from tao.cli.common.options import printable
from tao.cli.common.process.interrupts import INTERRUPTED
from tao.cli.data import assoc, batch, from_db, objects, purge, transfer, walks, watch
from tao.cli.operate import (
    check,
    databases,
    feed,
    indexes,
    moves,
    namespaces,
    plugins,
    shards,
    status,
    tokens,
    top,
    types,
)
from tao.cli.run import dev, idl, schema, serve
from tao.model.errors import SetupError, TaoError
from tao.version import VERSION

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

app.command("dev", rich_help_panel="Run")(dev.dev_command)
app.command("serve", rich_help_panel="Run")(serve.serve_command)
app.command("init", rich_help_panel="Run")(schema.init_command)
app.command("migrate", rich_help_panel="Run")(schema.migrate_command)
app.command("idl", rich_help_panel="Run")(idl.idl_command)
app.add_typer(assoc.app, name="assoc", rich_help_panel="Data")
app.add_typer(objects.app, name="object", rich_help_panel="Data")
app.command("batch", rich_help_panel="Data")(batch.batch_command)
app.command("read", rich_help_panel="Data")(batch.read_command)
app.command("query", rich_help_panel="Data")(walks.query_command)
app.command("path", rich_help_panel="Data", context_settings=NEGATIVE_IDS)(walks.path_command)
app.command("purge", rich_help_panel="Data", context_settings=NEGATIVE_IDS)(purge.purge_command)
app.command("watch", rich_help_panel="Data")(watch.watch_command)
app.command("import", rich_help_panel="Data")(transfer.import_command)
app.command("export", rich_help_panel="Data")(transfer.export_command)
app.command("compare", rich_help_panel="Data")(from_db.compare_command)
app.command("status", rich_help_panel="Operate")(status.status_command)
app.command("top", rich_help_panel="Operate")(top.top_command)
app.add_typer(shards.app, name="shard", rich_help_panel="Operate")
app.add_typer(databases.app, name="db", rich_help_panel="Operate")
app.add_typer(moves.app, name="moves", rich_help_panel="Operate")
app.add_typer(types.app, name="type", rich_help_panel="Operate")
app.add_typer(indexes.app, name="index", rich_help_panel="Operate")
app.add_typer(feed.app, name="feed", rich_help_panel="Operate")
app.add_typer(tokens.app, name="token", rich_help_panel="Operate")
app.add_typer(namespaces.app, name="namespace", rich_help_panel="Operate")
app.add_typer(plugins.app, name="plugin", rich_help_panel="Operate")
app.command("check", rich_help_panel="Operate")(check.check_command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"tao {VERSION} ({describe_build()})")
        raise typer.Exit


@app.callback()
def options(
    _version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version and build."),
    ] = False,
) -> None:
    """A graph association cache in front of MySQL."""


@cache
def root_command() -> Callable[..., object]:
    """Typer would inspect every command's parameters again on each run in a process."""
    use_command_classes(app)
    return typer.main.get_command(app)


def run_command() -> int:
    """Runs the one that the arguments name, and gives its exit status."""
    try:
        code = root_command()(prog_name="tao", standalone_mode=False)
    except typer.Abort:
        code = _fail("stopped", INTERRUPTED)
    except (TaoError, SetupError, OSError) as error:
        code = _fail(str(error), 1)
    except UnicodeEncodeError as error:  # Only the part at fault is shown: the text may be a URL.
        part = error.object[error.start : error.end]
        code = _fail(f"a name or path has {part!a}, which is not {error.encoding} text: check the locale", 1)
    except typer.TyperException as error:
        message = error.format_message() if hasattr(error, "format_message") else str(error)
        code = _fail(message, 2) if message else 2  # With no arguments, the help has been printed.
    return code if isinstance(code, int) else 0


def _fail(message: str, code: int) -> int:
    print(f"tao: {printable(message)}", file=sys.stderr)
    return code
