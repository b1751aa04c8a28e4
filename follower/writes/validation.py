"""What makes one write well formed. What depends on the stored rows is for the leader to say."""

import re
from collections.abc import Mapping, Set
from enum import IntEnum
from itertools import islice

from tao.concurrency.background import Pacer
from tao.messages.public import EdgeAction, EdgeWrite, ObjectAction, ObjectWrite, Value
from tao.model.errors import InvalidArgument
from tao.model.limits import Limits
from tao.model.values import from_values, header_size, pack_fields, pairs_size
from tao.model.writes import Write

_FIELDS_PER_STEP = 4000
# Looking one up is slow.
_SET_RANK, _SET_DATA, _CHANGE_TYPE = EdgeAction.SET_RANK, EdgeAction.SET_DATA, EdgeAction.CHANGE_TYPE
_MAX_NAME = 64
_MAX_TTL_MS = 1000 * 366 * 24 * 3600 * 1000

# The actions that take each field. To drop one in silence would lose what the caller meant to save.
_EDGE_FIELDS = {
    "data": {EdgeAction.PUT, EdgeAction.SET_DATA},
    "time": {EdgeAction.PUT, EdgeAction.TOUCH},
    "rank": {EdgeAction.PUT, EdgeAction.SET_RANK},
    "hidden": {EdgeAction.PUT},
    "new_type": {EdgeAction.CHANGE_TYPE},
    "if_version": set(EdgeAction) - {EdgeAction.RECOUNT},
}
_SAVES = set(ObjectAction) - {ObjectAction.REMOVE}
_OBJECT_FIELDS = {
    "object_type": {ObjectAction.ADD, ObjectAction.PUT},
    "created_at": {ObjectAction.ADD, ObjectAction.PUT},
    "remove_fields": {ObjectAction.PATCH},
    "fields": _SAVES,
    "ttl_ms": _SAVES,
    "expires_at": _SAVES,
}


def _refused(action: IntEnum, takers: Mapping[str, Set[IntEnum]]) -> list[str]:
    return [name for name, actions in takers.items() if action not in actions]


_REFUSED_BY_EDGE_ACTION = {action: _refused(action, _EDGE_FIELDS) for action in EdgeAction}
_REFUSED_BY_OBJECT_ACTION = {action: _refused(action, _OBJECT_FIELDS) for action in ObjectAction}


def check_small_write(write: Write, limits: Limits) -> None:
    if isinstance(write, EdgeWrite):
        _check_edge_write(write, limits)
    else:
        _check_object_write(write)
        _check_size(len(pack_fields(from_values(write.fields or {}))), limits)


async def check_write(write: Write, limits: Limits) -> None:
    if isinstance(write, EdgeWrite):
        _check_edge_write(write, limits)
    else:
        _check_object_write(write)
        _check_size(await _packed_size(write.fields or {}), limits)


def _check_edge_write(write: EdgeWrite, limits: Limits) -> None:
    _check_absent(write, _REFUSED_BY_EDGE_ACTION[write.action])
    if write.data is not None and len(write.data) > limits.max_edge_data:
        raise InvalidArgument(f"data is {len(write.data)} bytes, over max_edge_data ({limits.max_edge_data})")
    if write.rank is None and write.action == _SET_RANK:
        raise InvalidArgument("SET_RANK needs a rank")
    if write.data is None and write.action == _SET_DATA:
        raise InvalidArgument("SET_DATA needs data")
    if write.action == _CHANGE_TYPE and write.new_type in (None, write.assoc_type):
        raise InvalidArgument("CHANGE_TYPE needs a newType that is not assocType")
    if write.keep_newer and (write.action != EdgeAction.PUT or write.time is None):
        raise InvalidArgument("keepNewer is only for a PUT with a time")
    _check_version(write.if_version)


def _check_object_write(write: ObjectWrite) -> None:
    action = write.action
    _check_absent(write, _REFUSED_BY_OBJECT_ACTION[action])
    if write.id is None and action != ObjectAction.ADD:
        raise InvalidArgument(f"{action.name} needs an id")
    if write.near_id is not None and write.id is not None:
        raise InvalidArgument("nearId is only for an ADD without an id")
    if write.object_type is None and action in (ObjectAction.ADD, ObjectAction.PUT):
        raise InvalidArgument(f"{action.name} needs an objectType")
    if write.in_namespace is not None and len(write.in_namespace) > _MAX_NAME:
        raise InvalidArgument("inNamespace is too long to name a namespace")
    if write.ttl_ms is not None and write.expires_at is not None:
        raise InvalidArgument("give ttlMs or expiresAt, not both")
    if write.ttl_ms is not None and not 0 < write.ttl_ms <= _MAX_TTL_MS:
        raise InvalidArgument("ttlMs must be positive, and at most a thousand years")
    _check_version(write.if_version)


def _check_size(size: int, limits: Limits) -> None:
    if size > limits.max_object_data:
        raise InvalidArgument(f"fields are {size} bytes, over max_object_data ({limits.max_object_data})")


async def _packed_size(fields: Mapping[str, Value]) -> int:
    size, pairs = header_size(len(fields)), iter(fields.items())
    while some := dict(islice(pairs, _FIELDS_PER_STEP)):
        size += pairs_size(from_values(some))
        if len(some) == _FIELDS_PER_STEP:
            await Pacer().rest()
    return size


def _check_absent(write: EdgeWrite | ObjectWrite, names: list[str]) -> None:
    for name in names:
        if getattr(write, name) is not None:
            in_idl = re.sub(r"_(.)", lambda letter: letter[1].upper(), name)
            raise InvalidArgument(f"{write.action.name} takes no {in_idl}")


def _check_version(if_version: int | None) -> None:
    if if_version is not None and if_version < 0:
        raise InvalidArgument("ifVersion must not be negative")
