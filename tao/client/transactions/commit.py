"""One call of `transaction`: how each attempt ends, and whether and when another begins.

A driver runs the function within `attempt`, and carries out `finish`. If `finish` gives False, the driver
waits for `pause_s` or until it is woken, and then starts another attempt. At the end the driver calls
`close`.
"""

import random
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from time import monotonic

from tao.client.methods.objects import ObjectMethods
from tao.client.methods.unsigned_ids import unsigned_errors
from tao.client.requests.contention import Contender
from tao.client.requests.retries import ClientClosed
from tao.client.requests.steps import Steps
from tao.client.transactions.attempt import TransactionAttempt, failure_of
from tao.client.transactions.reads import describe_list
from tao.client.writes.kinds import RoutedWrite
from tao.messages.public import EdgeAction, EdgeWrite, ObjectAction, Reservation, WriteReply, WriteRequest
from tao.model.errors import Conflict, InvalidArgument, Overloaded, TaoError, Unavailable
from tao.model.limits import MAX_RESERVATION_MS, MAX_TRANSACTION_WRITES
from tao.model.types.inverses import EdgeKey
from tao.model.writes import Write, is_check

# The first pause is at most this many times as long as the attempt was, and no pause is over MAX_PAUSE_S.
PAUSE_FACTOR = 16
MAX_PAUSE_S = 1.0
# The longest wait for each of the client's own earlier transactions, as a share of `timeout_s`.
_TURN_SHARE = 0.05
# The share of `timeout_s` that is kept for the commit. With less, it might well end as OutcomeUnknown.
_COMMIT_SHARE = 0.1
# A reservation must last for a few round trips, and for a run of the function that is slower than the last.
RESERVED_S = 0.25
_RESERVED_RUNS = 3

_PLACE_IN_BATCH = re.compile(r"^(edges|objects)\[\d+\]: ")  # The caller never saw that batch.
_jitter = random.SystemRandom()


