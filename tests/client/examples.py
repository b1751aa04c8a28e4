"""Arguments and results for every call, made from the IDL."""

from enum import IntEnum
from functools import cache

from hypothesis import strategies as st

from tao.client.requests import calls
from tao.messages.public import METHODS
from tao.messages.schema import INT_BITS, Choice, Kind, fields_of

CALLS = [each for each in vars(calls).values() if isinstance(each, calls.CallCodec)]
_PLAIN = {bool: st.booleans(), float: st.floats(allow_nan=False), str: st.text(), bytes: st.binary()}


# Hypothesis checks each new strategy, which takes longer than drawing from it. So these are made once.
@cache
def arguments_of(call):
    return st.tuples(*(_values_of(field.shape) for field in fields_of(METHODS[call.name].args)))


@cache
def results_of(call):
    return _values_of(fields_of(METHODS[call.name].result)[0].shape)


def _values_of(shape):
    parts = [_values_of(part) for part in shape.parts]
    if shape.kind == Kind.MAP:
        return st.dictionaries(*parts, max_size=2)
    if parts:
        return st.lists(*parts, max_size=3).map(shape.python)
    if shape.kind == Kind.STRUCT:
        return records_of(shape.python)
    if issubclass(shape.python, IntEnum):
        return st.sampled_from(shape.python)
    if shape.python is int:
        limit = 2 ** (INT_BITS[shape.kind] - 1)
        return st.sampled_from([-limit, limit - 1]) | st.integers(-limit, limit - 1)
    return _PLAIN[shape.python]


def records_of(cls):
    values = {field.attribute: _values_of(field.shape) for field in fields_of(cls)}
    if issubclass(cls, Choice):
        chosen = st.one_of(st.fixed_dictionaries({name: each}) for name, each in values.items())
    else:
        required = {
            field.attribute: values.pop(field.attribute) for field in fields_of(cls) if field.required
        }
        chosen = st.fixed_dictionaries(required, optional=values)
    return chosen.map(lambda fields: cls(**fields))
