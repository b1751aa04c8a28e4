"""What several observers found of one database or replica, as one state and one warning."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from typing import NamedTuple

from tao.admin.health.states import HealthState, fault_of, severity, title_of
from tao.messages.public import DatabaseHealth

UNKNOWN = "unknown"
_NAMED_OBSERVERS = 3


class Verdict(NamedTuple):
    state: str
    lag_s: float | None = None
    warning: str | None = None


class Verdicts:
    """The worst state counts, since a node that cannot reach a database is of no use for its slots."""

    def __init__(self, by_observer: Mapping[str, Iterable[DatabaseHealth]]) -> None:
        self._found: defaultdict[tuple[str, bool, str | None], dict[str, DatabaseHealth]] = defaultdict(dict)
        for observer, found in by_observer.items():
            for each in found:
                self._found[each.database, each.replica, each.region][observer] = each

    def of_database(self, name: str) -> Verdict:
        return self._verdict(name, False, None)

    def of_replica(self, name: str, region: str | None) -> Verdict:
        return self._verdict(name, True, region)

    def warn_of_lost_commits(self, name: str) -> str | None:
        times = [each.lost_commits_ms for each in self._found[name, False, None].values()]
        if not (last_ms := max(filter(None, times), default=0)):
            return None
        return (
            f"database {name} has lost acknowledged writes, as a node found at"
            f" {datetime.fromtimestamp(last_ms / 1000, UTC):%Y-%m-%d %H:%M} UTC:"
            " run `tao check --repair` once, and see that it flushes each commit"
        )

    def _verdict(self, name: str, is_replica: bool, region: str | None) -> Verdict:
        found = self._found[name, is_replica, region]
        if not found:
            return Verdict(UNKNOWN)
        state = max((each.state for each in found.values()), key=severity)
        lags = [each.lag_ms for each in found.values() if each.lag_ms is not None and each.state == state]
        lag_s = round(max(lags) / 1000, 1) if lags else None
        if state == HealthState.UP:
            return Verdict(state, lag_s)
        warning = f"{title_of(name, is_replica, region)} {fault_of(state)}"
        if lag_s is not None:
            warning += f" (lag {lag_s:.0f} s)"
        failing = [observer for observer, each in found.items() if each.state != HealthState.UP]
        if len(failing) < len(found):
            more = len(failing) - _NAMED_OBSERVERS
            warning += f", as seen from {', '.join(failing[:_NAMED_OBSERVERS])}"
            warning += f" and {more} more" if more > 0 else ""
        return Verdict(state, lag_s, warning)


def show_lag(lag_s: float | None) -> str:
    return UNKNOWN if lag_s is None else f"{lag_s:,.1f} s"
