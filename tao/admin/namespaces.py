"""Setting and removing namespaces."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from sqlalchemy import Connection, delete

from tao.catalog.changes import commit_change, lock_layout
from tao.catalog.namespaces import read_namespaces, save_namespace
from tao.catalog.setup import check_name
from tao.catalog.view import Layout
from tao.messages.public import NodeStats
from tao.model.errors import SetupError
from tao.model.limits import show_size
from tao.model.types.edge_types import TypeRecord
from tao.model.types.namespaces import DEFAULT, MAX_NAMESPACES, MILLION, Namespace, Namespaces, Quota, TypeSet
from tao.storage.connections.database import Database
from tao.storage.statements import tables

USAGE_HEADINGS = ("Namespace", "Types", "Quota", "Cache", "Hits", "Misses", "Calls")

_USAGE = ("cache_bytes", "cache_hits", "cache_misses", "calls")
_MAX_RANGES = 100


def set_namespace(catalog: Database, name: str, types: TypeSet | None, quota: Quota | None) -> Namespace:
    """None leaves a fact as it is. An empty quota takes the quota away. Safe to repeat."""
    check_name("namespace", name)
    if name == DEFAULT and types is not None:
        raise SetupError(f"namespace {DEFAULT} has the types that no other has, so it takes no --types")
    if types is not None and len(types.ranges) > _MAX_RANGES:
        raise SetupError(f"a namespace can have up to {_MAX_RANGES} ranges of types")

    def change(connection: Connection) -> Namespace:
        layout = lock_layout(connection)
        declared = layout.namespaces.declared
        if types is None and name not in layout.namespaces.by_name:
            raise SetupError(f"there is no namespace {name} yet, so it needs --types")
        old = declared.get(name, Namespace(name, TypeSet()))
        new = Namespace(
            name, types or old.types, old.quota if quota is None else quota if any(quota) else None
        )
        _require_sound(new, namespaces := Namespaces({**declared, name: new}), layout)
        if name == DEFAULT and new.quota is None:
            _delete(connection, name)
        else:
            save_namespace(connection, new)
        return namespaces.by_name[name]

    return commit_change(catalog, change)


def find_removable(layout: Layout, name: str) -> Namespace:
    if name == DEFAULT:
        raise SetupError(f"namespace {DEFAULT} cannot be removed: `--cache-quota none` takes its quota away")
    if users := [token.name for token in layout.tokens if token.namespace == name and not token.revoked]:
        raise SetupError(f"namespace {name} has tokens: revoke {', '.join(users)} first")
    return find_namespace(layout, name)


def remove_namespace(catalog: Database, name: str) -> None:
    """Its types go to the default namespace. No edge or object changes."""

    def remove(connection: Connection) -> None:
        find_removable(lock_layout(connection), name)
        _delete(connection, name)

    commit_change(catalog, remove, lambda db, _: name not in read_namespaces(db).declared)


def find_namespace(layout: Layout, name: str) -> Namespace:
    if name not in layout.namespaces.by_name:
        raise SetupError(f"there is no namespace {name!r}: see `tao namespace list`")
    return layout.namespaces.by_name[name]


def describe_namespace(record: Namespace) -> dict[str, Any]:
    return {
        "name": record.name,
        "types": "all others" if record.name == DEFAULT else str(record.types),
        "ranges": record.types.ranges,
        "cache_quota": record.quota and str(record.quota),
    }


def namespace_usage(namespaces: Namespaces, stats: Iterable[NodeStats]) -> list[dict[str, Any]]:
    """Each namespace, with these nodes' counters added up. Nothing if there are no namespaces."""
    totals = {name: Counter(dict.fromkeys(_USAGE, 0)) for name in namespaces.by_name}
    for each in (part for node in stats for part in node.namespaces or () if part.name in totals):
        totals[each.name].update(each.counters)
    described = [describe_namespace(each) | totals[name] for name, each in namespaces.by_name.items()]
    return described if namespaces.declared else []


def usage_row(usage: Mapping[str, Any]) -> tuple[object, ...]:
    """For USAGE_HEADINGS."""
    counts = (usage[name] for name in ("cache_hits", "cache_misses", "calls"))
    return (
        usage["name"],
        usage["types"],
        usage["cache_quota"] or "none",
        show_size(usage["cache_bytes"]),
        *counts,
    )


def crossing_inverses(namespaces: Namespaces, types: Mapping[int, TypeRecord]) -> Iterator[str]:
    for number, _, inverse, is_primary, *_ in namespaces.crossing(types):
        if is_primary and inverse is not None:
            own, other = namespaces.name_of(number), namespaces.name_of(inverse)
            yield f"type {number} in namespace {own}, and its inverse {inverse} in {other}"


def require_no_crossing(namespaces: Namespaces, types: Mapping[int, TypeRecord]) -> None:
    for crossing in crossing_inverses(namespaces, types):
        raise SetupError(f"an inverse cannot cross namespaces, and this would leave {crossing}")


def _require_sound(new: Namespace, namespaces: Namespaces, layout: Layout) -> None:
    if len(namespaces.by_name) > MAX_NAMESPACES + 1:
        raise SetupError(f"a cluster can have up to {MAX_NAMESPACES} namespaces")
    for other in namespaces.declared.values():
        if other.name != new.name and (shared := new.types.first_shared(other.types)) is not None:
            raise SetupError(f"type {shared} is in namespace {other.name} already")
    require_no_crossing(namespaces, layout.types)
    shares = sum(each.quota.ppm or 0 for each in namespaces.declared.values() if each.quota)
    if shares > MILLION:
        raise SetupError(f"the namespaces' shares would come to {100 * shares / MILLION:g}% of the cache")


def _delete(connection: Connection, name: str) -> None:
    connection.execute(delete(tables.namespace).where(tables.namespace.c.name == name))
