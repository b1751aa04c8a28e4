"""One call in progress: what to send next, to which node, and what the reply means.

A driver calls `prepare`, sends `message`, and gives what came of it to `accept` or `fail`. Until it has a
`result`, it waits `pause_s` and does that again. For a write, it sends what `stamp` makes of `message`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from time import monotonic
from typing import Any, Generic, TypeVar

from tao.client.requests.calls import (
    FIND_OBJECT,
    GET_CLUSTER_MAP,
    READ_ATOMIC,
    READ_BATCH,
    BadReply,
    CallCodec,
)
from tao.client.requests.clock import ConnectionClock
from tao.client.requests.own_writes import OwnWrites
from tao.client.requests.retries import Lost, Retries
from tao.client.requests.routing import DETOUR, KnownNode, ShardNodes
from tao.client.requests.state import ClientState
from tao.messages.json_forms import from_text
from tao.messages.public import ClusterMapRequest, FindRequest, Freshness, Query, ReadRequest
from tao.model.errors import InvalidArgument, OutcomeUnknown, Overloaded, TaoError, Unavailable
from tao.model.slots import SLOT_COUNT, slot_of
from tao.model.tickets import Demands, foreign_ticket
from tao.native import memory

R = TypeVar("R")

# `slot_of`, for arithmetic in an i64.
_SLOT_MULTIPLIER = 0x9E3779B97F4A7C15 - 2**64
_SLOT_MASK = SLOT_COUNT - 1
_SEQUENCE_MASK = 2**31 - 1
_NO_KNOWN_FIELD = "] must have exactly one field set, not 0"

# What the latest message was for. An attempt is a refresh of the map if due, a probe if needed, and the call.
_NOTHING = 0
_REFRESH = 1
_PROBE = 2
_CALL = 3


def slot_for(id_: int) -> int:
    try:
        return memory.multiply(memory.to_i64(id_), _SLOT_MULTIPLIER) >> 50 & _SLOT_MASK
    except TypeError:
        raise InvalidArgument(f"an id must be an int, not {type(id_).__name__}") from None
    except OverflowError:  # The codec will name the argument.
        return slot_of(int(id_))


def _is_unknown_to_node(message: str) -> bool:
    """This client sends no Query without a field, so a node that finds none does not know that kind."""
    return message.startswith("unknown method") or message.endswith(_NO_KNOWN_FIELD)


class Request:
    """`encode` and `decode` run once for each attempt."""

    node: KnownNode

    def __init__(self, slots: Sequence[int], only: ShardNodes | None, is_write: bool) -> None:
        """The first slot decides the route. With none, any node will do."""
        self._start(slots, only, is_write, False)

    def _start(self, slots: Sequence[int], only: ShardNodes | None, is_write: bool, spreads: bool) -> None:
        self._slots = slots
        self._only = only
        self._is_write = is_write
        self._spreads = spreads
        self._stage, self._deadline = _NOTHING, 0.0
        self._retries: Retries | None = None
        self.can_resend, self.reply_by, self.pause_s = False, 0.0, 0.0

    def encode(self, node: KnownNode, own: OwnWrites, sequence_id: int) -> bytes:
        raise NotImplementedError

    def decode(self, node: KnownNode, own: OwnWrites, reply: bytes) -> Any:
        raise NotImplementedError

    def stamp(self, clock: ConnectionClock | None) -> bytes:
        """A write's message for one connection. `clock` is None if the node is old. May raise NodeTooOld.

        Sets `reply_by` and `can_resend`. Giving up on a silent node is useful only if the write can be
        resent.
        """
        raise NotImplementedError

    def begin(self, state: ClientState) -> None:
        """Starts the request's time. Otherwise the first `prepare` does so."""
        if not self._deadline:
            self._deadline = monotonic() + state.timeout_s

    def end_by(self, deadline: float) -> None:
        """For a request that shares its time with others. Call it before the request begins."""
        self._deadline = deadline

    def prepare(self, state: ClientState) -> str:
        """Sets `node`, `message`, `sent_at` and `wait_s`, and returns the name of the pool to use.

        A TaoError from it is for `fail`.
        """
        now, timeout_s, chooser = monotonic(), state.timeout_s, state.chooser
        if not self._deadline:
            self._deadline = now + timeout_s
        self._state = state
        self.sent_at = now
        self.wait_s = self._deadline - now
        self.pause_s = 0.0
        if self.wait_s <= 0:
            self._stage = _NOTHING
            self._choose_node()
            raise Unavailable(f"no time was left to ask {self.node.address}")
        sequence_id = next(state.sequence_ids)
        sequence_id &= _SEQUENCE_MASK
        if self._stage == _NOTHING and self._only is None and now >= chooser.refresh_at:
            self.node = chooser.begin_refresh(now)
            return self._ask_for_map(_REFRESH, sequence_id)
        if self._stage != _PROBE:
            self._choose_node()
            # A frozen process still accepts connections, and a write sent to it would be in doubt.
            if self.node.silent:
                self.node.avoid(now)  # So that one call finds out, while the others stay away.
                return self._ask_for_map(_PROBE, sequence_id)
        if not self._is_write and len(self._route.nodes) > 1:
            self.wait_s = min(self.wait_s, timeout_s / 2)  # Leaves time for another, if this is frozen.
        self._stage = _CALL
        self.message = self.encode(self.node, state.own_writes, sequence_id)
        members = self._route.members
        return self.node.address if members is None or self.node in members else DETOUR + self.node.address

    def sends_write(self) -> bool:
        return self._is_write and self._stage == _CALL

    def accept(self, reply: bytes) -> bool:
        """True if `result` is now set. Raises the call's error if that is final."""
        node = self.node
        if self._stage != _CALL or node.failures or not node.reached:
            node.answered()
        if self._stage == _REFRESH:
            self._state.learn_map(node, reply)
        if self._stage != _CALL:
            return False
        try:
            self.result = self.decode(node, self._state.own_writes, reply)
        except (BadReply, TaoError) as error:
            return self.fail(error)
        if self._retries is not None:
            self._retries.succeeded_at(node)
        return True

    def fail(self, error: Exception) -> bool:
        """Takes Lost, BadReply or a TaoError, and otherwise does as `accept`."""
        self._note_loss(error)
        if self._stage == _REFRESH:  # That never fails the call: the old map still leads to a node.
            self._state.chooser.refresh_soon()
        elif isinstance(error, (Lost, BadReply, Unavailable, Overloaded)) or (
            self.can_resend and isinstance(error, OutcomeUnknown)
        ):
            self._stage = _NOTHING
            retries = self._get_retries()
            self.pause_s = retries.pause_after(error, self.node, self._route, self.sent_at, self._deadline)
        elif isinstance(error, InvalidArgument) and _is_unknown_to_node(error.message):
            raise InvalidArgument(
                f"node {self.node.address} is of an older release, and must be upgraded first"
            )
        else:
            raise error
        return False

    def _note_loss(self, error: Exception) -> None:
        if isinstance(error, Lost):
            self._state.note_failure(self.node, error)

    def _get_retries(self) -> Retries:
        if self._retries is None:
            self._retries = Retries(self._is_write, self._state.timeout_s)
        return self._retries

    def _choose_node(self) -> None:
        chooser = self._state.chooser
        route = self._only or (chooser.by_slot[self._slots[0]] if self._slots else chooser.anywhere)
        node = route.any_peer() if self._spreads and self._state.spread_reads else route.nodes[0]
        if self._retries is not None or node.avoid_until > self.sent_at:
            node = self._retries.pick(route, self.sent_at) if self._retries else route.pick(self.sent_at, {})
        self._route, self.node = route, node

    def _ask_for_map(self, stage: int, sequence_id: int) -> str:
        self._stage = stage
        self.wait_s = min(self._state.connect_timeout_s, self.wait_s)
        self.message = GET_CLUSTER_MAP.encode(sequence_id, (ClusterMapRequest(),))
        return self.node.address


