"""Callers' own request ids, which last for a day.

The first call with an id *claims* the id, by storing a note with its call id and a fingerprint of its writes.
Later calls take that call id as their own, and so are resends of the first. Their outcomes are kept in a
table, since the log lasts only half a minute.
"""

from collections.abc import Sequence
from hashlib import blake2b
from struct import Struct
from typing import Any, NamedTuple

from msgspec.structs import asdict

from tao.catalog.upgrade import UpgradeGate
from tao.concurrency.background import Pacer
from tao.model.errors import InvalidArgument, TaoError, Unavailable
from tao.model.resending import MAX_REQUEST_ID_BYTES
from tao.model.values import from_values
from tao.routing.actions import NOTE
from tao.routing.forwarder import Forwarder
from tao.routing.operations import Operation, Options
from tao.routing.outcomes import pack

# The spaces of notes. A kept outcome has its operation's index as its space, and that is never negative.
_CLAIMS = -1
_TOTALS = -2
_DIGEST_BYTES = 16
# An outcome must outlive its claim, whatever the clocks of their two databases say.
_EXTRA_MS = 600_000
# These may differ between calls that ask for the same thing.
_NOT_COMPARED = frozenset(("request_id", "attempt", "removed_before", "fields"))
_as_words = Struct(">qq").unpack


class Claim(NamedTuple):
    namespace: str | None
    request_id: bytes
    fingerprint: bytes
    call_id: bytes


class RequestIds:
    def __init__(self, forwarder: Forwarder, gate: UpgradeGate, ttl_s: float) -> None:
        self.kept_ms = int(1000 * ttl_s) + _EXTRA_MS  # How long outcomes are kept.
        self._forwarder = forwarder
        self._gate = gate
        self._ttl_ms = int(1000 * ttl_s)

    async def claim(self, claims: Sequence[Claim], deadline: float) -> list[bytes | TaoError]:
        """Returns, for each claim, the call id that its request id belongs to, or an error."""
        try:
            await self._gate.open(deadline)
        except TaoError as error:
            return [_refusal(error)] * len(claims)
        notes = [
            _note(
                _CLAIMS,
                _digest([each.namespace, each.request_id]),
                each.fingerprint + each.call_id,
                self._ttl_ms,
            )
            for each in claims
        ]
        await self._forwarder.deliver(notes, deadline)
        return [_call_id_in(note, claim) for note, claim in zip(notes, claims, strict=True)]

    async def total(self, call_id: bytes, total: int | None, deadline: float) -> int | None:
        """Stores how much a call removed in all of its steps, unless a total is already stored.

        Returns the stored total, or None if the call has not ended. A `total` of None only asks.
        """
        note = _note(
            _TOTALS, call_id, None if total is None else total.to_bytes(8, signed=True), self.kept_ms
        )
        await self._forwarder.deliver([note], deadline)
        stored = _stored_in(note)
        if isinstance(stored, TaoError):
            raise stored
        return None if stored is None else int.from_bytes(stored, signed=True)


def check_request_id(request_id: bytes) -> None:
    if not 0 < len(request_id) <= MAX_REQUEST_ID_BYTES:
        raise InvalidArgument(f"requestId must have 1 to {MAX_REQUEST_ID_BYTES} bytes, not {len(request_id)}")


async def fingerprint_of(records: Sequence[Any], *, is_atomic: bool = False) -> bytes:
    """A digest of writes or a request. Unset fields are left out, so that the IDL can gain new fields."""
    whole, pacer = blake2b(pack(is_atomic), digest_size=_DIGEST_BYTES), Pacer()
    for record in records:
        if pacer.is_due():
            await pacer.rest()
        given = [
            (name, value)
            for name, value in asdict(record).items()
            if value is not None and value is not False and name not in _NOT_COMPARED
        ]
        of_fields = 0  # A sum, since a map may come in any order.
        for name, value in (getattr(record, "fields", None) or {}).items():
            if pacer.is_due():
                await pacer.rest()
            of_fields += int.from_bytes(_digest([name, _scalar(name, value)]))
        whole.update(pack([given, str(of_fields)]))
    return whole.digest()


def _scalar(name: str, value: Any) -> object:
    try:
        return from_values({name: value})[name]
    except InvalidArgument:  # That write is refused, and the others go on.
        return None


def _digest(value: object) -> bytes:
    return blake2b(pack(value), digest_size=_DIGEST_BYTES).digest()


def _note(space: int, key: bytes, data: bytes | None, kept_ms: int) -> Operation:
    high, low = _as_words(key)
    return Operation(NOTE, space, high, low, data, Options(kept_ms=kept_ms))


def _stored_in(note: Operation) -> bytes | TaoError | None:
    assert note.outcome is not None
    error = note.outcome.error()
    return note.outcome.data if error is None else _refusal(error)


def _call_id_in(note: Operation, claim: Claim) -> bytes | TaoError:
    stored = _stored_in(note)
    assert stored is not None
    if isinstance(stored, TaoError):
        return stored
    if stored[:_DIGEST_BYTES] != claim.fingerprint:
        return InvalidArgument("this request id was used for other writes")
    return stored[_DIGEST_BYTES:]


def _refusal(error: TaoError) -> TaoError:
    """The error says that nothing was applied, which is true even if the note's outcome is unknown."""
    kind = InvalidArgument if isinstance(error, InvalidArgument) else Unavailable
    return kind(f"the request id cannot be recorded: {error.message}")
