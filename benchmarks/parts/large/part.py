"""Sends each kind of large request to a leader and to its follower, and watches both of their loops.

Each request is as large as the default limits allow. It is sent in framed binary and in unframed compact,
first with both caches empty and then with its data cached. Both nodes' holds are timed until the nodes are
idle again. Their deadline and lease are lengthened, so that a slow request is measured and not cut off.
"""

import hashlib
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from itertools import count, product
from typing import NamedTuple

from benchmarks.figures import Findings
from benchmarks.measuring.encoding import FRAMED_BINARY, Encoding
from benchmarks.measuring.holds import WATCHED, Hold, longest_hold
from benchmarks.measuring.meters import cpu_seconds
from benchmarks.parts.large import reads, writes
from benchmarks.parts.large.requests import LargeRequest, Space
from benchmarks.parts.large.sending import TIMEOUT_S, check, send
from benchmarks.systems.servers import Lab, connect, follow, follower_of
from tests.support import NodeProcess, wait_until

KINDS = reads.KINDS | writes.KINDS
TRANSPORTS = (FRAMED_BINARY, Encoding(compact=True, framed=False))
ROLES = ("leader", "follower")
STATES = ("cold", "cached")

# Neither a slow database nor a long hold may end a request, or a lease, before it has been measured.
_SETTINGS = {"program": WATCHED, "request_timeout_s": TIMEOUT_S, "lease_s": 30}
_QUIET_S = 0.05


class Sample(NamedTuple):
    hold: Hold
    role: str  # Of the node that was held.
    state: str
    route: str


class Nodes:
    def __init__(self, lab: Lab, leader: NodeProcess, follower: NodeProcess) -> None:
        self._lab = lab
        self._nodes = dict(zip(ROLES, (leader, follower), strict=True))
        self._sendings: dict[LargeRequest, Iterator[int]] = defaultdict(count)
        self._checked: set[tuple[LargeRequest, bytes]] = set()

    def empty_caches(self) -> None:
        leader, follower = self._nodes.values()
        follower.terminate()  # First, or it would take over.
        leader.restart()
        follow(follower)

    def measure(self, request: LargeRequest, to: str, transport: Encoding) -> Iterator[Sample]:
        for state in STATES:
            if state == "cached" and request.to_cache:
                for node in self._nodes.values():
                    with connect(node) as client:
                        client.read_batch(request.to_cache)
            encoded = transport.request(request.method, request.arguments(next(self._sendings[request])))
            self._holds()
            replies = send(self._nodes[to], transport, request, encoded)
            for role, hold in self._holds().items():
                yield Sample(hold, role, state, f"to the {to} in {transport}")
            for received in replies:
                # Decoding 15 MB takes seconds, and most replies are the same as an earlier one.
                if (seen := (request, hashlib.sha256(received).digest())) not in self._checked:
                    check(transport, request, received)
                    self._checked.add(seen)

    def _holds(self) -> dict[str, Hold]:
        """Waits for what follows a reply, such as the follower's hearing of a write."""
        if not self._lab.is_trial:
            wait_until(self._are_quiet, "the nodes to finish their work", timeout=TIMEOUT_S)
        return {role: longest_hold(node) for role, node in self._nodes.items()}

    def _are_quiet(self) -> bool:
        pids = [self._lab.mysql.pid, *(node.pid for node in self._nodes.values())]
        before_s = cpu_seconds(pids)
        time.sleep(_QUIET_S)
        return cpu_seconds(pids) - before_s < _QUIET_S / 3


def run(lab: Lab) -> Findings:
    samples: dict[str, list[Sample]] = {title: [] for title in lab.choose(KINDS)}
    with lab.node(**_SETTINGS) as leader, follower_of(leader, **_SETTINGS) as follower:
        requests = {title: KINDS[title](Space(lab, leader, type_)) for type_, title in enumerate(samples, 1)}
        nodes = Nodes(lab, leader, follower)
        for to, transport in product(ROLES, TRANSPORTS):
            if not lab.is_trial:
                nodes.empty_caches()
            for title, request in requests.items():
                try:
                    taken = list(nodes.measure(request, to, transport))
                except Exception as error:
                    error.add_note(f"{title}, to the {to} in {transport}")
                    raise
                samples[title] += taken
                if not lab.is_trial:  # The part takes minutes, and a failure would leave no figures.
                    worst = max(taken)
                    where = f"{worst.hold.held_ms:,.0f} ms on the {worst.role}, {worst.state}"
                    print(f"{title}, {worst.route}: {where}", file=sys.stderr)

    findings, columns = Findings(), list(product(ROLES, STATES))
    longest_ms = max(sample.hold.held_ms for each in samples.values() for sample in each)
    findings.at_most("Longest hold of the event loop in ms, by any request", [longest_ms], 50, ",.0f")
    headings = [f"{role.capitalize()}, {state}" for role, state in columns]
    findings.table(
        ["Longest hold, ms", *headings, "CPU in the longest", "Which was sent"],
        ([title, *_cells(each, columns)] for title, each in samples.items()),
    )
    return findings


def _cells(samples: list[Sample], columns: list[tuple[str, str]]) -> list[str]:
    worst = max(samples)
    longest = (max(each for each in samples if (each.role, each.state) == column) for column in columns)
    return [*(f"{each.hold.held_ms:,.0f}" for each in longest), f"{worst.hold.cpu_ms:,.0f}", worst.route]
