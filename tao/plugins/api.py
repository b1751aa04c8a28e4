"""The class that a plugin extends, and what its hooks are given."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

from tao.messages.public import EdgeWrite, Failure, ObjectWrite, WriteResult

# The calls that can be hooked, by their names in the IDL.
WRITE_CALLS = frozenset(
    {"addAssoc", "deleteAssoc", "refreshUpdateTime", "setAssocRank", "invalid"}
    | {"writeBatch", "writeAtomic", "popAssocs", "clearAssocs", "purge"}
)
READ_CALLS = frozenset(
    {"isAssoc", "getAssoc", "getAssocData", "listAssoc", "listAssocByRank", "getAssocTimeRange"}
    | {"getAssocCount", "filterAssoc", "multiGetCount", "getAssocs", "readBatch", "readAtomic", "findObject"}
    | {"getAssocTypes", "scanAssocs", "scanObjects", "watchChanges", "getHotKeys", "getTop"}
)

ListKey = tuple[int, int]  # (assoc_type, from_id)


class Refuse(Exception):
    """Raise it from `before_call`. The caller gets DENIED with its text, and nothing of the call is done."""


@dataclass(frozen=True)
class ClientCall:
    """A call that has passed the checks of its token."""

    name: str
    _arguments: Any
    token: str  # The name of the caller's token.
    address: str
    # The valid edge writes that it names, in order and read-only. Each is followed by its inverse's, if any.
    edges: Sequence[EdgeWrite]
    # For each list that `edges` touch, the writes to it of each earlier call that this node has neither
    # refused nor answered, oldest first. A read may or may not show them yet. Empty in `after_call`.
    ahead: Mapping[ListKey, Sequence[Sequence[EdgeWrite]]]

    @cached_property
    def arguments(self) -> Any:
        """A copy, with the IDL's names in snake case: `arguments.from_id`, `arguments.request`."""
        return deepcopy(self._arguments)


class CallOutcome(NamedTuple):
    error: Failure | None  # If the call failed whole, or was refused.
    results: Sequence[WriteResult]  # Of the writes that it named: edges, and then objects.
    seconds: float


class CommittedWrite(NamedTuple):
    write: EdgeWrite | ObjectWrite
    result: WriteResult


class ListState(NamedTuple):
    """A list at one moment."""

    length: int
    visible: frozenset[int]  # Of the toIds that were asked for.
    hidden: frozenset[int]


class GraphReader(Protocol):
    """Reads any shard's lists, past tokens and hooks. Its methods raise TaoError as a client's do."""

    async def counts(self, lists: Iterable[ListKey]) -> list[int]:
        """The number of visible edges in each, from the cache if it has them."""

    async def lookup(self, key: ListKey, to_ids: Iterable[int]) -> ListState:
        """From the database, as it is now."""


class Plugin:
    """Override any of the three hooks. Each node makes one instance, on a thread with its own loop."""

    # The calls that `before_call` and `after_call` see.
    calls: Collection[str] = WRITE_CALLS
    # If set, they see a call that names its writes only if one of its `edges` touches one of these types.
    types: Collection[int] | None = None

    def __init__(self, settings: Mapping[str, str]) -> None:
        """Raises ValueError for bad settings. `tao plugin enable` runs it too, as a check."""
        if settings:
            raise ValueError(f"it takes no settings, and was given {', '.join(settings)}")

    async def before_call(self, call: ClientCall, graph: GraphReader) -> None:
        """Runs on the node that took the call, which waits for it. It may raise Refuse."""

    async def after_call(self, call: ClientCall, outcome: CallOutcome) -> None:
        """Runs on the node that took the call. The reply does not wait for it."""

    async def after_commit(self, writes: Sequence[CommittedWrite]) -> None:
        """Runs on the leader, with the writes that one transaction applied. No reply waits for it."""
