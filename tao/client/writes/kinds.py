"""Each kind of write in progress, and what its reply adds to the client's own writes."""

from collections.abc import Callable, Iterator
from time import monotonic
from typing import Any

from tao.client.requests.attempts import slot_for
from tao.client.requests.calls import POP_ASSOCS, WRITE_ATOMIC, WRITE_BATCH, BadReply, CallCodec
from tao.client.requests.own_writes import ANY_SLOT, OwnWrites
from tao.client.requests.retries import TIMER_SLACK_S
from tao.client.requests.routing import KnownNode
from tao.client.writes.outcomes import Outcomes, is_unknown
from tao.client.writes.resends import WriteInProgress
from tao.messages.public import ClearRequest, ErrorCode, PopRequest, PurgeRequest, WriteReply, WriteRequest
from tao.model.errors import OutcomeUnknown, error_for
from tao.model.resending import MAX_CALL_LIFE_S
from tao.model.writes import needs_this_release

_NOT_APPLIED = (ErrorCode.UNAVAILABLE, ErrorCode.OVERLOADED)
# A result with one of these errors is the write's first result, and so settles a doubt.
_DEFINITE = (ErrorCode.CONFLICT, ErrorCode.INVALID_ARGUMENT)
# A step's share of `timeout_s`. A lost step can then expire, and leave time for two more attempts.
_STEP_SHARE = 0.4


class RoutedWrite(WriteInProgress):
    """With `answer`, the batch has one write. Its error is raised, or `answer` is given its result."""

    def __init__(self, batch: WriteRequest, atomic: bool, answer: Callable[[Any], Any] | None) -> None:
        if batch.edges:
            first: int | None = batch.edges[0].from_id
        elif batch.objects:
            first = batch.objects[0].near_id if batch.objects[0].id is None else batch.objects[0].id
        else:
            first = None
        slots = () if first is None else (slot_for(first),)
        WriteInProgress.__init__(self, WRITE_ATOMIC if atomic else WRITE_BATCH, batch, slots)
        self._answer = answer
        self._outcomes: Outcomes | None = None
        self._has_new_results = False

    def decode(self, node: KnownNode, own: OwnWrites, reply: bytes) -> Any:
        written: WriteReply = self._call.decode(reply)
        results = written.edges + written.objects
        if len(results) != len(self._request.edges) + len(self._request.objects):
            raise BadReply(f"the reply to {self._call.name} does not have a result for each write")
        is_plain = self._doubt is None
        for result in results:
            if result.error is not None:
                _raise_if_refused_whole(results)
                is_plain = is_plain and not (self.can_resend and any(map(is_unknown, results)))
                break
        own.record(written, node, _touched(self._request, written))
        if written.wide is not None:
            written.ticket, written.wide = written.wide.ticket, None
        if self._answer is None:
            return written if is_plain else self._settle(written)
        error = results[0].error
        if error is None:
            return self._answer(results[0])
        if error.code in _DEFINITE:
            self._doubt = None
        raise error_for(error.code, error.message)

    def needs_this_release(self) -> bool:
        batch = self._request
        ids = [each.from_id for each in batch.edges] + [
            each.near_id if each.id is None else each.id for each in batch.objects
        ]
        is_wide = self._call is WRITE_ATOMIC and len({slot_for(id_) for id_ in ids if id_ is not None}) > 1
        return is_wide or any([needs_this_release(write) for write in batch.edges + batch.objects])

    def _settle(self, written: WriteReply) -> WriteReply:
        """Raises OutcomeUnknown if the batch is to be sent again."""
        if self._outcomes is None:
            self._outcomes = Outcomes(written, self._doubt)
        else:
            self._outcomes.add(written)
        doubt = self._outcomes.open_doubt()
        if doubt is not None:
            self._has_new_results = True
            raise OutcomeUnknown(doubt)
        return self._outcomes.reply()

    def _note_doubt(self, error: Exception) -> None:
        WriteInProgress._note_doubt(self, error)
        if self._outcomes is not None and not self._has_new_results:
            self._outcomes.doubt_refusals(str(self._doubt))
        self._has_new_results = False

    def _give_up(self, error: Exception) -> bool:
        if self._outcomes is None:
            return WriteInProgress._give_up(self, error)
        self.result = self._outcomes.reply()
        return True


def _raise_if_refused_whole(results: list[Any]) -> None:
    """Raises if every write was refused. Retrying a partly refused batch could reorder its writes."""
    for result in results:
        if result.error is None or result.error.code not in _NOT_APPLIED:
            return
    raise error_for(results[0].error.code, results[0].error.message)


def _touched(batch: WriteRequest, written: WriteReply) -> Iterator[int]:
    for edge in batch.edges:
        yield slot_for(edge.from_id)
        yield slot_for(edge.to_id)  # The type may have an inverse.
    for write, result in zip(batch.objects, written.objects, strict=False):
        yield slot_for(result.id if write.id is None else write.id)


class RoutedPop(WriteInProgress):
    def __init__(self, request: PopRequest) -> None:
        WriteInProgress.__init__(self, POP_ASSOCS, request, (slot_for(request.from_id),))

    def decode(self, node: KnownNode, own: OwnWrites, reply: bytes) -> Any:
        popped = self._call.decode(reply)
        own.record(popped, node, ANY_SLOT)
        return popped.edges


class RoutedStep(WriteInProgress):
    """One step of a clear or a purge. It is safe to repeat, and so has no id.

    A lost step could still remove an edge that is added after the clear returns. So a step expires when the
    client stops waiting for it, and the next is not sent before then.
    """

    def __init__(self, call: CallCodec, request: ClearRequest | PurgeRequest, id_: int) -> None:
        WriteInProgress.__init__(self, call, request, (slot_for(id_),))
        self._lost_until = 0.0

    def decode(self, node: KnownNode, own: OwnWrites, reply: bytes) -> Any:
        step = self._call.decode(reply)
        own.record(step, node, ANY_SLOT)
        if self._doubt is not None:  # Nothing says which slots the lost step changed.
            own.record_unknown(ANY_SLOT)
        return step

    def fail(self, error: Exception) -> bool:
        WriteInProgress.fail(self, error)
        self.pause_s = max(self.pause_s, self._lost_until - monotonic())
        return False

    def _choose_id(self) -> None:
        self._call_id = None

    def _set_times(self, now: float) -> None:
        wait_s = min(_STEP_SHARE * self._state.timeout_s, MAX_CALL_LIFE_S)
        self.can_resend = True
        self._expires_at = self.reply_by = min(self._deadline, now + wait_s)

    def _note_doubt(self, error: Exception) -> None:
        WriteInProgress._note_doubt(self, error)
        self._lost_until = self._expires_at + TIMER_SLACK_S
