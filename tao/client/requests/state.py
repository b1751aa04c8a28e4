"""What all of one client's requests share."""

from itertools import count
from math import inf
from time import monotonic

from tao.client.requests.calls import GET_CLUSTER_MAP, BadReply
from tao.client.requests.contention import Contenders
from tao.client.requests.own_writes import OwnWrites
from tao.client.requests.retries import Lost
from tao.client.requests.routing import KnownNode, NodeChooser
from tao.model.errors import TaoError


class ClientState:
    # Compiled code reads a slot faster than an entry of the instance's dict.
    __slots__ = (
        "chooser",
        "connect_timeout_s",
        "contenders",
        "ids_from",
        "own_writes",
        "sequence_ids",
        "spread_reads",
        "timeout_s",
        "unsigned_ids",
    )

    def __init__(
        self, chooser: NodeChooser, timeout_s: float, spread_reads: bool, unsigned_ids: bool
    ) -> None:
        self.chooser = chooser
        self.own_writes = OwnWrites()
        self.contenders = Contenders()
        self.timeout_s = timeout_s
        # The wait for what a healthy node does at once: accept a connection, or hand over the map.
        self.connect_timeout_s = min(1.0, timeout_s / 4)
        self.spread_reads = spread_reads
        self.unsigned_ids = unsigned_ids
        self.sequence_ids = count(1)
        # Until then writes go without call ids, because a leader has just said that it cannot record them.
        self.ids_from = -inf

    def note_failure(self, node: KnownNode, lost: Lost) -> None:
        if lost.answers_others:  # One slow call is no reason to leave a warm cache.
            return
        node.avoid(monotonic())
        node.silent = lost.timed_out
        self.chooser.refresh_soon()

    def learn_map(self, node: KnownNode, reply: bytes) -> None:
        try:
            self.chooser.learn(GET_CLUSTER_MAP.decode(reply), node)
        except (BadReply, TaoError):
            self.chooser.refresh_soon()
