"""How often faults come, and how long they last."""

from typing import NamedTuple

from tests.simulation import faults


class Pace(NamedTuple):
    faults_per_round: int
    weights: dict  # How often each fault is chosen.
    gaps_s: list  # Each round takes one as the mean time between faults.
    lengths_s: list  # Each fault takes its length from one of these ranges.
    stalls_s: list
    delays_s: list  # The longest that a commit may be on its way.
    burst: int | None = None  # After this many faults, the next waits for as many transactions to commit.


# A fault lasts less than a lease, about one, or long enough for every timeout to pass.
USUAL = Pace(
    faults_per_round=100,
    weights=faults.FAULTS,
    gaps_s=[0.04, 0.1, 0.25],
    lengths_s=[(0, 0.3), (0.3, 1.5), (0.3, 1.5), (1.5, 4), (1.5, 7)],
    stalls_s=[0.5, 3, 3, 25],
    delays_s=[4],
)

# A transaction needs several leaders at once. If any is to commit among so many faults, most of those must be
# short, and must strike its messages and leave the leaders in office.
_ON_MESSAGES = {
    faults.lose_reply_to_commit: 24,
    faults.lose_reply_to_object_write: 12,
    faults.kill_session: 12,
    faults.deliver_commit_late: 12,
    faults.reset_connections: 16,
}
DENSE = Pace(
    faults_per_round=250,
    weights=faults.FAULTS | _ON_MESSAGES,
    gaps_s=[0.01, 0.03],
    lengths_s=[(0, 0.1)] * 10 + [(0, 0.4)] * 6 + [(0.3, 1.5)] * 3 + [(1.5, 4)],
    stalls_s=[0.2, 0.5, 3],
    delays_s=[0.1] * 16 + [0.5] * 3 + [4],
    burst=15,
)
