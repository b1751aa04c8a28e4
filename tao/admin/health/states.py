"""The states of a database or replica. They are fixed words, since a server's own may name an account."""

from enum import StrEnum

from tao.admin.replicas import region_name
from tao.messages.public import NodeStats

BEHIND_MS = 5000


class HealthState(StrEnum):
    """From best to worst."""

    UP = "up"
    BEHIND = "behind"
    PROMOTED = "promoted"
    LOCKED = "locked"
    READ_ONLY = "read-only"
    FAILING = "failing"
    STALLED = "stalled"
    BAD_URL = "bad-url"
    DENIED = "denied"
    WRONG = "wrong-database"
    UNRESPONSIVE = "unresponsive"
    DOWN = "down"


READABLE = (
    HealthState.UP,
    HealthState.LOCKED,
    HealthState.READ_ONLY,
    HealthState.FAILING,
    HealthState.STALLED,
)

_FAULTS: dict[str, str] = {
    HealthState.BEHIND: "is behind: its replication is slow or has stopped",
    HealthState.PROMOTED: "is now a primary, and no longer a replica",
    HealthState.LOCKED: "is locked against writes, such as by a backup",
    HealthState.READ_ONLY: "is read-only",
    HealthState.FAILING: "answers a probe, but keeps failing real calls: the node's log says why",
    HealthState.STALLED: "does not finish commits, such as for want of a semi-synchronous replica or of disk",
    HealthState.BAD_URL: "has a URL that cannot be used, such as for want of its password_env",
    HealthState.DENIED: "refuses tao's account",
    HealthState.WRONG: "is not at its address, which leads to an empty database or another one",
    HealthState.UNRESPONSIVE: "does not answer",
    HealthState.DOWN: "is down",
}
_RANKS: dict[str, int] = {state: rank for rank, state in enumerate(HealthState)}


def severity(state: str) -> int:
    """A newer node may send a word that is not known here."""
    return _RANKS.get(state, len(_RANKS))


def fault_of(state: str) -> str:
    return _FAULTS.get(state, f"is {state}")


def title_of(database: str, is_replica: bool, region: str | None) -> str:
    return f"the replica of {database} in {region_name(region)}" if is_replica else f"database {database}"


def is_impaired(stats: NodeStats) -> bool:
    """What an operator means by degraded. `stats.degraded` is narrower: that answers may be stale."""
    return stats.degraded or any(
        not each.replica and each.state != HealthState.UP for each in stats.databases or ()
    )
