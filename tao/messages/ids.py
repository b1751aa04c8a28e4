"""Which values are ids, and an id's two readings: the wire's i64, and the same bits without a sign."""

# Of the IDL's fields and the clients' parameters, in Python's spelling.
ONE_ID = frozenset({"id", "from_id", "to_id", "other_id", "near_id", "via"})
MANY_IDS = frozenset({"ids", "from_ids", "to_ids", "without_ids"})
ID_NAMES = ONE_ID | MANY_IDS

SIGNED_IDS = range(-(2**63), 2**63)
UNSIGNED_IDS = range(2**64)


def as_signed(id_: int) -> int:
    return id_ - 2**64 if id_ >= 2**63 else id_


def as_unsigned(id_: int) -> int:
    return id_ + 2**64 if id_ < 0 else id_


def is_only_unsigned(value: object) -> bool:
    return isinstance(value, int) and 2**63 <= value < 2**64
