"""Objects as an attempt sees them: what it has read, with its own writes applied as a leader will."""

from functools import partial
from secrets import randbelow, randbits

from msgspec.structs import replace

from tao.client.requests.attempts import slot_for
from tao.client.transactions.log import Effect, Stamp, WriteLog, has_condition, unconditional
from tao.client.transactions.reads import ReadSet
from tao.messages.public import FindRequest, GraphObject, ObjectAction, ObjectWrite, Value, WriteResult
from tao.model.errors import Conflict, InvalidArgument
from tao.model.slots import SLOT_COUNT, id_in_slot
from tao.model.types.unique import comparable
from tao.model.values import Scalar, from_values, incremented, to_values

_CREATES = (ObjectAction.ADD, ObjectAction.PUT)


class ObjectView:
    def __init__(self, reads: ReadSet, log: WriteLog) -> None:
        self._reads = reads
        self._log = log
        self._effects: dict[int, list[Effect]] = {}
        self._minted: set[int] = set()

    def current(self, id_: int) -> GraphObject | None:
        return self._with_effects(id_, None if id_ in self._minted else self._reads.graph_object(id_))

    def find(self, request: FindRequest) -> GraphObject | None:
        reply, field = self._reads.find(request), request.field

        def compared(value: Value) -> tuple[str, Scalar]:
            return comparable(from_values({field: value})[field], reply.ignore_case)

        wanted = compared(request.value)
        for id_ in [*self._effects, *([reply.graph_object.id] if reply.graph_object else [])]:
            # An object that was written without being read was PUT, so its type and fields are known.
            found = self._with_effects(id_, self._reads.objects.get(id_))
            if found is None or found.object_type != request.object_type or field not in found.fields:
                continue
            if compared(found.fields[field]) == wanted:
                return self.current(id_)
        return None

    def write(self, write: ObjectWrite) -> WriteResult:
        """If the object's state refuses the write, the result has the error, and nothing changes."""
        action, stamp, is_conditional = write.action, self._log.stamp(), has_condition(write)
        if action == ObjectAction.CHECK_VALUE:
            return self._check_value(write)
        if action == ObjectAction.CHECK and not is_conditional:
            raise InvalidArgument("CHECK needs if_version or if_exists")
        if write.id is None and action == ObjectAction.ADD:
            write = replace(write, id=self._mint(write.near_id), near_id=None)
        if (id_ := write.id) is None:
            raise InvalidArgument(f"{ObjectAction(action).name} needs an id")
        if action == ObjectAction.PUT and not is_conditional:  # It needs no read, and so no check.
            effect = Effect(stamp.number, partial(_saved, write, stamp))
            return self._keep(write, effect, WriteResult(True, id_, stamp.number))
        old = self.current(id_)
        unchanged = WriteResult(False, 0, 0) if old is None else WriteResult(False, id_, old.version)
        try:
            _check_conditions(write, unchanged.version)
            sums = _sums(write, old) if old and action == ObjectAction.INCREMENT else None
        except (Conflict, InvalidArgument) as error:
            return replace(unchanged, error=error.as_failure())
        unchanged.created = False
        if action == ObjectAction.CHECK:
            return unchanged
        if old is None and action not in _CREATES:
            return self._keep(write, None, unchanged)
        if action == ObjectAction.REMOVE:
            new, result = None, WriteResult(True, 0, 0, created=False)
        else:
            new = _saved(write if sums is None else replace(write, fields=sums), stamp, old)
            result = WriteResult(True, id_, stamp.number, None, sums, old is None)
        return self._keep(write, Effect(stamp.number, lambda _: new), result)

    def _check_value(self, write: ObjectWrite) -> WriteResult:
        if write.object_type is None or write.if_version is None or len(write.fields or ()) != 1:
            raise InvalidArgument("CHECK_VALUE needs an object_type, one field and if_version")
        [(field, value)] = (write.fields or {}).items()
        version = self._reads.find(FindRequest(write.object_type, field, value)).value_version
        conflict = Conflict(f"the value is at version {version}, not {write.if_version}")
        return WriteResult(False, 0, version, None if version == write.if_version else conflict.as_failure())

    def _keep(self, write: ObjectWrite, effect: Effect | None, result: WriteResult) -> WriteResult:
        assert write.id is not None
        self._log.append(self._log.objects, (unconditional(write), result))
        if effect is not None:
            self._log.append(self._effects.setdefault(write.id, []), effect)
        return result

    def _with_effects(self, id_: int, found: GraphObject | None) -> GraphObject | None:
        for effect in self._effects.get(id_, ()):
            found = effect.apply(found)
        return found

    def _mint(self, near_id: int | None) -> int:
        """A positive id, as a node would mint. A clash is very rare, and the ADD then fails the commit."""
        slot, id_ = randbelow(SLOT_COUNT) if near_id is None else slot_for(near_id), 0
        while id_ <= 0:
            id_ = id_in_slot(slot, randbits(50))
        self._minted.add(id_)
        return id_


def _check_conditions(write: ObjectWrite, version: int) -> None:
    if write.if_exists and not version:
        raise Conflict(f"there is no object {write.id}")
    if version and write.action == ObjectAction.ADD:
        raise Conflict(f"object {write.id} exists")
    if write.if_version not in (None, version):
        raise Conflict(f"object {write.id} is at version {version}, not {write.if_version}")


def _sums(write: ObjectWrite, old: GraphObject) -> dict[str, Value]:
    return to_values(incremented(from_values(old.fields), from_values(write.fields or {})))


def _saved(write: ObjectWrite, stamp: Stamp, old: GraphObject | None) -> GraphObject | None:
    """The object after a write that saves fields, or None if that makes it expire."""
    assert write.id is not None
    fields = write.fields or {}
    if old is None or write.action == ObjectAction.PUT:
        created_at = stamp.now_ms if old is None else old.created_at
        created_at = created_at if write.created_at is None else write.created_at
        new = GraphObject(write.id, write.object_type or 0, created_at, stamp.number, fields)
    else:
        if write.action != ObjectAction.REPLACE:
            removed = set(write.remove_fields or ())
            fields = {name: value for name, value in old.fields.items() if name not in removed} | fields
        new = replace(old, version=stamp.number, fields=fields)
    if write.ttl_ms is not None:
        new.expires_at = stamp.now_ms + write.ttl_ms
    elif write.expires_at is not None:
        new.expires_at = write.expires_at or None
        if new.expires_at is not None and new.expires_at <= stamp.now_ms:
            return None
    return new
