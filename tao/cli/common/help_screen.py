"""Help screens. Typer's own show Python's types, such as `<bool>` and `<int range> [1<=x<=64]`."""

from collections import defaultdict
from typing import Any

from rich.console import Console
from rich.panel import Panel
from rich.table import Column, Table
from rich.text import Text

# A larger bound is only what the number has to fit in.
_LARGEST_BOUND_SHOWN = 10**6
_PLACEHOLDERS = {"int": "N", "float": "NUMBER", "str": "TEXT"}


def print_help(context: Any) -> None:
    command = context.command
    subcommands = getattr(command, "commands", {})
    usage = ["Usage:", context.command_path, "[OPTIONS]"]
    panels: defaultdict[str, list[tuple[str, str]]] = defaultdict(list, Arguments=[], Options=[])
    for each in command.get_params(context):
        if each.param_type_name == "argument":
            name = each.metavar.strip("[].") if each.nargs != 1 else each.metavar
            usage.append((name if each.required else f"[{name}]") + ("" if each.nargs == 1 else "..."))
            panels["Arguments"].append((name, _describe(each)))
        elif not each.hidden:
            panels[_panel_of(each, "Options")].append((_spelling(each, context), _describe(each)))
    for name, each in subcommands.items():
        if not each.hidden:
            panels[_panel_of(each, "Commands")].append((name, _one_line((each.help or "").split("\n\n")[0])))
    if subcommands:
        usage.append("[COMMAND]" if command.invoke_without_command else "COMMAND")

    console = Console(highlight=False, markup=False, emoji=False)
    console.print(" ".join(usage), style="bold", end="\n\n")
    for paragraph in (command.help or "").split("\n\n"):
        console.print(_one_line(paragraph), end="\n\n")
    for title, rows in panels.items():
        if rows:
            names = Column(style="bold cyan", overflow="fold", max_width=32)
            table = Table(names, Column(overflow="fold"), box=None, show_header=False, pad_edge=False)
            for row in rows:
                table.add_row(*map(Text, row))
            console.print(Panel(table, title=title, title_align="left", border_style="dim"))


def _panel_of(item: Any, otherwise: str) -> str:
    return item.rich_help_panel if isinstance(item.rich_help_panel, str) else otherwise


def _spelling(option: Any, context: Any) -> str:
    names = ", ".join([*option.opts, *option.secondary_opts])
    if option.is_flag:
        return names
    if option.metavar:
        return f"{names} {option.metavar}"
    kind = option.display_type(context).strip("<>").removeprefix("list[").removesuffix("]").split()[0]
    if "|" not in kind:
        kind = "FILE" if kind.lower().startswith(("file", "path")) else _PLACEHOLDERS.get(kind, "VALUE")
    return f"{names} {kind}"


def _describe(parameter: Any) -> str:
    sentences = [_one_line(parameter.help or "")]
    is_option = parameter.param_type_name == "option"
    if parameter.envvar:
        sentences.append(f"Or {parameter.envvar}.")
    low, high = parameter.min, parameter.max
    if low is not None and high is not None and high <= _LARGEST_BOUND_SHOWN:
        sentences.append(f"From {low} to {high}.")
    if parameter.required:
        sentences += ["Required."] if is_option else []
    elif parameter.default is not None and not (is_option and parameter.is_flag):
        default = getattr(parameter.default, "value", parameter.default)
        sentences.append(f"Default: {default:g}." if isinstance(default, float) else f"Default: {default}.")
    return " ".join(filter(None, sentences))


def _one_line(text: str) -> str:
    return " ".join(text.split())
