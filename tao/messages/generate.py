"""Writes the message modules from idl/. After changing the IDL, run `python -m tao.messages.generate`."""

import argparse
import keyword
import re
import sys
import textwrap
from pathlib import Path
from typing import Any

from thriftpy2.parser.parser import parse
from thriftpy2.thrift import TType

from tao.messages.schema import camel_case

WIRE = Path(__file__).parent
IDL = WIRE.parents[1] / "idl"
MODULES = {"tao": "public", "peer": "peer"}

# The IDL's names are fixed, and this one is also that of a class of the client.
_RENAMED = {"Page": "PageFetch"}

# A query may leave out what the client's matching method may, although the IDL requires it.
_PYTHON_DEFAULTS: dict[str, dict[str, object]] = {
    "PageQuery": {"limit": 100},
    "IntersectQuery": {"limit": 1000},
    "CombineQuery": {"allOf": [], "anyOf": [], "noneOf": [], "limit": 1000},
}

_WIDTH = 110
_SCALARS = {
    TType.BOOL: "bool",
    TType.BYTE: "I8",
    TType.I16: "I16",
    TType.I32: "I32",
    TType.I64: "I64",
    TType.DOUBLE: "float",
    TType.STRING: "str",
    TType.BINARY: "bytes",
}
# thriftpy2 drops comments, and does not tell `optional` fields from plain ones: these come from the text.
_DEFINITION = re.compile(
    r"^(?:/\*\*(?P<doc>(?:(?!\*/).)*)\*/\s*)?^(?P<kind>enum|struct|union|exception) (?P<name>\w+)",
    re.M | re.S,
)
_COMMENT = re.compile(r"/\*.*?\*/|//[^\n]*", re.S)


def render(path: Path) -> str:
    """The Python source for one IDL file."""
    return _Renderer(path).render()


class _Renderer:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.text = path.read_text()
        self.idl: Any = parse(  # type: ignore[no-untyped-call]
            str(path), include_dirs=[str(path.parent)], enable_cache=False
        )
        self.defined: set[str] = set()
        self.imported: set[str] = set()

    def render(self) -> str:
        blocks = [self.definition(match) for match in _DEFINITION.finditer(self.text)]
        methods = []
        for service in self.idl.__thrift_meta__["services"]:
            for name in service.thrift_services:
                title = name[0].upper() + name[1:]
                args, result = getattr(service, f"{name}_args"), getattr(service, f"{name}_result")
                declares_error = len(result.thrift_spec) > 1
                # Only the basic calls declare no error, and their strings are edge data.
                raw = not declares_error
                blocks.append(self.record(f"{title}Args", args, raw=raw))
                blocks.append(self.result(f"{title}Result", result, raw=raw))
                methods.append(f'    Method("{name}", {title}Args, {title}Result, {declares_error}),\n')
        blocks.append(f"METHODS = method_table(\n{''.join(methods)})")
        body = re.sub(r"\w+", lambda word: _RENAMED.get(word[0], word[0]), "\n\n\n".join(blocks))
        return f"{self.preamble(body)}\n\n\n{body}\n"

    def preamble(self, body: str) -> str:
        names = ("ALWAYS_SENT", "I8", "I16", "I32", "I64", "Choice", "Method", "Record", "method_table")
        used = [name for name in names if re.search(rf"\b{name}[\](),]|\b{name} \|", body)]
        standard = ["from enum import IntEnum"] * ("(IntEnum)" in body) + ["from typing import Annotated"]
        ours = [_import("tao.messages.public", sorted(self.imported))] * bool(self.imported)
        groups = [
            [f'"""Generated from idl/{self.path.name} by `python -m tao.messages.generate`. Do not edit."""'],
            standard,
            ["from msgspec import field"] * ("= field(" in body),
            [*ours, _import("tao.messages.schema", used)],
        ]
        return "\n\n".join("\n".join(group) for group in groups if group)

    def definition(self, match: re.Match[str]) -> str:
        kind, name, doc = match["kind"], match["name"], match["doc"]
        parsed = getattr(self.idl, name)
        if kind == "enum":
            members = [f"{member} = {value}" for member, value in parsed._NAMES_TO_VALUES.items()]
            return self.block(name, "IntEnum", doc, members)
        if kind == "union":
            return self.record(name, parsed, doc=doc, base="Choice", optional=set(parsed.thrift_spec))
        body = _COMMENT.sub("", self.text[match.end() :]).partition("}")[0]
        optional = {int(id_) for id_ in re.findall(r"(\d+)\s*:\s*optional\b", body)}
        return self.record(name, parsed, doc=doc, optional=optional)

    def record(
        self,
        name: str,
        parsed: Any,
        *,
        doc: str | None = None,
        base: str = "Record",
        optional: set[int] | None = None,
        raw: bool = False,
    ) -> str:
        defaults = dict(parsed.default_spec)
        lines = []
        seen_default = keyword_only = False
        for id_, spec in parsed.thrift_spec.items():
            hint, default = self.hint(_type_of(spec), raw), defaults[spec[1]]
            if default is None and (default := _PYTHON_DEFAULTS.get(name, {}).get(spec[1])) is not None:
                hint += ", ALWAYS_SENT"
            if default is not None:
                value = f" = {_literal(default, _type_of(spec))}"
            elif id_ in (optional or ()):
                hint, value = f"{hint} | None", " = None"
            else:
                value = ""
            keyword_only |= seen_default and not value
            seen_default |= bool(value)
            lines.append(f"{_snake_case(spec[1])}: Annotated[{hint}, {id_}]{value}")
        return self.block(name, f"{base}, kw_only=True" if keyword_only else base, doc, lines)

    def result(self, name: str, parsed: Any, *, raw: bool) -> str:
        specs = parsed.thrift_spec
        if set(specs) not in ({0}, {0, 1}):
            raise ValueError(f"{name}: a call returns a value, and throws at most one exception, as field 1")
        success = f"Annotated[{self.hint(_type_of(specs[0]), raw)} | None, 0]"
        error = f"Annotated[{self.hint(_type_of(specs[1]), raw)} | None, 1]" if 1 in specs else "None"
        return self.block(name, "Record", None, [f"success: {success} = None", f"error: {error} = None"])

    def block(self, name: str, bases: str, doc: str | None, lines: list[str]) -> str:
        if name in self.defined:
            raise ValueError(f"{name} would be defined twice")
        self.defined.add(name)
        parts = [part for part in (_docstring(doc), "\n".join(lines)) if part] or ["pass"]
        return f"class {name}({bases}):\n" + textwrap.indent("\n\n".join(parts), "    ")

    def hint(self, type_: Any, raw: bool) -> str:
        if isinstance(type_, int):
            return "bytes" if raw and type_ == TType.STRING else _SCALARS[type_]
        kind, detail = type_
        if kind == TType.MAP:
            return f"dict[{self.hint(detail[0], raw)}, {self.hint(detail[1], raw)}]"
        if kind in (TType.LIST, TType.SET):
            return f"{'list' if kind == TType.LIST else 'set'}[{self.hint(detail, raw)}]"
        name: str = detail.__name__
        if getattr(self.idl, name, None) is not detail:
            self.imported.add(name)
        elif name not in self.defined:
            raise ValueError(f"{name} must be defined before it is used")
        return name


