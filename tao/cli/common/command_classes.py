"""What every command and group has without declaring it: `--config`, and tao's help screen.

A command that takes `--server` is a client, and also has `--unsigned-ids`.
"""

import os
from functools import cache
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup


class _Shared:
    def __init__(self, *args: Any, params: list[Any], **options: Any) -> None:
        for each in params:
            if each.param_type_name == "argument" and each.metavar is None:
                each.metavar = each.name.upper()
        unsigned_ids, config = _shared_options()
        shared = [unsigned_ids, config] if any(each.name == "server" for each in params) else [config]
        super().__init__(*args, params=[*params, *shared], **options)  # type: ignore[call-arg]

    def format_help(self, ctx: Any, formatter: Any) -> None:
        from tao.cli.common.help_screen import print_help

        print_help(ctx)


class _Command(_Shared, TyperCommand):
    pass


class _Group(_Shared, TyperGroup):
    pass


def use_command_classes(app: typer.Typer) -> None:
    app.info.cls = _Group
    for command in app.registered_commands:
        command.cls = _Command
    for group in app.registered_groups:
        assert group.typer_instance is not None
        use_command_classes(group.typer_instance)


def _use_config(path: str | None) -> None:
    if path == "":  # Such as an unset shell variable. It must not leave the command to the local cluster.
        raise typer.BadParameter("it names no file")
    if path is not None:
        os.environ["TAO_CONFIG"] = path  # So that the nodes of `tao dev` read it too.


def _use_unsigned_ids(are_unsigned: bool | None) -> None:
    if are_unsigned is not None:
        os.environ["TAO_UNSIGNED_IDS"] = str(are_unsigned)


@cache
def _shared_options() -> list[Any]:
    """Typer makes options only from a function's parameters."""
    ids_option = typer.Option(
        "--unsigned-ids/--signed-ids",
        help="Ids run from 0 to 2**64 - 1, or by default are signed. Or TAO_UNSIGNED_IDS.",
        callback=_use_unsigned_ids,
        expose_value=False,
    )
    config_option = typer.Option(
        metavar="FILE",
        help="A TOML file of settings. Or TAO_CONFIG.",
        callback=_use_config,
        expose_value=False,
    )

    def command(
        unsigned_ids: Annotated[bool | None, ids_option] = None,
        config: Annotated[str | None, config_option] = None,
    ) -> None: ...

    holder = typer.Typer(add_completion=False)
    holder.command()(command)
    return typer.main.get_command(holder).params
