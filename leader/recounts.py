"""Recounting lists without holding up other writes.

Counting a long list is slow, so it happens in a snapshot, outside the write batch. What the batch
then applies is the error found, which writes made meanwhile do not alter: they keep count and rows
in step. Two recounts of one list would both correct the same error, so they take turns.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from time import monotonic

from sqlalchemy import Connection

from leader.claims import Claims
from leader.committer import Committer
from leader.reader import Reader
from tao.background import Signal, Tasks, wait_for_all
from tao.errors import NotMine, OutcomeUnknown, TaoError, Unavailable
from tao.keys import slot_of_key
from tao.storage import edges
from tao.storage.fences import Token, read_fences
from tao.storage.snapshots import Fenced
from tao.upstream import Write, is_recount, keys_of_write
from tao.wire.peer_messages import CommitReply

# A recount outlives its caller's deadline, or a very long list could never be recounted.
_COMMIT_WITHIN_S = 30


class Recounts:
    def __init__(self, claims: Claims, reader: Reader, committer: Committer) -> None:
        self._claims = claims
        self._reader = reader
        self._committer = committer
        self._under_way: set[bytes] = set()
        self._finished = Signal()
        self._tasks = Tasks()

    async def submit(self, writes: Sequence[Write], deadline: float) -> CommitReply:
        keys = {keys_of_write(write)[0] for write in writes if is_recount(write)}
        if not await self._finished.until(lambda: self._under_way.isdisjoint(keys), deadline - monotonic()):
            raise Unavailable("another recount of the list is still under way")
        self._under_way |= keys
        task = self._tasks.spawn(self._recount(keys, writes, deadline))
        await wait_for_all([task], deadline)
        result = task.result() if task.done() else OutcomeUnknown("the recount is still under way")
        if isinstance(result, TaoError):
            raise result
        return result

    async def _recount(
        self, keys: set[bytes], writes: Sequence[Write], deadline: float
    ) -> CommitReply | TaoError:
        try:
            tokens = {}
            for slot in map(slot_of_key, keys):
                if (token := self._claims.readable_token(slot)) is None:
                    return self._reader.not_readable(slot)
                tokens[slot] = token
            errors = await self._reader.read_long(partial(_count_errors, keys=keys, tokens=tokens), deadline)
            if self._claims.tokens(tokens) != tokens:
                return NotMine("the list's slot moved during the recount")
            return await self._committer.submit(writes, monotonic() + _COMMIT_WITHIN_S, errors)
        except TaoError as error:
            return error
        finally:
            self._under_way -= keys
            self._finished.notify()


def _count_errors(connection: Connection, keys: set[bytes], tokens: Mapping[int, Token]) -> dict[bytes, int]:
    fences, _now_ms = read_fences(connection, tokens, lock=False)
    for slot, token in tokens.items():
        if slot not in fences or not fences[slot].admits(token):
            raise Fenced(slot, fences.get(slot))
    heads = edges.read_heads(connection, keys)
    return {key: edges.count_visible(connection, key) - heads.get(key, edges.Head()).count for key in keys}
