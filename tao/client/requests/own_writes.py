"""Read-your-writes: what a read must demand of a node in order to see this client's writes.

The node that acknowledged a write needs no ticket. Any other is given the write's ticket, until it
answers a read of that slot, long after the write, without being degraded. So a failover does not slow every
later read for good.
"""

from collections.abc import Iterable
from math import inf
from threading import Lock
from time import monotonic

from tao.client.requests.routing import KnownNode
from tao.messages.public import Freshness
from tao.model.tickets import MAX_SLOTS, decode_tickets, encode_ticket, read_ticket

# Far more than a node can lag behind its leader without knowing that it is degraded.
SETTLE_S = 30.0

# Stands for the sequence of a write whose ticket overflowed. Only a strong read is sure to see it.
_UNKNOWN = 2**63


class _Mark:
    """What is known of one slot's writes. Readers take no lock, so a mark is replaced and never changed."""

    def __init__(
        self, sequence: int, at: float, node: KnownNode | None, foreign_sequence: int, foreign_at: float
    ) -> None:
        # The highest sequence of all, and when the latest was acknowledged, by which node.
        self.sequence = sequence
        self.at = at
        self.node = node
        # The same for writes that other nodes acknowledged. Taking a later write does not mean having them.
        self.foreign_sequence = foreign_sequence
        self.foreign_at = foreign_at


class OwnWrites:
    """A read demands nothing while `anything_at` is -inf and none of its slots is in `marks`."""

    def __init__(self) -> None:
        self.marks: dict[int, _Mark] = {}
        # When an overflowed ticket was last adopted. It does not say which slots it is about.
        self.anything_at = -inf
        self._lock = Lock()

    def after_fork(self) -> None:
        self._lock = Lock()

    def record(self, ticket: bytes, node: KnownNode, touched: Iterable[int], sent_at: float) -> None:
        """`touched`, the slots that the write may have changed, is read only if the ticket overflowed."""
        sequences: dict[int, int] = {}
        if read_ticket(bytearray(ticket), 0, len(ticket), sequences):
            sequences = dict.fromkeys(touched, _UNKNOWN)
        self._mark(sequences, node if node.distinct else None, sent_at)

    def adopt(self, ticket: bytes) -> None:
        sequences = decode_tickets([ticket])
        if sequences is None:
            self.anything_at = monotonic()
        else:
            self._mark(sequences, None, -inf)

    def ticket(self, slots: Iterable[int] | None) -> bytes:
        with self._lock:
            wanted = self.marks if slots is None else slots
            sequences = {slot: self.marks[slot].sequence for slot in wanted if slot in self.marks}
        overflowed = self.anything_at > -inf or _UNKNOWN in sequences.values()
        return encode_ticket(None if overflowed else sequences)

    def note_current(self, node: KnownNode, slots: Iterable[int], at: float) -> None:
        for slot in slots:
            if slot in self.marks or self.anything_at > -inf:
                node.current_at[slot] = at

    def demand(self, node: KnownNode, slots: Iterable[int]) -> Freshness | None:
        needed: dict[int, int] = {}
        for slot in slots:
            settled = node.current_at.get(slot, -inf) - SETTLE_S
            if self.anything_at > settled:
                return Freshness(strong=True)
            mark = self.marks.get(slot)
            if mark is None:
                continue
            if mark.node is not node:
                if mark.at > settled:
                    needed[slot] = mark.sequence
            elif mark.foreign_at > settled:
                needed[slot] = mark.foreign_sequence
        if not needed:
            return None
        if _UNKNOWN in needed.values():
            return Freshness(strong=True)
        pairs = list(needed.items())
        starts = range(0, len(pairs), MAX_SLOTS)
        return Freshness(tickets=[encode_ticket(dict(pairs[start : start + MAX_SLOTS])) for start in starts])

    def _mark(self, sequences: dict[int, int], node: KnownNode | None, sent_at: float) -> None:
        with self._lock:
            now = monotonic()
            for slot, sequence in sequences.items():
                old = self.marks.get(slot)
                if old is None:
                    self.marks[slot] = _Mark(sequence, now, node, 0, -inf)
                    continue
                # A write sent after all others were acknowledged has the highest sequence, known or not.
                supersedes = old.sequence == _UNKNOWN and sent_at > old.at
                highest = sequence if supersedes else max(sequence, old.sequence)
                if old.node is node:
                    self.marks[slot] = _Mark(highest, now, node, old.foreign_sequence, old.foreign_at)
                else:
                    self.marks[slot] = _Mark(highest, now, node, min(old.sequence, highest), old.at)
