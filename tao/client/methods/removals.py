"""Calls that find for themselves which edges to remove: pops, clearing a list, and purging an id."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

from tao.client.methods.base import BaseClient, RequestId, operation
from tao.client.requests.attempts import Plain
from tao.client.requests.calls import CLEAR_ASSOCS, GET_ASSOC_TYPES, PURGE, CallCodec
from tao.client.requests.steps import Steps
from tao.client.writes.kinds import RoutedPop, RoutedStep
from tao.client.writes.resends import checked_request_id
from tao.messages.public import (
    AssocTypesReply,
    AssocTypesRequest,
    ClearReply,
    ClearRequest,
    Edge,
    PopRequest,
    PurgeRequest,
)

Progress = Callable[[int], object]


class RemovalMethods(BaseClient):
    @operation
    def pop_assocs(
        self,
        assoc_type: int,
        from_id: int,
        limit: int = 1,
        newest: bool = False,
        *,
        request_id: RequestId = None,
    ) -> Steps[list[Edge]]:
        """Removes the oldest visible edges, or the newest, and returns them. No other caller gets them.

        After OutcomeUnknown, up to `limit` edges may have been removed. Only the same `request_id` gets them.
        """
        request = PopRequest(assoc_type, from_id, limit, newest or None, checked_request_id(request_id))
        return self._remove(RoutedPop(request))

    @operation
    def clear_assocs(
        self, assoc_type: int, from_id: int, *, progress: Progress | None = None, request_id: RequestId = None
    ) -> Steps[int]:
        """Removes the list's edges, hidden ones too, with their inverses. Returns how many.

        It works in steps, and gives `progress` the number so far after each. After any error, call it again.
        The number leaves out what a step removed if its reply was lost.
        """
        request = ClearRequest(assoc_type, from_id, request_id=checked_request_id(request_id))
        return self._in_steps(CLEAR_ASSOCS, request, from_id, progress)

    @operation
    def purge(self, id: int, *, progress: Progress | None = None, request_id: RequestId = None) -> Steps[int]:
        """As `clear_assocs`, for the id's lists of every type. It then removes the id's object."""
        return self._in_steps(
            PURGE, PurgeRequest(id, request_id=checked_request_id(request_id)), id, progress
        )

    @operation
    def assoc_types(self, from_id: int | None = None) -> Steps[list[int]]:
        """The types of which the id has edges, hidden ones too. With no id, every type ever written."""
        types: set[int] = set()
        cursor = None
        while True:
            reply: AssocTypesReply = yield Plain(GET_ASSOC_TYPES, AssocTypesRequest(from_id, cursor))
            types.update(reply.types)
            if (cursor := reply.cursor) is None:
                return sorted(types)

    def _in_steps(
        self, call: CallCodec, request: ClearRequest | PurgeRequest, id_: int, progress: Progress | None
    ) -> Steps[int]:
        removed = 0
        while True:
            request.removed_before = None if request.request_id is None else removed
            reply: ClearReply = yield from self._remove(RoutedStep(call, request, id_))
            removed += reply.removed
            if progress is not None:
                progress(removed)
            if reply.done:
                return removed if reply.total is None else reply.total

    def _remove(self, removal: RoutedPop | RoutedStep) -> Steps[Any]:
        with nullcontext() if self._local is None else self._local.writing_anywhere():
            return (yield removal)
