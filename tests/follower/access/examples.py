"""Arguments for every call, made from the generated tables, so that a new call is tested too."""

from enum import IntEnum

from tao.messages import public as m
from tao.messages.schema import Kind, Record, fields_of
from tao.wire.replies import METHODS

INTRODUCTIONS = {"authenticate", "peerHello", "setConnectionOptions"}
PUBLIC = sorted(set(m.METHODS) - INTRODUCTIONS)
PEER = sorted(set(METHODS) - set(m.METHODS) - INTRODUCTIONS)
# Written out, and not taken from the server, whose idea of a write is under test.
WRITES = {"addAssoc", "deleteAssoc", "refreshUpdateTime", "setAssocRank", "invalid", "writeBatch"}
WRITES |= {"writeAtomic", "popAssocs", "clearAssocs", "purge"}


def arguments(name, assoc_type=1, id_=1):
    """Well-formed arguments, about this edge type if the call is about one."""
    if name == "findObject":
        return [m.FindRequest(assoc_type, "name", m.Value(text="x"))]
    if name in ("readBatch", "readAtomic"):
        return [m.ReadRequest([m.Query(count=m.CountQuery(assoc_type, id_))])]
    if name in ("popAssocs", "clearAssocs"):  # Of another list, so that the last write's edge stays.
        return [(m.PopRequest if name == "popAssocs" else m.ClearRequest)(assoc_type, -id_ - 1)]
    if name == "watchChanges":
        return [m.WatchRequest([assoc_type])]
    if name == "purge":
        return [m.PurgeRequest(-id_ - 1)]
    if name in ("writeBatch", "writeAtomic"):
        return [m.WriteRequest([m.EdgeWrite(m.EdgeAction.PUT, assoc_type, id_, 1)])]
    return list(_required(METHODS[name].args, assoc_type, id_).values())


def _required(cls, assoc_type, id_):
    known = {
        "assoc_type": assoc_type,
        "scan_type": assoc_type,
        "from_id": id_,
        "from_ids": [id_],
        "offset": 0,
    }
    return {
        field.attribute: known.get(field.attribute, _example(field.shape, assoc_type, id_))
        for field in fields_of(cls)
        if field.required
    }


def _example(shape, assoc_type, id_):
    if issubclass(shape.python, Record):
        return shape.python(**_required(shape.python, assoc_type, id_))
    if issubclass(shape.python, IntEnum):
        return next(iter(shape.python))
    return 1 if shape.kind in (Kind.I32, Kind.I64) else shape.python()


def code_of(answer):
    """The error code in what RawClient.call gave, or None."""
    if isinstance(answer, str):
        return answer.partition(":")[0]
    if "is not unique" in getattr(answer, "message", ""):  # findObject was allowed, and has no index to use.
        return None
    return answer.code.name if hasattr(answer, "code") else None
