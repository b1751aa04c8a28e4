"""What makes one write well formed. What depends on the stored rows is for the leader to say."""

import re
from collections.abc import Iterator, Mapping, Set
from enum import IntEnum
from itertools import islice
from typing import Any

from tao.concurrency.background import Pacer
from tao.messages.public import EdgeAction, EdgeWrite, ObjectAction, ObjectWrite, Value
from tao.model.errors import InvalidArgument
from tao.model.limits import Limits
from tao.model.values import from_values, header_size, map_header, pack_fields

FIELDS_PER_STEP = 4000

# Looking up an enum's member is slow, so these are looked up once.
_SET_RANK, _SET_DATA, _CHANGE_TYPE = EdgeAction.SET_RANK, EdgeAction.SET_DATA, EdgeAction.CHANGE_TYPE
_REMOVE, _CHECK, _CHECK_LIST = EdgeAction.REMOVE, EdgeAction.CHECK, EdgeAction.CHECK_LIST
_ADD, _PUT = ObjectAction.ADD, ObjectAction.PUT
_CHECK_OBJECT, _CHECK_VALUE = ObjectAction.CHECK, ObjectAction.CHECK_VALUE
_MAX_NAME = 64
_MAX_TTL_MS = 1000 * 366 * 24 * 3600 * 1000

# The actions that take each field. Other actions refuse the field, because ignoring it would lose what the
# caller meant to save.
_EDGE_FIELDS = {
    "data": {EdgeAction.PUT, EdgeAction.SET_DATA},
    "time": {EdgeAction.PUT, EdgeAction.TOUCH, EdgeAction.REMOVE},
    "rank": {EdgeAction.PUT, EdgeAction.SET_RANK},
    "hidden": {EdgeAction.PUT},
    "new_type": {EdgeAction.CHANGE_TYPE},
    "if_version": set(EdgeAction) - {EdgeAction.RECOUNT},
}
_SAVES = set(ObjectAction) - {ObjectAction.REMOVE, ObjectAction.CHECK, ObjectAction.CHECK_VALUE}
_OBJECT_FIELDS = {
    "object_type": {ObjectAction.ADD, ObjectAction.PUT, ObjectAction.CHECK_VALUE},
    "created_at": {ObjectAction.ADD, ObjectAction.PUT},
    "remove_fields": {ObjectAction.PATCH},
    "fields": _SAVES | {ObjectAction.CHECK_VALUE},
    "ttl_ms": _SAVES,
    "expires_at": _SAVES,
}


def _refused(action: IntEnum, takers: Mapping[str, Set[IntEnum]]) -> list[str]:
    return [name for name, actions in takers.items() if action not in actions]


_REFUSED_BY_EDGE_ACTION = {action: _refused(action, _EDGE_FIELDS) for action in EdgeAction}
_REFUSED_BY_OBJECT_ACTION = {action: _refused(action, _OBJECT_FIELDS) for action in ObjectAction}


def in_steps(fields: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    pairs = iter(fields.items())
    while some := dict(islice(pairs, FIELDS_PER_STEP)):
        yield some


async def pack_in_steps(fields: Mapping[str, Value]) -> bytes:
    """Packs fields as they are stored, with pauses, since there may be very many."""
    parts = [map_header(len(fields))]
    for some in in_steps(fields):
        parts.append(pack_fields(from_values(some))[header_size(len(some)) :])
        await Pacer().rest()
    return b"".join(parts)


def check_edge_write(write: EdgeWrite, limits: Limits) -> None:
    action = write.action
    _check_absent(write, _REFUSED_BY_EDGE_ACTION[action])
    if write.data is not None and len(write.data) > limits.max_edge_data:
        raise InvalidArgument(f"data is {len(write.data)} bytes, over max_edge_data ({limits.max_edge_data})")
    if write.rank is None and action == _SET_RANK:
        raise InvalidArgument("SET_RANK needs a rank")
    if write.data is None and action == _SET_DATA:
        raise InvalidArgument("SET_DATA needs data")
    if action == _CHANGE_TYPE and write.new_type in (None, write.assoc_type):
        raise InvalidArgument("CHANGE_TYPE needs a newType that is not assocType")
    if write.keep_newer and (action not in (EdgeAction.PUT, _REMOVE) or write.time is None):
        raise InvalidArgument("keepNewer is only for a PUT or a REMOVE with a time")
    if write.time is not None and action == _REMOVE and not write.keep_newer:
        raise InvalidArgument("REMOVE takes no time without keepNewer")
    if write.if_exists and action in (EdgeAction.RECOUNT, _CHECK_LIST):
        raise InvalidArgument(f"{action.name} takes no ifExists")
    if write.if_version is None and action >= _CHECK and not write.if_exists:
        raise InvalidArgument(
            f"{action.name} needs {'ifVersion or ifExists' if action == _CHECK else 'ifVersion'}"
        )
    _check_version(write.if_version)


def check_object_write(write: ObjectWrite) -> None:
    action = write.action
    _check_absent(write, _REFUSED_BY_OBJECT_ACTION[action])
    if action >= _CHECK_OBJECT or write.if_exists:
        _check_condition(write)
    if write.id is None and action not in (_ADD, _CHECK_VALUE):
        raise InvalidArgument(f"{action.name} needs an id")
    if write.near_id is not None and write.id is not None:
        raise InvalidArgument("nearId is only for an ADD without an id")
    if write.object_type is None and action in (_ADD, _PUT):
        raise InvalidArgument(f"{action.name} needs an objectType")
    if write.in_namespace is not None and len(write.in_namespace) > _MAX_NAME:
        raise InvalidArgument("inNamespace is too long to name a namespace")
    if write.ttl_ms is not None and write.expires_at is not None:
        raise InvalidArgument("give ttlMs or expiresAt, not both")
    if write.ttl_ms is not None and not 0 < write.ttl_ms <= _MAX_TTL_MS:
        raise InvalidArgument("ttlMs must be positive, and at most a thousand years")
    _check_version(write.if_version)


def _check_condition(write: ObjectWrite) -> None:
    if write.action == _ADD:
        raise InvalidArgument("ADD takes no ifExists")
    if write.action == _CHECK_OBJECT and write.if_version is None and not write.if_exists:
        raise InvalidArgument("CHECK needs ifVersion or ifExists")
    if write.action == _CHECK_VALUE:
        if write.object_type is None or write.if_version is None or len(write.fields or ()) != 1:
            raise InvalidArgument("CHECK_VALUE needs an objectType, one field and ifVersion")
        if write.id is not None or write.near_id is not None or write.if_exists:
            raise InvalidArgument("CHECK_VALUE takes no id, nearId or ifExists")


def check_size(size: int, limits: Limits) -> None:
    if size > limits.max_object_data:
        raise InvalidArgument(f"fields are {size} bytes, over max_object_data ({limits.max_object_data})")


def _check_absent(write: EdgeWrite | ObjectWrite, names: list[str]) -> None:
    for name in names:
        if getattr(write, name) is not None:
            in_idl = re.sub(r"_(.)", lambda letter: letter[1].upper(), name)
            raise InvalidArgument(f"{write.action.name} takes no {in_idl}")


def _check_version(if_version: int | None) -> None:
    if if_version is not None and if_version < 0:
        raise InvalidArgument("ifVersion must not be negative")