class TransactionCall:
    def __init__(self, client: ObjectMethods, function: object, wake: Callable[[], object]) -> None:
        if not callable(function):
            raise InvalidArgument(f"transaction takes a function, not {type(function).__name__}")
        if client._closed:
            raise ClientClosed
        self.pause_s = 0.0
        self._client = client
        self._timeout_s = client._state.timeout_s
        self._deadline = monotonic() + self._timeout_s
        self._commit_s = self._timeout_s * _COMMIT_SHARE  # The time that is kept for a commit.
        self._contender = Contender(wake)
        self._has_joined = False
        self._attempts = 0
        self._strong = False
        self._token: bytes | None = None  # The token of the reservation that the next attempt has.
        self._stale: list[object] = []  # What ended each attempt so far.
        self._changed: str | None = None  # The last item of `_stale`, in words.

    @contextmanager
    def attempt(self) -> Iterator[TransactionAttempt]:
        self._attempts += 1
        self._began = monotonic()
        self._attempt = TransactionAttempt(self._client, self._deadline, self._strong)
        try:
            yield self._attempt
        finally:
            self._attempt.is_open = False

    def close(self) -> None:
        self._client._state.contenders.leave(self._contender)

    def finish(self, raised: Exception | None) -> Steps[bool]:
        """Gives True if the function's result or exception stands, and False if it must run again."""
        with unsigned_errors(self._client._state.unsigned_ids):
            return (yield from self._finish(raised))

    def _finish(self, raised: Exception | None) -> Steps[bool]:
        attempt = self._attempt
        if attempt.is_late:
            raise self._out_of_time() from None
        if isinstance(raised, Unavailable | Overloaded | ClientClosed):
            # The reads are not checked, since the nodes that just failed could not check them either.
            if self._changed is not None and monotonic() + self._commit_s >= self._deadline:
                raise self._out_of_time() from raised
            return True
        if (changed := attempt.view.reads.changed) is not None:
            return self._again(changed, changed)
        if raised is None:
            batch = self._batch(with_writes=True)
            if self._gives_way(batch):
                return False
            error = yield from self._send(batch)
            if error is None:
                return True
            if (check := _failed_check(batch, error)) is not None:
                return self._again(check, _describe(check))
            if error.write_index is None:
                raise error
            # A write has failed. If a read was stale, the function might not have made that write, so the
            # error is raised only if the reads hold.
            if (yield from self._reads_hold()):
                raise type(error)(_PLACE_IN_BATCH.sub("", error.message))
            return False
        return (yield from self._reads_hold())

    def _gives_way(self, batch: WriteRequest) -> bool:
        """Whether to let this client's earlier transactions go first, which happens once at most.

        If so, sets `pause_s`.
        """
        contender, state = self._contender, self._client._state
        writes: list[Write] = [*batch.edges, *batch.objects]
        contender.reads = _keys_checked(filter(is_check, writes))
        contender.writes = _keys_changed(
            [each for each in writes if not is_check(each)], state.chooser.inverses
        )
        if self._has_joined or not contender.reads:
            return False
        self._has_joined = True
        ahead, spare_s = state.contenders.join(contender), self._spare_s()
        if not ahead or spare_s <= 0:
            return False
        contender.has_lost = True
        self.pause_s = min(ahead * _TURN_SHARE * self._timeout_s, spare_s / 2)
        return True

    def _spare_s(self) -> float:
        return self._deadline - self._commit_s - monotonic()

    def _reads_hold(self) -> Steps[bool]:
        batch = self._batch(with_writes=False)
        if (error := (yield from self._send(batch))) is None:
            return True
        if (check := _failed_check(batch, error)) is None:
            raise error
        return self._again(check, _describe(check))

    def _batch(self, *, with_writes: bool) -> WriteRequest:
        reads, log = self._attempt.view.reads, self._attempt.view.log
        edges = [write for write, _ in log.edges] if with_writes else []
        objects = reads.object_checks() + ([write for write, _ in log.objects] if with_writes else [])
        return WriteRequest(
            reads.edge_checks(MAX_TRANSACTION_WRITES - len(edges) - len(objects)) + edges, objects
        )

    def _send(self, batch: WriteRequest) -> Steps[TaoError | None]:
        writes: list[Write] = [*batch.edges, *batch.objects]
        if not writes:
            return None
        began, only_checks = monotonic(), all(map(is_check, writes))
        if began + self._commit_s >= self._deadline:
            raise self._out_of_time()
        request = RoutedWrite(batch, True, None)
        request.end_by(self._deadline)
        if any(map(is_check, writes)):
            keep_ms = int(1000 * (RESERVED_S + _RESERVED_RUNS * (began - self._began)))
            request.reservation = Reservation(min(keep_ms, MAX_RESERVATION_MS), self._token)
        with self._client._writing(batch):
            [outcome] = yield [request]
        self._token = outcome.reservation_token if isinstance(outcome, WriteReply) else None
        # With a token, the time was spent waiting for a turn, so it does not show how long a commit takes.
        if self._token is None:
            self._commit_s = min(max(self._commit_s, 2 * (monotonic() - began)), self._timeout_s / 2)
        error = failure_of(outcome, only_checks=only_checks)
        if error is None and not only_checks:
            self._fill_in(outcome)
        elif isinstance(error, InvalidArgument) and error.write_index is None:
            if len(writes) > MAX_TRANSACTION_WRITES:
                return InvalidArgument(f"{error.message}; each check of a transaction's reads is a write")
            return InvalidArgument(_PLACE_IN_BATCH.sub("", error.message))
        return error

    def _fill_in(self, reply: WriteReply) -> None:
        """Replaces what was provisional in the results that the function was given."""
        log = self._attempt.view.log
        for kept, results in ((log.edges, reply.edges), (log.objects, reply.objects)):
            for (write, given), real in zip(kept, results[len(results) - len(kept) :], strict=True):
                if given is not None:
                    given.version, given.created = real.version, real.created
                    if isinstance(write, EdgeWrite):
                        given.id = real.id
        for each in self._attempt.replies:
            each.ticket = reply.ticket

    def _again(self, stale: object, changed: str) -> bool:
        """Sets `pause_s` and gives False, or raises Conflict if there is no time for another attempt."""
        # A failed check brings its node up to date. If the same check fails again, or a read was degraded,
        # later attempts read from the database.
        self._strong = self._strong or self._attempt.was_degraded or stale in self._stale[-1:]
        self._stale.append(stale)
        self._changed, self._contender.has_lost = changed, True
        if (spare_s := self._spare_s()) <= 0:
            raise self._out_of_time() from None
        if self._token is not None:
            self.pause_s = 0
            return False
        # The first pause is the longest, which spreads out the competing callers. If pauses grew instead,
        # each newcomer would have a better chance than a caller that has been losing for long.
        longest_s = (monotonic() - self._began) * max(PAUSE_FACTOR / len(self._stale), 2)
        self.pause_s = _jitter.uniform(0, min(longest_s, MAX_PAUSE_S, spare_s / 4))
        return False

    def _out_of_time(self) -> Conflict:
        reason = "it waited too long for others" if self._contender.has_lost else "its function took too long"
        if self._changed is not None:
            reason = f"what it read kept changing, last of all {self._changed}"
        return Conflict(
            f"the transaction wrote nothing in timeout_s ({self._timeout_s:g} s) and"
            f" {self._attempts} attempt{'s' * (self._attempts > 1)}: {reason}"
        )


def _keys_checked(checks: Iterable[Write]) -> set[Hashable]:
    """An object's key is its id, a list's is its type and from_id, and an edge's also has its to_id."""
    keys: set[Hashable] = set()
    for each in checks:
        if isinstance(each, EdgeWrite):
            keys.add(EdgeKey.of(each)[: 2 if each.action == EdgeAction.CHECK_LIST else 3])
        elif each.id is not None:
            keys.add(each.id)
    return keys


def _keys_changed(writes: Iterable[Write], inverses: Mapping[int, int]) -> set[Hashable]:
    keys: set[Hashable] = set()
    for each in writes:
        if not isinstance(each, EdgeWrite):
            keys.add(each.id)
            continue
        keys |= {EdgeKey.of(each), (each.assoc_type, each.from_id)}
        if (inverse := inverses.get(each.assoc_type)) is not None:
            keys |= {(inverse, each.to_id, each.from_id), (inverse, each.to_id)}
    return keys


def _failed_check(batch: WriteRequest, error: TaoError) -> Write | None:
    if not isinstance(error, Conflict) or error.write_index is None:
        return None
    writes: list[Write] = [*batch.edges, *batch.objects]
    return writes[error.write_index] if is_check(writes[error.write_index]) else None


def _describe(check: Write) -> str:
    if isinstance(check, EdgeWrite):
        whole = describe_list(check.assoc_type, check.from_id)
        return whole if check.action == EdgeAction.CHECK_LIST else f"the edge to id {check.to_id} in {whole}"
    if check.action == ObjectAction.CHECK_VALUE:
        return f"a value of unique field {next(iter(check.fields or ()))!r}"
    return f"object {check.id}"
