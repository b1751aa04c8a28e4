"""Which entries of unique values a write to an object must take and free. No I/O."""

from tao.model.types.inverses import EdgeKey
from tao.routing.actions import NEEDS_ENTRIES
from tao.routing.operations import Operation
from tao.routing.outcomes import NO_SEQUENCE, Outcome, pack

_NONE = pack([])
_REASON = "the write changes a unique value, and its transaction could not be made in time"


class EntriesNeeded(Exception):
    """The write needs changes to unique values' entries, and its transaction does not make exactly those."""

    def __init__(self, changes: bytes) -> None:
        self.outcome = Outcome(False, 0, 0, NO_SEQUENCE, code=NEEDS_ENTRIES, message=_REASON, data=changes)


def require_entries(write: Operation, freed: set[EdgeKey], taken: set[EdgeKey]) -> None:
    changes = pack(sorted([(entry, entry in taken) for entry in freed | taken]))
    if changes != (write.options.entries or _NONE):
        raise EntriesNeeded(changes)