def _type_of(spec: tuple[Any, ...]) -> Any:
    """thriftpy2 gives a field as (kind, name, required) or (kind, name, detail, required)."""
    return spec[0] if len(spec) == 3 else (spec[0], spec[2])


def _literal(value: Any, type_: Any) -> str:
    if isinstance(value, list | set | dict):
        if value:
            raise ValueError("a container's default must be empty")
        return f"field(default_factory={type(value).__name__})"
    if isinstance(type_, tuple):
        return f"{type_[1].__name__}.{type_[1]._VALUES_TO_NAMES[value]}"
    if type_ == TType.BINARY:
        value = value.encode() if isinstance(value, str) else value
    return repr(value).replace("'", '"')


def _snake_case(name: str) -> str:
    snake = re.sub(r"[A-Z]", lambda match: f"_{match[0].lower()}", name)
    if camel_case(snake) != name or keyword.iskeyword(snake):
        raise ValueError(f"{name}: a field's name must be camelCase, and not a Python keyword")
    return snake


def _docstring(comment: str | None) -> str:
    text = " ".join(re.sub(r"^\s*\*", "", comment or "", flags=re.M).split())
    if not text:
        return ""
    text = f" {text}" if text.startswith('"') else text
    text = f"{text} " if text.endswith('"') else text
    if len(text) <= _WIDTH - len('    """"""'):
        return f'"""{text}"""'
    return '"""\n' + textwrap.fill(text.strip(), _WIDTH - 4) + '\n"""'


def _import(module: str, names: list[str]) -> str:
    line = f"from {module} import {', '.join(names)}"
    if len(line) <= _WIDTH:
        return line
    return f"from {module} import (\n" + "".join(f"    {name},\n" for name in names) + ")"


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m tao.messages.generate", description=__doc__)
    parser.add_argument("--check", action="store_true", help="write nothing; fail if a module is out of date")
    check = parser.parse_args(arguments).check
    stale = False
    for stem, module in MODULES.items():
        source, target = render(IDL / f"{stem}.thrift"), WIRE / f"{module}.py"
        if target.exists() and target.read_text() == source:
            continue
        if check:
            stale = True
            print(f"{target} is out of date: run `python -m tao.messages.generate`", file=sys.stderr)
        else:
            target.write_text(source)
    return int(stale)


if __name__ == "__main__":
    sys.exit(main())
