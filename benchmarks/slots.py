"""Which slot an id is in, by the formula that the IDL publishes."""

SLOT_COUNT = 2**14

_MULTIPLIER = 0x9E3779B97F4A7C15
_INVERSE = pow(_MULTIPLIER, -1, 2**64)


def slot_of(id_: int) -> int:
    return (id_ * _MULTIPLIER % 2**64) >> 50


def id_in_first_slot(number: int) -> int:
    return (number * _INVERSE + 2**63) % 2**64 - 2**63