class Plain(Request):
    """A call that no cache is involved in."""

    def __init__(self, call: CallCodec, argument: object, only: ShardNodes | None = None) -> None:
        self._start((), only, False, False)
        self._call = call
        self._argument = argument

    def encode(self, node: KnownNode, own: OwnWrites, sequence_id: int) -> bytes:
        return self._call.encode(sequence_id, (self._argument,))

    def decode(self, node: KnownNode, own: OwnWrites, reply: bytes) -> Any:
        return self._call.decode(reply)


@dataclass(frozen=True, slots=True)
class ReadKind(Generic[R]):
    """A kind of read, as queries, and as the faster basic call if there is one."""

    basic: CallCodec | None
    # Both take the read's arguments; `answer` takes the reply before them.
    queries: Callable[..., list[Query]]
    answer: Callable[..., R]
    want_hot: bool | None = None
    want_versions: bool | None = None
    is_atomic: bool = False
    part_of: bytes | None = None  # As in a ReadRequest.
    want_sequences: bool | None = None


class RoutedRead(Request):
    def __init__(
        self,
        kind: ReadKind[Any],
        args: tuple[Any, ...],
        slots: Sequence[int],
        strong: bool,
        ticket: bytes | None,
    ) -> None:
        self._start(slots, None, False, True)
        self._question = kind
        self._args = args
        self._strong = strong
        self._ticket = None if ticket is None else from_text(ticket)
        self._tickets: list[bytes] | None = None  # Those of the last attempt.

    def encode(self, node: KnownNode, own: OwnWrites, sequence_id: int) -> bytes:
        freshness, kind = self._freshness(node, own), self._question
        self._basic = kind.basic if freshness is None else None
        if self._basic is not None:
            return self._basic.encode(sequence_id, self._args)
        request = ReadRequest(
            self.queries(), freshness, kind.want_hot, kind.want_versions, kind.part_of, kind.want_sequences
        )
        return self._general().encode(sequence_id, (request,))

    def decode(self, node: KnownNode, own: OwnWrites, reply: bytes) -> Any:
        if self._basic is not None:
            return self._basic.decode(reply)
        batch = self._general().decode(reply)
        if not batch.degraded and node.distinct and own.concerns(self._slots):
            own.note_current(node, self._slots, self.sent_at)
        return self.answer(batch)

    def queries(self) -> list[Query]:
        return self._question.queries(*self._args)

    def answer(self, reply: Any) -> Any:
        """The read's result, from the reply to its `queries`."""
        return self._question.answer(reply, *self._args)

    def demands(self) -> tuple[bool, bytes | None]:
        """The caller's `strong` and `ticket`."""
        return self._strong, self._ticket

    def _general(self) -> CallCodec:
        return READ_ATOMIC if self._question.is_atomic else READ_BATCH

    def _freshness(self, node: KnownNode, own: OwnWrites) -> Freshness | None:
        freshness = None
        if self._strong:
            freshness = Freshness(strong=True)
        elif own.concerns(self._slots):
            freshness = own.demand(node, self._slots)
        if self._ticket is not None:
            freshness = freshness or Freshness()
            freshness.tickets = [*(freshness.tickets or ()), self._ticket]
        self._tickets = None if freshness is None else freshness.tickets
        return freshness

    def fail(self, error: Exception) -> bool:
        """A node of the last release refuses a wide ticket, and is asked for a strong read instead."""
        is_refused = isinstance(error, InvalidArgument) and error.message == foreign_ticket().message
        if is_refused and self._tickets and Demands.of(self._tickets).names:
            self._strong, self._ticket, self._tickets = True, None, None
            return False
        return Request.fail(self, error)


_FIND: ReadKind[Any] = ReadKind(None, lambda _request: [], lambda reply, _request: reply)


class RoutedFind(RoutedRead):
    """Its result is the FindReply. `slots` are those that an earlier reply has named, if any."""

    def __init__(
        self, request: FindRequest, slots: Sequence[int], strong: bool, ticket: bytes | None
    ) -> None:
        RoutedRead.__init__(self, _FIND, (request,), slots, strong, ticket)
        self.request = request

    def encode(self, node: KnownNode, own: OwnWrites, sequence_id: int) -> bytes:
        self.request.freshness, self._basic = self._freshness(node, own), None
        return FIND_OBJECT.encode(sequence_id, (self.request,))

    def _general(self) -> CallCodec:
        return FIND_OBJECT
