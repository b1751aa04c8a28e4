"""What object calls mean. Expiry times are long past or far off, so the model needs no exact clock."""

from collections import defaultdict
from dataclasses import dataclass, replace

from tao.model.slots import slot_of
from tests.model.edges import T, error_of, given, is_since, now_ms

Action = T.ObjectAction


@dataclass
class Soon:
    """A time that the server has chosen and not yet shown: `delay` after some moment since `start`."""

    start: int
    delay: int = 0

    def settle(self, chosen):
        assert chosen is not None and is_since(chosen - self.delay, self.start), f"{chosen} is not {self}"
        return chosen


@dataclass
class GraphObject:
    type: int
    created_at: int | Soon
    fields: dict
    expires_at: int | Soon | None = None
    version: int = 0


class Objects:
    def __init__(self):
        self.objects = {}
        self._highest_version = defaultdict(int)

    def check_write(self, write, result, sent_ms):
        id_ = write.id
        if id_ is None:
            id_ = result.id
            assert id_ not in self._highest_version, f"{id_} was minted twice"
            assert write.nearId is None or slot_of(id_) == slot_of(write.nearId)
        old = self.objects.get(id_)
        error = _error(write, old)
        applied = not error and (old is not None or write.action in (Action.ADD, Action.PUT))
        assert (result.applied, error_of(result)) == (applied, error), (write, result)
        if error:
            return
        assert result.created == (applied and old is None), (write, result)
        if not applied or write.action == Action.REMOVE:
            assert (result.id, result.version) == (0, 0), (write, result)
            self.objects.pop(id_, None)
            return
        new = _changed(write, old, sent_ms)
        if write.action == Action.INCREMENT:
            assert result.fields == {name: new.fields[name] for name in write.fields}
        if isinstance(new.expires_at, int) and new.expires_at < now_ms():
            self.objects.pop(id_, None)
            return
        assert result.id == id_
        assert result.version > self._highest_version[id_] or (new == old and result.version == old.version)
        self._highest_version[id_] = new.version = result.version
        self.objects[id_] = new

    def would_fail(self, write):
        return _error(write, self.objects.get(write.id))

    def check_read(self, id_, seen):
        known = self.objects.get(id_)
        if known is None or seen is None:
            assert known is seen, id_
            return
        if isinstance(known.created_at, Soon):
            known.created_at = known.created_at.settle(seen.createdAt)
        if isinstance(known.expires_at, Soon):
            known.expires_at = known.expires_at.settle(seen.expiresAt)
        assert seen == T.GraphObject(
            id_, known.type, known.created_at, known.version, known.fields, known.expires_at
        )


def _error(write, old):
    if write.ifVersion is not None and write.ifVersion != (old.version if old else 0):
        return T.ErrorCode.CONFLICT
    if old and write.action == Action.ADD:
        return T.ErrorCode.CONFLICT
    if old and write.action == Action.INCREMENT and None in _sums(old.fields, write.fields).values():
        return T.ErrorCode.INVALID_ARGUMENT
    return None


def _sums(fields, steps):
    return {name: _sum(fields.get(name, T.Value(integer=0)), step) for name, step in steps.items()}


def _sum(value, step):
    """None if the field holds no number, or the sum does not fit."""
    start = given(value.integer, value.real)
    if start is None:
        return None
    total = start + given(step.integer, step.real)
    if isinstance(total, float):
        return T.Value(real=total)
    return T.Value(integer=total) if -(2**63) <= total < 2**63 else None


def _changed(write, old, sent_ms):
    fields = write.fields or {}
    match write.action:
        case Action.ADD | Action.PUT:
            created_at = given(write.createdAt, old.created_at if old else Soon(sent_ms))
            new = GraphObject(write.objectType, created_at, fields, version=old.version if old else 0)
        case Action.REPLACE:
            new = replace(old, fields=fields)
        case Action.PATCH:
            kept = {
                name: value for name, value in old.fields.items() if name not in (write.removeFields or ())
            }
            new = replace(old, fields=kept | fields)
        case Action.INCREMENT:
            new = replace(old, fields=old.fields | _sums(old.fields, fields))
    if write.ttlMs is not None:
        new.expires_at = Soon(sent_ms, write.ttlMs)
    elif write.expiresAt is not None:
        new.expires_at = write.expiresAt or None
    return new
