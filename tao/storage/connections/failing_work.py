"""Which kinds of real work keep failing in a database, which a probe's small SELECT cannot tell."""

from collections.abc import Hashable
from typing import NamedTuple

# Failures count once they have gone on for _LASTING_S, and until there has been none for _REMEMBERED_S.
_LASTING_S = 1.5
_REMEMBERED_S = 10.0


class _Run(NamedTuple):
    first_at: float
    last_at: float
    is_unanswered: bool


class FailingWork:
    """Reads no clock. Any thread may use this object."""

    def __init__(self) -> None:
        self._runs: dict[Hashable, _Run] = {}  # The failures of each kind of work, since it last succeeded.

    def failed(self, kind: Hashable, now: float, *, is_unanswered: bool) -> None:
        """`is_unanswered` is for a write that the server took, and did not answer."""
        run = self._runs.get(kind)
        first_at = now if run is None or now - run.last_at > _REMEMBERED_S else run.first_at
        self._runs[kind] = _Run(first_at, now, is_unanswered)

    def succeeded(self, kind: Hashable) -> None:
        self._runs.pop(kind, None)

    def forget(self) -> None:
        self._runs = {}

    def is_failing(self, now: float) -> bool:
        return bool(self._lasting(now))

    def is_stalled(self, now: float) -> bool:
        return any(run.is_unanswered for run in self._lasting(now))

    def _lasting(self, now: float) -> list[_Run]:
        return [
            run
            for run in list(self._runs.values())
            if run.last_at - run.first_at >= _LASTING_S and now - run.last_at <= _REMEMBERED_S
        ]
