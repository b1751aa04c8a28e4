"""One run of a transaction's function: it answers the function's calls, and fetches what they need."""

from collections.abc import Callable
from contextlib import closing
from time import monotonic
from typing import Any, TypeVar

from msgspec.structs import replace

from tao.client.methods.batches import WITH_VERSIONS
from tao.client.methods.objects import ObjectMethods
from tao.client.requests.attempts import Plain, Request, RoutedRead
from tao.client.requests.calls import GET_CLUSTER_MAP
from tao.client.requests.steps import Steps, Work
from tao.client.transactions.reads import AttemptOver, Need, RemovalProbe, Unread, for_each
from tao.client.transactions.view import GraphView
from tao.client.writes.kinds import RoutedWrite
from tao.messages.public import (
    ClusterMap,
    ClusterMapRequest,
    EdgeAction,
    EdgeWrite,
    ErrorCode,
    FindRequest,
    Query,
    WriteReply,
    WriteRequest,
)
from tao.model.errors import InvalidArgument, TaoError, Unavailable, error_for

R = TypeVar("R")


class ViewRequest(Request):
    """What a transaction's method gives in place of a request to a node."""

    def __init__(
        self, evaluate: Callable[[GraphView], Any], strong: bool = False, ticket: bytes | None = None
    ) -> None:
        self.evaluate = evaluate
        self.demands = strong, ticket


class TransactionAttempt:
    def __init__(self, client: ObjectMethods, deadline: float, strong: bool) -> None:
        self.view = GraphView()
        self.is_open = True
        self.is_late = False  # The attempt has stopped its function for lack of time.
        self.was_degraded = False
        self.replies: list[WriteReply] = []  # The replies to `write_batch`, which get the commit's ticket.
        self._client = client
        self._deadline = deadline
        self._strong = strong

    def steps(self, work: Work[R]) -> Steps[R]:
        """Runs the work of one of `tx`'s methods, and yields only the requests that must go to a node."""
        if isinstance(work, Request):
            answer: R = yield from self._answer(work)
            return answer
        self._check_going()
        with closing(work):
            outcome = None
            while True:
                try:
                    asked = work.send(outcome)
                except StopIteration as done:
                    answer = done.value
                    return answer
                outcome = yield from self._answer(asked)

    def _answer(self, asked: Request | list[Request]) -> Steps[Any]:
        if isinstance(asked, list):
            parts = list(map(_of_view, asked))
            request = ViewRequest(lambda view: for_each(parts, lambda part: part.evaluate(view)))
            request.demands = parts[0].demands
        else:
            request = _of_view(asked)
        while True:
            self._check_going()
            try:
                return request.evaluate(self.view)
            except Unread as unread:
                needs = list(unread.needs.values())
            strong, ticket = request.demands
            yield from ending_by(self._deadline, self._fetch(needs, strong or self._strong, ticket))

    def _check_going(self) -> None:
        if not self.is_open:
            raise RuntimeError("this transaction is over: use tx only until its function returns")
        if self.view.reads.changed is not None:
            raise AttemptOver(f"{self.view.reads.changed} has changed, so the transaction starts again")
        if monotonic() >= self._deadline:
            self.is_late = True
            raise AttemptOver("the transaction has run out of time")

    def _fetch(self, needs: list[Need], strong: bool, ticket: bytes | None) -> Steps[None]:
        client, reads = self._client, self.view.reads
        if queries := [each for each in needs if isinstance(each, Query)]:
            reply = yield from client._read_batch(queries, strong, ticket, lambda it: it, WITH_VERSIONS)
            self.was_degraded |= reply.degraded
            for query, result in zip(queries, reply.results, strict=True):
                reads.record(query, result)
        for request in [each for each in needs if isinstance(each, FindRequest)]:
            found = yield from client._find(replace(request), strong, ticket)
            self.was_degraded |= found.degraded
            reads.record_find(request, found)
        if probes := [each for each in needs if isinstance(each, RemovalProbe)]:
            for start in range(0, len(probes), client._pool_size):
                some = probes[start : start + client._pool_size]
                outcomes = yield [RoutedWrite(_probing(each), True, None) for each in some]
                reads.forbidden = dict(zip(some, map(_is_forbidden, outcomes), strict=True)) | reads.forbidden
        if None in needs:
            # The client's own map may be seconds old, and one that does not discover nodes has none.
            cluster: ClusterMap = yield Plain(GET_CLUSTER_MAP, ClusterMapRequest())
            reads.inverses = {
                each.assoc_type: each.inverse for each in cluster.types if each.inverse is not None
            }


def ending_by(deadline: float, steps: Steps[R]) -> Steps[R]:
    """The same steps, with one deadline for all of their requests."""
    with closing(steps):
        outcome = None
        while True:
            try:
                asked = steps.send(outcome)
            except StopIteration as done:
                result: R = done.value
                return result
            for request in asked if isinstance(asked, list) else [asked]:
                request.end_by(deadline)
            outcome = yield asked


def failure_of(outcome: WriteReply | BaseException, *, only_checks: bool) -> TaoError | None:
    """Why an atomic batch failed, or None. A batch of only checks changes nothing, so is never in doubt."""
    if isinstance(outcome, TaoError):
        error = outcome
    elif isinstance(outcome, BaseException):
        raise outcome
    elif failure := next((each.error for each in outcome.edges + outcome.objects if each.error), None):
        error = error_for(failure.code, failure.message)
        error.write_index = outcome.failed_write
    else:
        return None
    return Unavailable(error.message) if only_checks and error.code == ErrorCode.OUTCOME_UNKNOWN else error


def _of_view(request: Request) -> ViewRequest:
    if isinstance(request, ViewRequest):
        return request
    if not isinstance(request, RoutedRead):
        raise InvalidArgument("a transaction cannot check a scan or assoc_types(): call it on the client")
    queries = request.queries()
    return ViewRequest(lambda view: request.answer(view.read(queries)), *request.demands())


def _probing(probe: RemovalProbe) -> WriteRequest:
    """A batch that finds out whether a timed removal forbids a PUT, since no read shows a removal's time.

    The batch always fails, and so changes nothing. The first CHECK fails if the PUT was forbidden, and the
    second fails if the PUT worked.
    """
    writes = [
        EdgeWrite(EdgeAction.REMOVE, *probe.edge),
        EdgeWrite(EdgeAction.PUT, *probe.edge, time=probe.time, keep_newer=True),
        EdgeWrite(EdgeAction.CHECK, *probe.edge, if_exists=True),
        EdgeWrite(EdgeAction.CHECK, *probe.edge, if_version=0),
    ]
    return WriteRequest(writes, [])


def _is_forbidden(outcome: WriteReply | BaseException) -> bool:
    error = failure_of(outcome, only_checks=True)
    assert error is not None
    if error.code != ErrorCode.CONFLICT or error.write_index not in (2, 3):
        error.write_index = None
        raise error
    return error.write_index == 2
