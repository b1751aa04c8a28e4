"""How one plugin has fared on this node: its counts, its warnings, and whether it is suspended. No I/O."""

import logging
from collections import Counter
from time import monotonic

from tao.plugins.records import FAILURES_COUNTER

log = logging.getLogger(__name__)

MAX_PAUSE_S = 30.0

_TIMEOUTS_TO_SUSPEND = 3
_WARN_FOR_S = 300.0
_LOG_EVERY_S = 10.0


class PluginHealth:
    def __init__(self, name: str, counters: Counter[str]) -> None:
        self.is_suspended = False
        self._name = name
        self._counters = counters
        self._timeouts = 0  # In a row.
        self._pause_s = 1.0
        self._times: Counter[str] = Counter()
        self._last_at: dict[str, float] = {}
        self._log_at = 0.0

    def failed(self, what: str, trace: str = "") -> None:
        """Any token can read `what`, so the exception's text is only in `trace`, for the log."""
        self._counters[FAILURES_COUNTER] += 1
        self._note(what, trace)

    def dropped(self) -> None:
        self._counters["plugin_events_dropped"] += 1
        self._note("fell behind, and an event was dropped", "")

    def answered(self) -> None:
        if not self.is_suspended:
            self._timeouts, self._pause_s = 0, 1.0

    def timed_out(self) -> float | None:
        """Returns for how long it is now suspended, if this was once too often."""
        self._timeouts += 1
        if self.is_suspended or self._timeouts < _TIMEOUTS_TO_SUSPEND:
            return None
        self.is_suspended, pause_s = True, self._pause_s
        self._pause_s = min(2 * pause_s, MAX_PAUSE_S)
        return pause_s

    def recent_trouble(self) -> list[str]:
        now = monotonic()
        return [
            f"{what} ({self._times[what]} so far, the last {now - at:.0f} s ago)"
            for what, at in self._last_at.items()
            if now - at < _WARN_FOR_S
        ]

    def _note(self, what: str, trace: str) -> None:
        self._times[what] += 1
        self._last_at[what] = now = monotonic()
        if now >= self._log_at or self._times[what] == 1:
            self._log_at = now + _LOG_EVERY_S
            log.warning("%s", f"plugin {self._name} {what}\n{trace}".rstrip())
