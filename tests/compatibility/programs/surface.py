"""Prints what this tao offers to Python code and to a shell, and what it requires of them.

Commands and settings are found through Typer and pydantic, so the modules that hold them may move.
"""

import inspect
import json
from enum import Enum
from unittest.mock import patch

from pydantic_settings import BaseSettings
from typer.core import TyperGroup

import tao

from .commands import run

_DUNDERS = ("__enter__", "__exit__", "__aenter__", "__aexit__")


class Surface:
    """A later version must keep each offer, and add no requirement to a thing that it already offered."""

    def __init__(self, offers=(), requirements=()):
        self.offers = set(offers)
        self.requirements = set(map(tuple, requirements))

    def offer(self, thing, *facts):
        self.offers.update([thing, *(f"{thing} {fact}" for fact in facts)])

    def require(self, thing, what):
        self.requirements.add((thing, what))

    def broken_by(self, later):
        lost = [f"lost: {offer}" for offer in self.offers - later.offers]
        added = later.requirements - self.requirements
        return sorted(
            lost + [f"{thing} now requires {what}" for thing, what in added if thing in self.offers]
        )


def add_signature(surface, name, function):
    surface.offer(name)
    try:
        signature = inspect.signature(function)
    except ValueError:  # Compiled code may have none, and then offers nothing that can be checked.
        return
    parameters = [each for each in signature.parameters.values() if each.name != "self"]
    for position, each in enumerate(parameters):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            surface.offer(name, f"takes {each.kind.description} arguments")
            continue
        if each.kind is not each.POSITIONAL_ONLY:
            surface.offer(name, f"takes {each.name} by name")
        if each.kind is not each.KEYWORD_ONLY:
            surface.offer(name, f"takes {each.name} at position {position}")
        if each.default is each.empty:
            surface.require(name, each.name)
        else:
            surface.offer(name, f"defaults {each.name} to {each.default!r}")


def add_class(surface, name, cls):
    exported = {getattr(tao, each) for each in tao.__all__}
    bases = [base for base in cls.__mro__[1:] if base in exported or base.__module__ == "builtins"]
    surface.offer(name, *(f"is a {base.__name__}" for base in bases))
    if issubclass(cls, Enum):
        surface.offer(name, *(f"has {member.name} = {member.value}" for member in cls))
        return
    add_signature(surface, name, cls)
    for attribute, value in inspect.getmembers(cls):
        if not attribute.startswith("_") or attribute in _DUNDERS:
            surface.offer(f"{name}.{attribute}")
            if callable(value) and not hasattr(Exception, attribute) and attribute not in _DUNDERS:
                add_signature(surface, f"{name}.{attribute}", value)


def add_exports(surface):
    for export in tao.__all__:
        name, value = f"tao.{export}", getattr(tao, export)
        surface.offer(name)
        if inspect.isclass(value):
            add_class(surface, name, value)
        elif inspect.isroutine(value):
            add_signature(surface, name, value)


def add_command(surface, name, command):
    surface.offer(name)
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    for each in command.params:
        # An argument's name is not typed, so only its place counts.
        labels = (
            [f"argument {arguments.index(each)}"] if each in arguments else each.opts + each.secondary_opts
        )
        for label in labels:
            surface.offer(f"{name} {label}", *_facts_of_parameter(each))
        if each.required:
            surface.require(name, labels[0])
    for word, subcommand in getattr(command, "commands", {}).items():
        add_command(surface, f"{name} {word}", subcommand)


def _facts_of_parameter(parameter):
    yield "takes no value" if getattr(parameter, "is_flag", False) else "takes a value"
    if parameter.multiple or parameter.nargs == -1:
        yield "may be repeated"
    if parameter.envvar:
        yield f"is read from {parameter.envvar}"
    annotation = parameter.type_descriptor.annotation
    if inspect.isclass(annotation) and issubclass(annotation, Enum):
        yield from (f"may be {choice.value}" for choice in annotation)


def add_commands(surface):
    with patch.object(TyperGroup, "main", autospec=True) as called:
        run([], {})
    add_command(surface, "tao", called.call_args.args[0])


def add_settings(surface):
    run(["init"], {})  # It names no database, so it ends once it has loaded the settings.
    (settings,) = (cls for cls in BaseSettings.__subclasses__() if cls.__module__.startswith("tao."))
    while settings.__subclasses__():  # A base class has only some of them.
        (settings,) = settings.__subclasses__()
    prefix, schema = settings.model_config["env_prefix"], settings.model_json_schema()
    surface.offer("settings")
    for name, field in schema["properties"].items():
        surface.offer(f"setting {name}", f"is read from {prefix}{name.upper()}")
        for form in field.get("anyOf", [field]):
            values = form.get("enum", [form.get("type")])
            surface.offer(f"setting {name}", *(f"may be {value}" for value in values))
    for name in schema.get("required", ()):
        surface.require("settings", name)


if __name__ == "__main__":
    found = Surface()
    add_exports(found)
    add_commands(found)
    add_settings(found)
    print(json.dumps({"offers": sorted(found.offers), "requirements": sorted(found.requirements)}))
