"""What makes a call that writes safe to send again: its id, its expiry, and whether it is in doubt.

- An attempt is in doubt if it may have been applied. From then on the call keeps its id and its expiry,
  goes only to nodes that understand them, and ends with a result or as OutcomeUnknown.
- A refusal speaks only of its own attempt, so it settles no doubt.
- An attempt that had no id, or went to an old node, cannot be followed by another once it is in doubt.
"""

from collections.abc import Sequence
from os import urandom
from time import monotonic
from typing import Any

from tao.client.requests.attempts import Request
from tao.client.requests.calls import BadReply, CallCodec
from tao.client.requests.clock import ConnectionClock
from tao.client.requests.own_writes import OwnWrites
from tao.client.requests.retries import ClientClosed, Lost, NodeTooOld
from tao.client.requests.routing import KnownNode
from tao.messages.public import Reservation, WriteAttempt
from tao.model.errors import InvalidArgument, OutcomeUnknown, TaoError, Unavailable
from tao.model.resending import CALL_ID_BYTES, EXPIRED, MAX_CALL_LIFE_S, MAX_REQUEST_ID_BYTES, NO_LOG
from tao.native import memory

# How long a client goes without ids after a leader could not record one.
WITHOUT_IDS_S = 1.0
# By default a node answers within 6 s. So a longer silence, from a node that answers pings, is a lost call.
PATIENCE_S = 7.0

# A message ends with `expiresMs`, and the stop bytes of the attempt, the request and the arguments.
_EXPIRY_FROM_END = 8 + 3


def checked_request_id(request_id: str | bytes | None) -> bytes | None:
    if request_id is None:
        return None
    if not isinstance(request_id, (str, bytes)):
        raise InvalidArgument(f"request_id must be str or bytes, not {type(request_id).__name__}")
    try:
        encoded = request_id.encode() if isinstance(request_id, str) else bytes(request_id)
    except UnicodeError:
        raise InvalidArgument("request_id cannot be encoded as UTF-8") from None
    if not 0 < len(encoded) <= MAX_REQUEST_ID_BYTES:
        raise InvalidArgument(f"request_id must have 1 to {MAX_REQUEST_ID_BYTES} bytes, not {len(encoded)}")
    return encoded


class WriteInProgress(Request):
    """`request` is any record that has a `request_id`, and `attempt` as its last field."""

    def __init__(self, call: CallCodec, request: Any, slots: Sequence[int]) -> None:
        self._start(slots, None, True, False)
        self.reservation: Reservation | None = None
        self._call = call
        self._request = request
        self._call_id: bytes | None = None
        self._expires_at = 0.0
        self._clock: ConnectionClock | None = None
        self._doubt: str | None = None  # The reason of the first attempt that ended in doubt.
        self._silences = 0

    def encode(self, node: KnownNode, own: OwnWrites, sequence_id: int) -> bytes:
        is_resend = self._doubt is not None
        if not is_resend:
            self._choose_id()
        self._sequence_id = sequence_id
        self._request.attempt = WriteAttempt(
            call_id=self._call_id, is_resend=is_resend or None, reservation=self.reservation, expires_ms=0
        )
        return self._call.encode(sequence_id, (self._request,))

    def stamp(self, clock: ConnectionClock | None) -> bytes:
        self._clock = clock
        if clock is None:
            self._check_old_node()
            self.can_resend, self.reply_by = False, self._deadline
            self._request.attempt = None
            return self._call.encode(self._sequence_id, (self._request,))
        self._set_times(monotonic())
        message = bytearray(self.message)
        memory.store(message, len(message) - _EXPIRY_FROM_END, 8, clock.to_ms(self._expires_at))
        return memory.to_bytes(message, 0, len(message))

    def fail(self, error: Exception) -> bool:
        refusal = error.message if isinstance(error, Unavailable) else None
        if refusal == EXPIRED and self._clock is not None:
            self._clock.distrust()
        if refusal == NO_LOG and self._doubt is None and self._call_id is not None:
            self._state.ids_from = monotonic() + WITHOUT_IDS_S
            return False
        is_lost = isinstance(error, Lost) and error.sent
        if self.sends_write() and (is_lost or isinstance(error, (OutcomeUnknown, BadReply))):
            self._note_doubt(error)
            if not self.can_resend:
                self._note_loss(error)
                return self._give_up(error)
        if self._doubt is None:
            return Request.fail(self, error)
        try:
            return Request.fail(self, error)
        except (ClientClosed, TaoError):
            return self._give_up(error)

    def _choose_id(self) -> None:
        """Call this only while no attempt is in doubt, which also means that nothing has been applied."""
        if self.sent_at < self._state.ids_from:
            self._call_id = None
        elif self._call_id is None or self._expires_at < self._deadline:
            self._call_id = urandom(CALL_ID_BYTES)

    def _set_times(self, now: float) -> None:
        self.can_resend = self._call_id is not None
        if self._doubt is None:
            self._expires_at = (
                min(self._deadline, now + MAX_CALL_LIFE_S) if self.can_resend else self._deadline
            )
        patience_s = PATIENCE_S * (1 + self._silences)
        self.reply_by = min(self._expires_at, now + patience_s) if self.can_resend else self._expires_at

    def needs_this_release(self) -> bool:
        """Whether an older node would refuse it, or ignore a part of it."""
        return False

    def _check_old_node(self) -> None:
        if self._request.request_id is not None:
            raise NodeTooOld(f"{self.node.address} is too old to honour a request_id: upgrade that node")
        if self.needs_this_release():
            raise NodeTooOld(
                f"{self.node.address} is too old for transactions and their conditions: upgrade that node"
            )
        if self._doubt is not None and self._call_id is not None:
            raise NodeTooOld(f"{self.node.address} is too old to recognise a write that is sent again")

    def _note_doubt(self, error: Exception) -> None:
        if self._doubt is None:
            self._doubt = _reason(error)
        if self.can_resend and self._call_id is not None:
            self._deadline = self._expires_at
        if isinstance(error, Lost) and error.timed_out:
            self._silences += 1
        self._get_retries().is_in_doubt = True

    def _give_up(self, error: Exception) -> bool:
        """Ends a call that is in doubt. A subclass may set `result` instead, and return True."""
        first, last = self._doubt, _reason(error)
        is_news = last != first and monotonic() < self._deadline
        raise OutcomeUnknown(f"{first}; then {last}" if is_news else str(first)) from None


def _reason(error: Exception) -> str:
    return error.message if isinstance(error, OutcomeUnknown) else str(error)
