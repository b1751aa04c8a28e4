"""The nodes of other shards, and which of them is to answer a part of a read.

- Parts go in turn to the shard's nodes in this zone, or else to its others in this region.
- A node is skipped while it is degraded, silent or out of reach. Probes in the background find out when it is
  well again, so that no caller's read has to.
- A part that gets no answer goes to another node. So does a part with a degraded answer, if another node is
  well.
"""

import asyncio
import secrets
from array import array
from collections.abc import Callable
from ssl import SSLContext
from time import monotonic
from typing import Any

from tao.catalog.view import ClusterView
from tao.catalog.watcher import CatalogWatcher
from tao.concurrency.promises import Promise
from tao.messages.peer import METHODS, PartRequest
from tao.model.errors import NotMine, TaoError, Unavailable, error_for
from tao.native import memory
from tao.routing.links.peer_link import CONNECT_S, PeerLink
from tao.settings import Settings
from tao.wire.channel import NoReply, NotSent
from tao.wire.codec.parser import Parser
from tao.wire.codec.writer import Writer

_READ = METHODS["peerRead"]
_PROBE = _READ.args(PartRequest(b"", b""))
_BETWEEN_LOOKS_S = 0.2
_BETWEEN_PROBES_S = 0.25
_FOR_A_BETTER_ANSWER_S = 0.25
_LATE = Unavailable("the leader or its database did not answer in time")


class ShardNode(PeerLink):
    def __init__(
        self, address: str, watcher: CatalogWatcher, max_message: int, tls: SSLContext | None
    ) -> None:
        super().__init__(address, watcher, max_message, tls)
        self.is_well = False
        self.others: list[ShardNode] = []  # All of its shard's nodes.
        self._waiting = 0
        self._is_watched = self._is_probing = False
        self._has_heard = False  # Whether the node has answered since the last `_look`.
        self._probe_at = 0.0

    def is_connected(self) -> bool:
        return self._channel is not None and not self._channel.closed

    def send(self, args: Writer, deadline: float, on_result: Callable[[Any], object]) -> None:
        """`on_result` gets what the channel gives, and must call `note_end`."""
        if not self._waiting:
            self._has_heard = True
        self._waiting += 1
        if not self._is_watched:
            self._watch()
        if self._channel is None or self._channel.closed:
            self._tasks.spawn(self._send_once_connected(args, deadline, on_result))
        else:
            self._channel.send_encoded(_READ, args, deadline, on_result)

    def note_end(self, is_well: bool) -> None:
        self._waiting -= 1
        self._has_heard = self._has_heard or is_well
        self.is_well = self.is_well and is_well

    def probe_soon(self) -> None:
        if not self._is_probing and not self._closed and monotonic() >= self._probe_at:
            self._is_probing = True
            self._tasks.spawn(self._probe())

    async def _send_once_connected(
        self, args: Writer, deadline: float, on_result: Callable[[Any], object]
    ) -> None:
        try:
            channel = await self._connected(deadline)
        except NotMine as error:
            on_result(NotSent(error.message))
        else:
            channel.send_encoded(_READ, args, deadline, on_result)

    async def _probe(self) -> None:
        try:
            channel = await self._connected(monotonic() + 3 * CONNECT_S)
            result = await channel.call(_READ, _PROBE, CONNECT_S)
            self._has_heard, self.is_well = True, result.error is None and not result.success.degraded
        except (NotSent, NoReply, TaoError):
            self.is_well = False
            self._hang_up()
        finally:
            self._is_probing, self._probe_at = False, 0.0 if self.is_well else monotonic() + _BETWEEN_PROBES_S

    def _watch(self) -> None:
        self._is_watched = True
        asyncio.get_running_loop().call_later(_BETWEEN_LOOKS_S, self._look)

    def _look(self) -> None:
        """Probes a silent node, to tell whether it is frozen or cut off, or merely has slow misses."""
        self._is_watched = False
        if not self._waiting:
            return
        self._watch()
        if not self.is_well and any([each.is_well for each in self.others]):
            self._hang_up()
        elif not self._has_heard:
            self.is_well = False
            self.probe_soon()
        self._has_heard = False

    def _hang_up(self) -> None:
        """Closes the connection, so that the parts that are waiting for this node go to another node."""
        if self._channel is not None:
            self._channel.close()


class OtherShard:
    def __init__(self, near: list[ShardNode], far: list[ShardNode]) -> None:
        self._tiers = [tier for tier in (near, far) if tier]
        self._turn = secrets.randbits(16)

    def choose(self, tried: list[ShardNode], must_be_well: bool) -> ShardNode | None:
        self._turn += 1
        second_best = None
        for tier in self._tiers:
            for offset in range(len(tier)):
                node = tier[(self._turn + offset) % len(tier)]
                if node in tried:
                    continue
                if node.is_well:
                    return node
                node.probe_soon()
                if second_best is None or not second_best.is_connected():
                    second_best = second_best if node.is_unreachable else node
        return None if must_be_well else second_best


