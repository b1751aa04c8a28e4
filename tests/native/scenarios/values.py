"""Random values of the IDL's types, which favour the places where C and Python differ."""

import math
from enum import IntEnum

from tao.messages.schema import INT_BITS, Choice, Kind, Shape, fields_of

_REALS = [0.0, -0.0, 1.5, math.inf, -math.inf, math.nan, 5e-324, 1.7976931348623157e308]
_LENGTHS = [0, 1, 1, 2, 3, 14, 15, 16]  # A compact list's header changes at 15.
_MISFITS = [
    *(None, True, 1.5, "7", "\ud800", b"7", bytearray(b"7"), [None], [2**63], (1,), {1: 1}, {"a": None}),
    *(2**31, -(2**31) - 1, 2**63, -(2**63) - 1, 2**64, 10**400, 0, -1),
]


def integer(rng, bits=64):
    lowest, highest = -(2 ** (bits - 1)), 2 ** (bits - 1) - 1
    near = rng.choice([0, lowest, highest, 1 << rng.randrange(bits), -1 << rng.randrange(bits), None])
    if near is None:
        return rng.randint(lowest, highest)
    return min(highest, max(lowest, near + rng.randint(-1, 1)))


def blob(rng):
    return rng.randbytes(rng.choice([0, 1, 7, 8, 31, 32, 127, 128, 257]))


def text(rng):
    return "".join(rng.choices("a\0\x7fé€😀", k=rng.choice([0, 1, 3, 40])))


def real(rng):
    return rng.choice([*_REALS, rng.random()])


class Values:
    """`by_attribute` has functions that choose some fields. `misfits` is the share of wrong values."""

    def __init__(self, rng, by_attribute=None, misfits=0.0, optional=0.5):
        self._rng = rng
        self._by_attribute = by_attribute or {}
        self._misfits = misfits
        self._optional = optional

    def record(self, cls):
        return self._value(Shape(Kind.STRUCT, cls), 0)

    def _value(self, shape, depth):
        rng, python = self._rng, shape.python
        if depth and rng.random() < self._misfits:
            return rng.choice(_MISFITS)
        if shape.kind == Kind.STRUCT:
            return python(**{field.attribute: self._field(field, depth) for field in self._present(python)})
        if shape.parts:
            return self._container(shape, depth)
        if issubclass(python, IntEnum):
            return rng.choice(list(python))
        if python is int:
            return integer(rng, INT_BITS[shape.kind])
        return rng.random() < 0.5 if python is bool else {bytes: blob, str: text, float: real}[python](rng)

    def _present(self, cls):
        if issubclass(cls, Choice):
            return [self._rng.choice(fields_of(cls))]
        return [field for field in fields_of(cls) if field.required or self._rng.random() < self._optional]

    def _field(self, field, depth):
        choose = self._by_attribute.get(field.attribute)
        return choose() if choose else self._value(field.shape, depth + 1)

    def _container(self, shape, depth):
        lengths = _LENGTHS[:5] if shape.parts[-1].kind == Kind.STRUCT and depth else _LENGTHS
        count = self._rng.choice(lengths)
        if shape.kind == Kind.LIST:
            return [self._value(shape.parts[0], depth + 1) for _ in range(count)]
        keys = [Values(self._rng)._value(shape.parts[0], 0) for _ in range(count)]  # A misfit may not hash.
        if shape.kind == Kind.SET:
            return set(keys)
        return {key: self._value(shape.parts[1], depth + 1) for key in keys}
