"""What object calls mean. Expiry times are long past or far off, so the model needs no exact clock."""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from unicodedata import normalize

from tao.model.slots import slot_of
from tests.model.edges import T, breaks_condition, error_of, given, is_since, now_ms

Action = T.ObjectAction
UNIQUE_TYPE, UNIQUE_FIELD = 0, "n"  # It ignores case.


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
        self.value_version = None  # For a CHECK_VALUE, as a find has just shown it.
        self._highest_version = defaultdict(int)

    def check_write(self, write, result, sent_ms, is_atomic):
        """An atomic batch may give two objects one value for a while, so `failures` judges its values."""
        if write.action == Action.CHECK_VALUE:
            assert (result.applied, error_of(result)) == (False, self._value_error(write)), (write, result)
            return
        id_ = write.id
        if id_ is None and not result.error:
            id_ = result.id
            assert id_ not in self._highest_version, f"{id_} was minted twice"
            assert write.nearId is None or slot_of(id_) == slot_of(write.nearId)
        old = self.objects.get(id_)
        error = _error(write, old) if is_atomic else self.failures([write]).get(0)
        applied = not error and _applies(write, old)
        assert (result.applied, error_of(result)) == (applied, error), (write, result)
        if error:
            return
        assert result.created == (applied and old is None), (write, result)
        if old and write.action == Action.CHECK:
            assert (result.id, result.version) == (id_, old.version), (write, result)
            return
        if not applied or write.action == Action.REMOVE:
            assert (result.id, result.version) == (0, 0), (write, result)
            self.objects.pop(id_, None)
            return
        new = _changed(write, old, sent_ms)
        if write.action == Action.INCREMENT:
            assert result.fields == {name: new.fields[name] for name in write.fields}
        if _has_expired(new):
            self.objects.pop(id_, None)
            return
        assert result.id == id_
        assert result.version > self._highest_version[id_] or (new == old and result.version == old.version)
        self._highest_version[id_] = new.version = result.version
        self.objects[id_] = new

    def failures(self, writes):
        """The error of each write that could fail an atomic batch of these, by index."""
        trial, errors = dict(self.objects), {}
        # An object that the batch makes expire keeps its value until the batch has ended.
        values = {id_: unique_value(each) for id_, each in trial.items()}
        ids = [("minted", index) if write.id is None else write.id for index, write in enumerate(writes)]
        for index, (id_, write) in enumerate(zip(ids, writes, strict=True)):
            old = trial.get(id_)
            if (
                error := self._value_error(write)
                if write.action == Action.CHECK_VALUE
                else _error(write, old)
            ):
                errors[index] = error
            elif write.action == Action.REMOVE:
                trial[id_] = values[id_] = None
            elif _applies(write, old):
                new = replace(_changed(write, old, now_ms()), version=None)
                trial[id_], values[id_] = None if _has_expired(new) else new, unique_value(new)
        holders = Counter(filter(None, values.values()))
        return {
            index: T.ErrorCode.CONFLICT for index, id_ in enumerate(ids) if holders[values.get(id_)] > 1
        } | errors

    def owner_of(self, value):
        wanted = _comparable(value)
        return next((id_ for id_, each in self.objects.items() if unique_value(each) == wanted), None)

    def without_rivals(self, writes):
        """Splits a batch. Writes to different objects have no order, so any could get a value first."""
        concerned = {id_ for id_, each in self.objects.items() if unique_value(each)}
        concerned |= {write.id for write in writes if UNIQUE_FIELD in (write.fields or ())}
        batches = [[]]
        for write in writes:
            earlier = {each.id for each in batches[-1]} & concerned
            if write.id in concerned and earlier and (write.id is None or earlier != {write.id}):
                batches.append([])
            batches[-1].append(write)
        return batches

    def _value_error(self, write):
        return None if write.ifVersion == self.value_version else T.ErrorCode.CONFLICT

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


def unique_value(known):
    has_one = known.type == UNIQUE_TYPE and UNIQUE_FIELD in known.fields
    return _comparable(known.fields[UNIQUE_FIELD]) if has_one else None


def _comparable(value):
    return repr(value) if value.text is None else "text " + normalize("NFD", value.text).lower()


def _has_expired(known):
    return isinstance(known.expires_at, int) and known.expires_at < now_ms()


def _applies(write, old):
    if write.action in (Action.CHECK, Action.CHECK_VALUE):
        return False
    return old is not None or write.action in (Action.ADD, Action.PUT)


def _error(write, old):
    if breaks_condition(write, old):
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
