"""Following the change feed."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from math import inf
from numbers import Real
from time import monotonic

from msgspec.structs import replace

from tao.client.methods.arguments import Opaque, as_cursor, listed
from tao.client.methods.base import BaseClient, Page, operation
from tao.client.methods.objects import Object
from tao.client.requests.attempts import Plain
from tao.client.requests.calls import WATCH_CHANGES
from tao.client.requests.steps import Steps
from tao.messages.json_forms import JsonForm
from tao.messages.public import ChangeKind, Edge, FeedPart, WatchReply, WatchRequest
from tao.model.errors import InvalidArgument, Overloaded, TaoError, Unavailable

log = logging.getLogger(__name__)

# (i, n): the i-th of n disjoint shares of the slots, counting from 0.
Part = tuple[int, int] | None

_RETRY_S = 0.5
_ENDLESS_WAIT_S = 60.0


@dataclass(slots=True)
class GraphChange(JsonForm):
    """One committed change. It has an `edge` or an `object`: the row after a PUT, or before a REMOVE."""

    kind: ChangeKind
    edge: Edge | None
    object: Object | None
    created: bool  # The PUT made the row.
    in_snapshot: bool  # The PUT gives an existing row, and reports no write.
    cursor: bytes  # Pass it as `after` to go on with the next change.


@dataclass(frozen=True)
class ChangePage(Page[GraphChange]):
    caught_up: bool = False  # No more was ready. If false, there may be more even if `items` is empty.


class FeedMethods(BaseClient):
    @operation
    def watch_page(
        self,
        assoc_types: Iterable[int] = (),
        object_types: Iterable[int] = (),
        after: Opaque = None,
        snapshot: bool = False,
        part: Part = None,
        *,
        wait_s: float = 0.0,
        limit: int | None = None,
    ) -> Steps[ChangePage]:
        """One page of `watch`. If there is no change yet, it waits up to `wait_s` for one.

        The page has a cursor even if it is empty.
        """
        if not (isinstance(wait_s, Real) and 0 <= wait_s < inf):
            raise InvalidArgument(f"wait_s must be 0 or more, and finite, not {wait_s!r}")
        types = listed("assoc_types", assoc_types), listed("object_types", object_types)
        request = WatchRequest(*types, as_cursor(after), bool(snapshot), _as_part(part), limit=limit)
        return self._watch_page(request, wait_s)

    def _watch_page(self, request: WatchRequest, wait_s: float) -> Steps[ChangePage]:
        began, timeout_s = monotonic(), self._state.timeout_s
        while True:
            # A call that waited for longer would be taken for one to a frozen node.
            left_s = min(began + wait_s - monotonic(), timeout_s / 4)
            reply: WatchReply = yield Plain(
                WATCH_CHANGES, replace(request, wait_ms=max(0, int(1000 * left_s)))
            )
            waited_s = monotonic() - began + 0.001
            if reply.changes or waited_s >= (wait_s if reply.caught_up else max(wait_s, timeout_s)):
                return ChangePage(_changes_in(reply), reply.cursor, False, reply.caught_up)
            request.after = reply.cursor


class Watch:
    """The state of one `watch`: the arguments for its next `watch_page`."""

    def __init__(
        self,
        assoc_types: Iterable[int],
        object_types: Iterable[int],
        after: Opaque,
        snapshot: bool,
        part: Part,
    ) -> None:
        self._types = listed("assoc_types", assoc_types), listed("object_types", object_types)
        self._after, self._snapshot, self._part = after, snapshot, part
        self._is_failing = False
        self.wait_s = 0.0  # The first page does not wait, so that the watch begins, or fails, at once.

    def arguments(self) -> tuple[list[int], list[int], Opaque, bool, Part]:
        return *self._types, self._after, self._snapshot, self._part

    def take(self, page: ChangePage) -> list[GraphChange]:
        self._after, self.wait_s, self._is_failing = page.cursor, _ENDLESS_WAIT_S, False
        return page.items

    def pause_after(self, error: TaoError) -> float:
        """A watch that has begun outlasts any outage. Other errors are raised."""
        if not self.wait_s or not isinstance(error, Unavailable | Overloaded):
            raise error
        if not self._is_failing:
            log.warning("the change feed cannot be read just now, and will be tried again: %s", error)
        self._is_failing = True
        return _RETRY_S


def _as_part(part: Part) -> FeedPart | None:
    if part is None:
        return None
    if len(pair := listed("part", part)) != 2:
        raise InvalidArgument(f"part must be a pair (i, n), not {part!r}")
    return FeedPart(*pair)


def _changes_in(reply: WatchReply) -> list[GraphChange]:
    start = reply.cursor_start
    return [
        GraphChange(
            each.kind,
            each.edge,
            None if each.graph_object is None else Object.from_wire(each.graph_object),
            each.created,
            each.in_snapshot is True,
            start + each.cursor_end,
        )
        for each in reply.changes
    ]
