"""What every command and group has without declaring it: `--config`, and tao's help screen."""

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
        super().__init__(*args, params=[*params, _config_option()], **options)  # type: ignore[call-arg]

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


@cache
def _config_option() -> Any:
    """Typer makes options only from a function's parameters."""
    option = typer.Option(
        metavar="FILE",
        help="A TOML file of settings. Or TAO_CONFIG.",
        callback=_use_config,
        expose_value=False,
    )

    def command(config: Annotated[str | None, option] = None) -> None: ...

    holder = typer.Typer(add_completion=False)
    holder.command()(command)
    return typer.main.get_command(holder).params[0]
