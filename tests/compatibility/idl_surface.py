"""What a folder of IDL files offers and requires."""

from uuid import uuid4

from thriftpy2.parser.parser import parse
from thriftpy2.thrift import TType

from tests.compatibility.programs.surface import Surface


def idl_surface(folder):
    surface = Surface()
    for path in sorted(folder.glob("*.thrift")):
        # thriftpy2 caches an included file whatever it is told, under a name with its parent's prefix.
        module = parse(
            str(path), f"{uuid4().hex}_{path.stem}_thrift", include_dirs=[str(folder)], enable_cache=False
        )
        definitions = module.__thrift_meta__
        for enum in definitions["enums"]:
            members = enum._NAMES_TO_VALUES.items()
            surface.offer(f"enum {enum.__name__}", *(f"has {name} = {value}" for name, value in members))
        for kind in ("struct", "union", "exception"):
            for struct in definitions[f"{kind}s"]:
                _add_fields(surface, f"{kind} {struct.__name__}", struct)
        for service in definitions["services"]:
            for call in service.thrift_services:
                name, result = f"{service.__name__}.{call}", getattr(service, f"{call}_result")
                _add_fields(surface, name, getattr(service, f"{call}_args"))
                _add_fields(surface, f"{name} result", result)
                surface.offer(name, "is oneway" if result.oneway else "is answered")
                # A client that was generated without an exception would read it as a missing result.
                for field_id in result.thrift_spec:
                    surface.require(f"{name} result", f"callers to know field {field_id}")
    return surface


def _add_fields(surface, name, struct):
    surface.offer(name)
    defaults = dict(struct.default_spec)
    for field_id, (kind, field, *detail, required) in struct.thrift_spec.items():
        surface.offer(
            f"{name} field {field_id}",
            f"is named {field}",
            f"is of type {_type_name((kind, *detail))}",
            "is required" if required else "may be left out",
            f"defaults to {defaults.get(field)!r}",
        )
        if required:
            surface.require(name, f"field {field_id}")


def _type_name(spec):
    kind, *detail = spec if isinstance(spec, tuple) else (spec,)
    if not detail:
        return next(name for name, value in vars(TType).items() if value == kind).lower()
    if kind == TType.MAP:
        return f"map<{', '.join(map(_type_name, detail[0]))}>"
    if kind in (TType.LIST, TType.SET):
        return f"{_type_name(kind)}<{_type_name(detail[0])}>"
    return detail[0].__name__
