"""Reads a walk that is written as in Python. The text is parsed, and never evaluated."""

import ast
import warnings
from collections.abc import Callable
from inspect import signature
from typing import Any

from tao import Walk, each, walk
from tao.model.errors import InvalidArgument

_EXAMPLE = "walk(1).out(follows).newest(10)"
_STARTS: dict[str, Callable[..., Walk]] = {"walk": walk, "each": each}
_STEPS = [name for name in vars(Walk) if not name.startswith("_") and name != "as_query"]
_MAY_BE_NONE = ("high", "low", "limit")


def parse_walk(text: str, type_named: Callable[[str], int]) -> Walk:
    try:
        with warnings.catch_warnings(action="ignore"):
            # In brackets it may have several lines, and a comment ends with its own.
            tree = ast.parse(f"({text}\n)", mode="eval")
        return _Reader(type_named).walk(tree.body)
    except SyntaxError as error:
        raise InvalidArgument(f"that is not a walk, such as {_EXAMPLE}: {error.msg}") from None
    except (ValueError, RecursionError, MemoryError):
        raise InvalidArgument(f"that is not a walk, such as {_EXAMPLE}") from None


class _Reader:
    def __init__(self, type_named: Callable[[str], int]) -> None:
        self._type_named = type_named

    def walk(self, node: ast.expr) -> Walk:
        match node:
            case ast.Call(func=ast.Name(id=name) | ast.Attribute(value=ast.Name(id="tao"), attr=name)):
                if name not in _STARTS:
                    raise InvalidArgument(f"a walk starts with walk(ID), not with {name}")
                return self._call(name, _STARTS[name], node)
            case ast.Call(func=ast.Attribute(value=earlier, attr=name)):
                if name not in _STEPS:
                    raise InvalidArgument(f"a walk has no step {name}: choose from {', '.join(_STEPS)}")
                return self._call(name, getattr(self.walk(earlier), name), node)
        raise InvalidArgument(f"{_shown(node)} is not a walk, such as {_EXAMPLE}")

    def _call(self, name: str, step: Callable[..., Walk], call: ast.Call) -> Walk:
        named = {str(each.arg): each.value for each in call.keywords}
        if len(named) < len(call.keywords):
            raise InvalidArgument(f"{name}: an argument is given twice")
        try:
            bound = signature(step).bind(*call.args, **named)
        except TypeError as error:
            raise InvalidArgument(f"{name}: {error}") from None
        for parameter, given in bound.arguments.items():
            bound.arguments[parameter] = (
                tuple(self._value(name, parameter, each) for each in given)
                if isinstance(given, tuple)
                else self._value(name, parameter, given)
            )
        return step(*bound.args, **bound.kwargs)

    def _value(self, step: str, parameter: str, node: ast.expr) -> Any:
        match parameter, node:
            case "nested", _:
                return self.walk(node)
            case "name", ast.Constant(value=str(text)):
                return text
            case "name", _:
                raise InvalidArgument(f"{step} takes a name in quotes, not {_shown(node)}")
            case "assoc_type", ast.Name(id=text) | ast.Constant(value=str(text)):
                return self._type_named(text)
            case _, ast.Constant(value=None) if parameter in _MAY_BE_NONE:
                return None
            case _, ast.Constant(value=int(number)) if not isinstance(number, bool):
                return number
            case _, ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int(number))) if (
                type(number) is int
            ):
                return -number
        raise InvalidArgument(f"{step} takes a whole number for {parameter}, not {_shown(node)}")


def _shown(node: ast.expr) -> str:
    text = ast.unparse(node)
    return text if len(text) <= 40 else f"{text[:37]}..."
