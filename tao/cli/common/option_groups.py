"""Lets commands share options, which Typer can only read from each command's own parameters."""

from collections.abc import Callable
from dataclasses import is_dataclass
from functools import wraps
from inspect import Parameter, Signature, signature
from typing import Any


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Shows Typer each dataclass parameter as its fields, and gives the command the dataclass."""
    groups: dict[str, tuple[Any, list[str]]] = {}
    flat: list[Parameter] = []
    for parameter in signature(command).parameters.values():
        if is_dataclass(group := parameter.annotation) and isinstance(group, type):
            fields = signature(group).parameters
            groups[parameter.name] = group, list(fields)
            flat += fields.values()
        else:
            flat.append(parameter)

    @wraps(command)
    def run(**given: Any) -> None:
        for name, (group, names) in groups.items():
            given[name] = group(**{each: given.pop(each) for each in names})
        command(**given)

    run.__dict__["__signature__"] = Signature([each.replace(kind=Parameter.KEYWORD_ONLY) for each in flat])
    run.__annotations__ = {each.name: each.annotation for each in flat}
    return run
