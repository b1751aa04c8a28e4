"""Finding installed plugins, and making an instance of one."""

from collections.abc import Mapping
from importlib import invalidate_caches
from importlib.metadata import EntryPoint, entry_points
from traceback import format_exception_only

import msgspec

from tao.model.errors import SetupError
from tao.plugins.api import READ_CALLS, WRITE_CALLS, Plugin

_HOOKS = ("before_call", "after_call", "after_commit")


class PluginMissing(SetupError):
    """No installed package has an entry point of that name."""


class PluginScope(msgspec.Struct, frozen=True):
    """What a plugin asks to see."""

    hooks: tuple[str, ...] = ()
    calls: frozenset[str] = frozenset()
    types: frozenset[int] | None = None


def installed_plugins() -> dict[str, EntryPoint]:
    invalidate_caches()  # A package may have been installed since this process started.
    return {entry.name: entry for entry in entry_points(group="tao.plugins")}


def load_plugin(name: str, settings: Mapping[str, str]) -> tuple[Plugin, PluginScope]:
    """Runs the plugin's code. Whatever that raises becomes a SetupError."""
    if (entry := installed_plugins().get(name)) is None:
        raise PluginMissing(f"plugin {name} is not installed here: see `tao plugin list`")
    try:
        kind = entry.load()
    except BaseException as error:
        raise SetupError(f"plugin {name} cannot be imported: {_describe(error)}") from error
    if not (isinstance(kind, type) and issubclass(kind, Plugin)):
        raise SetupError(f"plugin {name} is {entry.value}, which is not a subclass of tao.plugins.Plugin")
    try:
        plugin = kind(dict(settings))
        return plugin, _scope_of(plugin)
    except BaseException as error:
        raise SetupError(f"plugin {name} cannot be set up: {_describe(error)}") from error


def _scope_of(plugin: Plugin) -> PluginScope:
    hooks = tuple(hook for hook in _HOOKS if getattr(type(plugin), hook) is not getattr(Plugin, hook))
    if not hooks:
        raise ValueError(f"it defines none of {', '.join(_HOOKS)}")
    if isinstance(plugin.calls, str):
        raise ValueError("its `calls` must be a collection of names, not one string")
    if unknown := set(plugin.calls) - READ_CALLS - WRITE_CALLS:
        raise ValueError(f"its `calls` cannot be hooked: {', '.join(sorted(map(str, unknown)))}")
    types = None if plugin.types is None else frozenset(plugin.types)
    if not all(isinstance(each, int) for each in types or ()):
        raise ValueError("its `types` must be numbers")
    return PluginScope(hooks, frozenset(() if hooks == ("after_commit",) else plugin.calls), types)


def _describe(error: BaseException) -> str:
    return " ".join(format_exception_only(error)[-1].split()).removeprefix("ValueError: ")
