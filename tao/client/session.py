"""What all of one client's requests share."""

from itertools import count
from time import monotonic

from tao.client.calls import GET_CLUSTER_MAP, BadReply
from tao.client.own_writes import OwnWrites
from tao.client.retries import Lost
from tao.client.routing import Node, Router
from tao.errors import TaoError


class Session:
    # Compiled code reads a slot faster than an entry of the instance's dict.
    __slots__ = ("own_writes", "prompt_s", "router", "sequence_ids", "spread_reads", "timeout_s")

    def __init__(self, router: Router, timeout_s: float, spread_reads: bool) -> None:
        self.router = router
        self.own_writes = OwnWrites()
        self.timeout_s = timeout_s
        # The wait for what a healthy node does at once: accept a connection, or hand over the map.
        self.prompt_s = min(1.0, timeout_s / 4)
        self.spread_reads = spread_reads
        self.sequence_ids = count(1)

    def blame(self, node: Node, lost: Lost) -> None:
        if lost.answers_others:  # One slow call is no reason to leave a warm cache.
            return
        node.avoid(monotonic())
        node.silent = lost.timed_out
        self.router.refresh_soon()

    def learn_map(self, node: Node, reply: bytes) -> None:
        try:
            self.router.learn(GET_CLUSTER_MAP.decode(reply), node)
        except (BadReply, TaoError):
            self.router.refresh_soon()