class PartCall:
    """Once `ended` is set, the call has an error or `answers`. It has neither if no node could be asked."""

    def __init__(self, shard: OtherShard, args: Writer, deadline: float) -> None:
        self.ended = Promise()  # Of the error, or None.
        self.answers: bytearray | None = None
        self.answers_at = 0
        self.evidence: bytes | None = None
        self.is_degraded = False
        self._shard = shard
        self._args = args
        self._deadline = deadline
        self._tried: list[ShardNode] = []

    def send(self) -> None:
        node = self._shard.choose(self._tried, self.is_degraded)
        if node is None:
            self.ended.set_result(None)
        else:
            self._tried.append(node)
            node.send(self._args, self._deadline, self._answered)

    def _answered(self, result: Any) -> None:
        error = None
        if isinstance(result, Parser):
            is_final = self._take(result)
        else:
            # A refusal with a map version comes from a node that is shutting down.
            is_final = not isinstance(result, Exception) and result.error.map_version is None
            error = error_for(result.error.code, result.error.message) if is_final else _LATE
        node = self._tried[-1]
        node.note_end(is_final)
        if is_final or monotonic() >= self._deadline:
            self.ended.set_result(error if self.answers is None else None)
        else:
            self.send()

    def _take(self, parser: Parser) -> bool:
        """Keeps the reply's answers.

        Returns False if they are degraded, since another node may have better.
        """
        reply = parser.get(0, 0)
        self.answers, self.answers_at = parser.reader.buffer, parser.string_at(parser.get(reply, 1))
        self.is_degraded = parser.get(reply, 2) != 0
        self.evidence = parser.to_bytes(parser.get(reply, 3)) if parser.has(reply, 3) else None
        if self.is_degraded:
            self._deadline = min(self._deadline, monotonic() + _FOR_A_BETTER_ANSWER_S)
        return not self.is_degraded


class OtherShards:
    def __init__(
        self, settings: Settings, watcher: CatalogWatcher, connect: Callable[[str], ShardNode]
    ) -> None:
        # The last slot of each range, as 64-bit words, and each range's shard. A table with an entry for each
        # slot would not stay in the processor's cache.
        self._lasts = bytearray()
        self._shards: list[OtherShard | None] = []
        self.has_any = False
        self._settings = settings
        self._watcher = watcher
        self._connect = connect
        self._nodes: dict[str, ShardNode] = {}
        self._made_from: object = None
        self._follow_view()
        watcher.on_change(self._follow_view)

    def of_slot(self, slot: int) -> OtherShard | None:
        """The shard to ask about this slot, or None if this node must answer.

        This node answers for its own shard and, by fills, for a shard with no node that takes parts.
        """
        low, high = 0, len(self._shards) - 1
        while low < high:
            middle = low + high >> 1
            if memory.word(self._lasts, middle) < slot:
                low = middle + 1
            else:
                high = middle
        return self._shards[low]

    def close(self) -> None:
        for node in self._nodes.values():
            node.close()

    def _follow_view(self) -> None:
        view = self._watcher.view
        if (made_from := (view.layout.slots.ranges, view.nodes, view.old_nodes)) == self._made_from:
            return
        self._made_from, earlier, self._nodes = made_from, self._nodes, {}
        names = sorted({span.placement.shard for span in view.layout.slots.ranges} - {self._settings.shard})
        shards = {name: shard for name in names if (shard := self._shard_in(view, name, earlier))}
        self._lasts = bytearray(array("q", [span.last for span in view.layout.slots.ranges]))
        self._shards = [shards.get(span.placement.shard) for span in view.layout.slots.ranges]
        self.has_any = bool(shards)
        for node in earlier.values():
            node.close()

    def _shard_in(self, view: ClusterView, name: str, earlier: dict[str, ShardNode]) -> OtherShard | None:
        """Reuses links from `earlier`, and removes them from it, since the caller closes the rest."""
        near: list[ShardNode] = []
        far: list[ShardNode] = []
        for record in view.nodes_of(name, self._settings.region) or view.nodes_of(name):
            if record.address not in view.old_nodes:
                node = earlier.pop(record.address, None) or self._connect(record.address)
                self._nodes[record.address] = node
                (near if record.zone == self._settings.zone else far).append(node)
        for node in near + far:
            node.others = near + far
        return OtherShard(near, far) if near or far else None
