"""Generated from idl/tao.thrift by `python -m tao.messages.generate`. Do not edit."""

from enum import IntEnum
from typing import Annotated

from msgspec import field

from tao.messages.schema import ALWAYS_SENT, I32, I64, Choice, Method, Record, method_table


class ErrorCode(IntEnum):
    INVALID_ARGUMENT = 1
    UNAVAILABLE = 2
    OVERLOADED = 3
    OUTCOME_UNKNOWN = 4
    CONFLICT = 5
    DENIED = 6
    CURSOR_EXPIRED = 7


class TaoError(Record):
    """A whole call failed. The basic calls raise a TApplicationException "CODE: text" instead."""

    code: Annotated[ErrorCode, 1]
    message: Annotated[str, 2]


class Failure(Record):
    """One operation of a batch failed; the others stand."""

    code: Annotated[ErrorCode, 1]
    message: Annotated[str, 2]


class AssocCount(Record):
    from_id: Annotated[I64, 1]
    count: Annotated[I32, 2]


class Edge(Record):
    assoc_type: Annotated[I32, 1]
    from_id: Annotated[I64, 2]
    to_id: Annotated[I64, 3]
    id: Annotated[I64, 4]
    time: Annotated[I64, 5]
    rank: Annotated[I32, 6]
    version: Annotated[I64, 7]
    hidden: Annotated[bool, 8]
    data: Annotated[bytes, 9]


class Value(Choice):
    """The value of an object's field: exactly one of these."""

    integer: Annotated[I64 | None, 1] = None
    real: Annotated[float | None, 2] = None
    text: Annotated[str | None, 3] = None
    blob: Annotated[bytes | None, 4] = None
    flag: Annotated[bool | None, 5] = None


class GraphObject(Record):
    id: Annotated[I64, 1]
    object_type: Annotated[I32, 2]
    created_at: Annotated[I64, 3]
    version: Annotated[I64, 4]
    fields: Annotated[dict[str, Value], 5]
    expires_at: Annotated[I64 | None, 6] = None


class EdgeAction(IntEnum):
    PUT = 1
    REMOVE = 2
    TOUCH = 3
    SET_RANK = 4
    HIDE = 5
    RESTORE = 6
    CHANGE_TYPE = 7
    RECOUNT = 8
    SET_DATA = 9
    CHECK = 10
    CHECK_LIST = 11


class EdgeWrite(Record):
    action: Annotated[EdgeAction, 1]
    assoc_type: Annotated[I32, 2]
    from_id: Annotated[I64, 3]
    to_id: Annotated[I64, 4]
    data: Annotated[bytes | None, 5] = None
    time: Annotated[I64 | None, 6] = None
    rank: Annotated[I32 | None, 7] = None
    hidden: Annotated[bool | None, 8] = None
    new_type: Annotated[I32 | None, 9] = None
    if_version: Annotated[I64 | None, 10] = None
    keep_newer: Annotated[bool | None, 11] = None
    if_exists: Annotated[bool | None, 12] = None


class ObjectAction(IntEnum):
    ADD = 1
    PUT = 2
    REPLACE = 3
    PATCH = 4
    REMOVE = 5
    INCREMENT = 6
    CHECK = 7
    CHECK_VALUE = 8


class ObjectWrite(Record):
    action: Annotated[ObjectAction, 1]
    id: Annotated[I64 | None, 2] = None
    object_type: Annotated[I32 | None, 3] = None
    fields: Annotated[dict[str, Value] | None, 4] = None
    remove_fields: Annotated[list[str] | None, 5] = None
    near_id: Annotated[I64 | None, 6] = None
    ttl_ms: Annotated[I64 | None, 7] = None
    expires_at: Annotated[I64 | None, 8] = None
    if_version: Annotated[I64 | None, 9] = None
    created_at: Annotated[I64 | None, 10] = None
    in_namespace: Annotated[str | None, 11] = None
    if_exists: Annotated[bool | None, 12] = None


class WriteResult(Record):
    applied: Annotated[bool, 1]
    id: Annotated[I64, 2]
    version: Annotated[I64, 3]
    error: Annotated[Failure | None, 4] = None
    fields: Annotated[dict[str, Value] | None, 5] = None
    created: Annotated[bool | None, 6] = None


class Reservation(Record):
    """
    Lets callers that read, decide and then send writeAtomic with checks take turns at the same keys. If a
    check fails, or another caller has reserved the keys or is changing what is checked, the batch is CONFLICT
    at a check. The node first waits for this caller's turn, for up to 2 s, and the reply then has a
    `reservationToken`. Read again at once, with the reply's ticket, and send the token with the next batch. A
    reservation delays only batches that have this struct. It is ignored with `requestId`.
    """

    keep_ms: Annotated[I32, 1]
    token: Annotated[bytes | None, 2] = None


class WriteAttempt(Record, kw_only=True):
    """
    One sending of a call that writes. A client that fills this in may send the call again, to any node, and
    decides when its time is up. Send it only on a connection whose ConnectionOptions came back with
    `clockMs`.
    """

    call_id: Annotated[bytes | None, 1] = None
    is_resend: Annotated[bool | None, 2] = None
    reservation: Annotated[Reservation | None, 4] = None
    expires_ms: Annotated[I64, 3]


class WriteRequest(Record):
    """Writes to one list, or one object, are applied in the order given."""

    edges: Annotated[list[EdgeWrite], 1] = field(default_factory=list)
    objects: Annotated[list[ObjectWrite], 2] = field(default_factory=list)
    request_id: Annotated[bytes | None, 3] = None
    attempt: Annotated[WriteAttempt | None, 4] = None


class WideTicket(Record):
    """
    A reply has this if its writes were to more than 64 slots. Its `ticket` then asks for a strong read, which
    every release understands. Either of these costs less.
    """

    ticket: Annotated[bytes, 1]
    exact_tickets: Annotated[list[bytes], 2]


class WriteReply(Record):
    edges: Annotated[list[WriteResult], 1]
    objects: Annotated[list[WriteResult], 2]
    ticket: Annotated[bytes, 3]
    failed_write: Annotated[I32 | None, 4] = None
    wide: Annotated[WideTicket | None, 5] = None
    reservation_token: Annotated[bytes | None, 6] = None


class PopRequest(Record):
    assoc_type: Annotated[I32, 1]
    from_id: Annotated[I64, 2]
    limit: Annotated[I32, 3] = 1
    newest: Annotated[bool | None, 4] = None
    request_id: Annotated[bytes | None, 5] = None
    attempt: Annotated[WriteAttempt | None, 6] = None


class PopReply(Record):
    edges: Annotated[list[Edge], 1]
    ticket: Annotated[bytes, 2]
    wide: Annotated[WideTicket | None, 3] = None


class ClearRequest(Record):
    assoc_type: Annotated[I32, 1]
    from_id: Annotated[I64, 2]
    limit: Annotated[I32 | None, 3] = None
    request_id: Annotated[bytes | None, 4] = None
    removed_before: Annotated[I64 | None, 5] = None
    attempt: Annotated[WriteAttempt | None, 6] = None


class PurgeRequest(Record):
    id: Annotated[I64, 1]
    limit: Annotated[I32 | None, 2] = None
    request_id: Annotated[bytes | None, 3] = None
    removed_before: Annotated[I64 | None, 4] = None
    attempt: Annotated[WriteAttempt | None, 5] = None


class ClearReply(Record):
    """What one step did."""

    removed: Annotated[I64, 1]
    done: Annotated[bool, 2]
    ticket: Annotated[bytes, 3]
    total: Annotated[I64 | None, 4] = None
    wide: Annotated[WideTicket | None, 5] = None


class Freshness(Record):
    """How fresh an answer must be. With neither field, whatever the node has cached will do."""

    tickets: Annotated[list[bytes] | None, 1] = None
    strong: Annotated[bool | None, 2] = None


class CountQuery(Record):
    assoc_type: Annotated[I32, 1]
    from_id: Annotated[I64, 2]


class LookupQuery(Record):
    """Those of `toIds` that have an edge with low <= time <= high, in list order."""

    assoc_type: Annotated[I32, 1]
    from_id: Annotated[I64, 2]
    to_ids: Annotated[list[I64], 3]
    high: Annotated[I64 | None, 4] = None
    low: Annotated[I64 | None, 5] = None
    include_hidden: Annotated[bool | None, 6] = None
    ids_only: Annotated[bool | None, 7] = None


class Order(IntEnum):
    NEWEST_FIRST = 1
    OLDEST_FIRST = 2
    BY_RANK = 3


class PageQuery(Record):
    """A page of a list. A cursor costs the same at any depth; an offset costs in proportion to it."""

    assoc_type: Annotated[I32, 1]
    from_id: Annotated[I64, 2]
    limit: Annotated[I32, ALWAYS_SENT, 3] = 100
    order: Annotated[Order, 4] = Order.NEWEST_FIRST
    cursor: Annotated[bytes | None, 5] = None
    high: Annotated[I64 | None, 6] = None
    low: Annotated[I64 | None, 7] = None
    min_rank: Annotated[I32 | None, 8] = None
    offset: Annotated[I32, 9] = 0
    hidden: Annotated[bool | None, 10] = None
    ids_only: Annotated[bool | None, 11] = None


class ObjectQuery(Record):
    id: Annotated[I64, 1]


class IntersectQuery(Record):
    """
    The toIds that two lists share, such as mutual friends. One call walks at most `limit` edges of the
    smaller list, so a page may be short or empty while `cursor` says that there is more.
    """

    assoc_type: Annotated[I32, 1]
    from_id: Annotated[I64, 2]
    other_type: Annotated[I32, 3]
    other_id: Annotated[I64, 4]
    limit: Annotated[I32, ALWAYS_SENT, 5] = 1000
    cursor: Annotated[bytes | None, 6] = None


class ListId(Record):
    assoc_type: Annotated[I32, 1]
    from_id: Annotated[I64, 2]


class CombineQuery(Record):
    """
    The toIds that are in every list of `allOf`, in one of `anyOf` if that has any, and in none of `noneOf`.
    One call walks at most `limit` edges, so a page may be short or empty while `cursor` says that there is
    more.
    """

    all_of: Annotated[list[ListId], ALWAYS_SENT, 1] = field(default_factory=list)
    any_of: Annotated[list[ListId], ALWAYS_SENT, 2] = field(default_factory=list)
    none_of: Annotated[list[ListId], ALWAYS_SENT, 3] = field(default_factory=list)
    limit: Annotated[I32, ALWAYS_SENT, 4] = 1000
    cursor: Annotated[bytes | None, 5] = None


class Hop(Record):
    """One hop of a walk: it follows the visible edges of one type from each id that the walk has reached."""

    assoc_type: Annotated[I32, 1]
    limit: Annotated[I32 | None, 2] = None
    high: Annotated[I64 | None, 3] = None
    low: Annotated[I64 | None, 4] = None
    only_in: Annotated[list[ListId] | None, 5] = None
    not_in: Annotated[list[ListId] | None, 6] = None
    without_ids: Annotated[list[I64] | None, 7] = None


class EdgeTo(Record):
    assoc_type: Annotated[I32, 1]
    to_id: Annotated[I64, 2]


class WalkSteps(Record):
    """Up to four hops, which rows to make of the last, and what to add to each row."""

    hops: Annotated[list[Hop], 1]
    newest: Annotated[I32 | None, 2] = None
    most_paths: Annotated[I32 | None, 3] = None
    with_object: Annotated[bool | None, 4] = None
    with_counts: Annotated[list[I32] | None, 5] = None
    with_edges_to: Annotated[list[EdgeTo] | None, 6] = None


class NestedWalk(Record):
    """A walk from the id of each row of another walk."""

    name: Annotated[str, 1]
    steps: Annotated[WalkSteps, 2]
    parent: Annotated[I32 | None, 3] = None


class WalkQuery(Record):
    """Its answer is exact. One that would need more than max_walk_edges edges is INVALID_ARGUMENT."""

    from_ids: Annotated[list[I64], 1]
    steps: Annotated[WalkSteps, 2]
    nested: Annotated[list[NestedWalk] | None, 3] = None
    cursor: Annotated[bytes | None, 4] = None
    explain: Annotated[bool | None, 5] = None


class PathQuery(Record):
    """
    Answered in `toIds`: the ids along one shortest path, both ends included, or none if there is no path.
    """

    assoc_type: Annotated[I32, 1]
    from_id: Annotated[I64, 2]
    to_id: Annotated[I64, 3]
    max_hops: Annotated[I32, 4] = 6
    explain: Annotated[bool | None, 5] = None


class ResultRow(Record):
    id: Annotated[I64, 1]
    time: Annotated[I64 | None, 2] = None
    via: Annotated[I64 | None, 3] = None
    paths: Annotated[I64 | None, 4] = None
    graph_object: Annotated[GraphObject | None, 5] = None
    counts: Annotated[dict[I32, I64] | None, 6] = None
    edges_to: Annotated[dict[I32, bool] | None, 7] = None
    parent_row: Annotated[I32 | None, 8] = None


class NestedRows(Record):
    """The rows of one NestedWalk, in the order of `parentRow`."""

    name: Annotated[str, 1]
    rows: Annotated[list[ResultRow], 2]
    parent: Annotated[I32 | None, 3] = None


class WalkCost(Record):
    """
    What one round of a walk took. A round is a hop, or the reading of filters, or of what rows are given.
    """

    step: Annotated[str, 1]
    lists: Annotated[I64, 2]
    hits: Annotated[I64, 3]
    edges: Annotated[I64, 4]
    calls: Annotated[I32, 5]
    micros: Annotated[I64, 6]
    assoc_type: Annotated[I32 | None, 7] = None


class Query(Choice):
    """Exactly one of these."""

    count: Annotated[CountQuery | None, 1] = None
    lookup: Annotated[LookupQuery | None, 2] = None
    page: Annotated[PageQuery | None, 3] = None
    graph_object: Annotated[ObjectQuery | None, 4] = None
    intersect: Annotated[IntersectQuery | None, 5] = None
    combine: Annotated[CombineQuery | None, 6] = None
    walk: Annotated[WalkQuery | None, 7] = None
    path: Annotated[PathQuery | None, 8] = None


class QueryResult(Record):
    """Has the fields that answer its query."""

    count: Annotated[I64 | None, 1] = None
    edges: Annotated[list[Edge] | None, 2] = None
    to_ids: Annotated[list[I64] | None, 3] = None
    cursor: Annotated[bytes | None, 4] = None
    graph_object: Annotated[GraphObject | None, 5] = None
    hot: Annotated[bool | None, 6] = None
    list_version: Annotated[I64 | None, 7] = None
    tie_breakers: Annotated[list[I64] | None, 8] = None
    rows: Annotated[list[ResultRow] | None, 9] = None
    nested: Annotated[list[NestedRows] | None, 10] = None
    costs: Annotated[list[WalkCost] | None, 11] = None
    sequences: Annotated[bytes | None, 12] = None


class ReadRequest(Record):
    queries: Annotated[list[Query], 1]
    freshness: Annotated[Freshness | None, 2] = None
    want_hot: Annotated[bool | None, 3] = None
    want_versions: Annotated[bool | None, 4] = None
    part_of: Annotated[bytes | None, 5] = None
    want_sequences: Annotated[bool | None, 6] = None


class ReadReply(Record):
    results: Annotated[list[QueryResult], 1]
    degraded: Annotated[bool, 2]
    evidence: Annotated[bytes | None, 3] = None


class FindRequest(Record):
    object_type: Annotated[I32, 1]
    field: Annotated[str, 2]
    value: Annotated[Value, 3]
    freshness: Annotated[Freshness | None, 4] = None


class FindReply(Record, kw_only=True):
    graph_object: Annotated[GraphObject | None, 1] = None
    degraded: Annotated[bool, 2]
    value_version: Annotated[I64, 3]
    ignore_case: Annotated[bool, 4]
    slots: Annotated[list[I32], 5]


class GetAssocsRequest(Record):
    assoc_type: Annotated[I32, 1]
    from_id: Annotated[I64, 2]
    to_ids: Annotated[list[I64], 3]
    high: Annotated[I64 | None, 4] = None
    low: Annotated[I64 | None, 5] = None
    include_hidden: Annotated[bool | None, 6] = None
    freshness: Annotated[Freshness | None, 7] = None


class GetAssocsReply(Record):
    edges: Annotated[list[Edge], 1]
    degraded: Annotated[bool, 2]


class ScanRequest(Record):
    """A scan reads the database, not the cache. What does not change meanwhile is returned exactly once."""

    scan_type: Annotated[I32, 1]
    limit: Annotated[I32, 2]
    cursor: Annotated[bytes | None, 3] = None


class ScanReply(Record):
    edges: Annotated[list[Edge], 1] = field(default_factory=list)
    objects: Annotated[list[GraphObject], 2] = field(default_factory=list)
    cursor: Annotated[bytes | None, 3] = None


class AssocTypesRequest(Record):
    from_id: Annotated[I64 | None, 1] = None
    cursor: Annotated[bytes | None, 2] = None


class AssocTypesReply(Record):
    types: Annotated[list[I32], 1]
    cursor: Annotated[bytes | None, 2] = None


class ChangeKind(IntEnum):
    PUT = 1
    REMOVE = 2


class FeedChange(Record):
    """It has an edge or an object: the row after a PUT, or the row as it was before a REMOVE."""

    kind: Annotated[ChangeKind, 1]
    created: Annotated[bool, 2]
    cursor_end: Annotated[bytes, 3]
    edge: Annotated[Edge | None, 4] = None
    graph_object: Annotated[GraphObject | None, 5] = None
    in_snapshot: Annotated[bool | None, 6] = None


class FeedPart(Record):
    """The `index`th of `count` disjoint shares of the slots, counting from 0."""

    index: Annotated[I32, 1]
    count: Annotated[I32, 2]


class WatchRequest(Record):
    assoc_types: Annotated[list[I32], 1] = field(default_factory=list)
    object_types: Annotated[list[I32], 2] = field(default_factory=list)
    after: Annotated[bytes | None, 3] = None
    snapshot: Annotated[bool | None, 4] = None
    part: Annotated[FeedPart | None, 5] = None
    wait_ms: Annotated[I32, 6] = 0
    limit: Annotated[I32 | None, 7] = None


class WatchReply(Record):
    changes: Annotated[list[FeedChange], 1]
    cursor: Annotated[bytes, 2]
    cursor_start: Annotated[bytes, 3]
    caught_up: Annotated[bool, 4]


class SlotRange(Record):
    """An id is in slot ((id * 0x9E3779B97F4A7C15) mod 2^64) >> 50."""

    first_slot: Annotated[I32, 1]
    last_slot: Annotated[I32, 2]
    shard: Annotated[str, 3]


class NodeInfo(Record):
    address: Annotated[str, 1]
    shard: Annotated[str, 2]
    leader: Annotated[bool, 3]
    zone: Annotated[str | None, 4] = None
    region: Annotated[str | None, 5] = None


class TypeInfo(Record):
    assoc_type: Annotated[I32, 1]
    name: Annotated[str | None, 2] = None
    inverse: Annotated[I32 | None, 3] = None


class ClusterMapRequest(Record):
    pass


class ClusterMap(Record):
    """Any node answers any call. A client that goes straight to the right shard saves a hop."""

    version: Annotated[I64, 1]
    slots: Annotated[list[SlotRange], 2]
    nodes: Annotated[list[NodeInfo], 3]
    answered_by: Annotated[str, 4]
    types: Annotated[list[TypeInfo], 5] = field(default_factory=list)
    max_batch: Annotated[I32 | None, 6] = None
    max_message: Annotated[I64 | None, 7] = None
    has_plugins: Annotated[bool | None, 8] = None


class NodeStatsRequest(Record):
    pass


class NamespaceStats(Record):
    name: Annotated[str, 1]
    counters: Annotated[dict[str, I64], 2]
    cache_quota: Annotated[I64 | None, 3] = None


class DatabaseHealth(Record):
    """A database or a replica, as a node last found it."""

    database: Annotated[str, 1]
    replica: Annotated[bool, 2]
    state: Annotated[str, 3]
    region: Annotated[str | None, 4] = None
    lag_ms: Annotated[I64 | None, 5] = None
    lost_commits_ms: Annotated[I64 | None, 6] = None


class NodeStats(Record):
    address: Annotated[str, 1]
    shard: Annotated[str, 2]
    leader: Annotated[bool, 3]
    degraded: Annotated[bool, 4]
    counters: Annotated[dict[str, I64], 5]
    process_id: Annotated[str | None, 6] = None
    warnings: Annotated[list[str] | None, 7] = None
    namespaces: Annotated[list[NamespaceStats] | None, 8] = None
    databases: Annotated[list[DatabaseHealth] | None, 9] = None
    version: Annotated[str | None, 10] = None


class AuthenticateRequest(Record):
    token: Annotated[str, 1]


class AuthenticateReply(Record):
    """What the connection may do from now on."""

    name: Annotated[str, 1]
    read_only: Annotated[bool, 2]
    types: Annotated[list[I32] | None, 3] = None
    rate_per_s: Annotated[I32 | None, 4] = None
    token_namespace: Annotated[str | None, 5] = None


class ConnectionOptions(Record):
    out_of_order: Annotated[bool | None, 1] = None
    cluster_id: Annotated[str | None, 2] = None
    clock_ms: Annotated[I64 | None, 3] = None


class HotKeysRequest(Record):
    limit: Annotated[I32, 1] = 20


class HotKey(Record):
    """A list, or without `assocType` an object."""

    id: Annotated[I64, 1]
    reads_per_s: Annotated[float, 2]
    hot: Annotated[bool, 3]
    assoc_type: Annotated[I32 | None, 4] = None


class HotKeysReply(Record):
    keys: Annotated[list[HotKey], 1]


class TopMeasure(IntEnum):
    READS = 1
    WRITES = 2
    MISSES = 3
    TIME = 4


class TopGroup(IntEnum):
    KEYS = 1
    TYPES = 2
    CLIENTS = 3


class TopRequest(Record):
    measure: Annotated[TopMeasure, 1]
    group: Annotated[TopGroup, 2]
    limit: Annotated[I32, 3] = 20


class TopRow(Record):
    """
    A key has `id`, and a client has `token` and `host`. A key or a type without `assocType` is of objects.
    """

    per_s: Annotated[float, 1]
    assoc_type: Annotated[I32 | None, 2] = None
    id: Annotated[I64 | None, 3] = None
    token: Annotated[str | None, 4] = None
    host: Annotated[str | None, 5] = None


class TopReply(Record):
    rows: Annotated[list[TopRow], 1]


class AddAssocArgs(Record):
    assoc_type: Annotated[I32, 1]
    from_id: Annotated[I64, 2]
    to_id: Annotated[I64, 3]
    data: Annotated[bytes, 4]


class AddAssocResult(Record):
    success: Annotated[bool | None, 0] = None
    error: None = None


class DeleteAssocArgs(Record):
    assoc_type: Annotated[I32, 1]
    from_id: Annotated[I64, 2]
    to_id: Annotated[I64, 3]


class DeleteAssocResult(Record):
    success: Annotated[bool | None, 0] = None
    error: None = None


class RefreshUpdateTimeArgs(Record):
    assoc_type: Annotated[I32, 1]
    from_id: Annotated[I64, 2]
    to_id: Annotated[I64, 3]


class RefreshUpdateTimeResult(Record):
    success: Annotated[bool | None, 0] = None
    error: None = None


class IsAssocArgs(Record):
    assoc_type: Annotated[I32, 1]
    from_id: Annotated[I64, 2]
    to_id: Annotated[I64, 3]


class IsAssocResult(Record):
    success: Annotated[bool | None, 0] = None
    error: None = None


class GetAssocArgs(Record):
    assoc_type: Annotated[I32, 1]
    from_id: Annotated[I64, 2]
    to_id: Annotated[I64, 3]


class GetAssocResult(Record):
    success: Annotated[I64 | None, 0] = None
    error: None = None


class ListAssocArgs(Record):
    assoc_type: Annotated[I32, 1]
    from_id: Annotated[I64, 2]
    offset: Annotated[I32, 3]
    limit: Annotated[I32, 4]


class ListAssocResult(Record):
    success: Annotated[list[I64] | None, 0] = None
    error: None = None


class ListAssocByRankArgs(Record):
    assoc_type: Annotated[I32, 1]
    from_id: Annotated[I64, 2]
    rank: Annotated[I32, 3]
    offset: Annotated[I32, 4]
    limit: Annotated[I32, 5]


class ListAssocByRankResult(Record):
    success: Annotated[list[I64] | None, 0] = None
    error: None = None


class GetAssocDataArgs(Record):
    assoc_type: Annotated[I32, 1]
    from_id: Annotated[I64, 2]
    to_id: Annotated[I64, 3]


class GetAssocDataResult(Record):
    success: Annotated[bytes | None, 0] = None
    error: None = None


class GetAssocTimeRangeArgs(Record):
    assoc_type: Annotated[I32, 1]
    from_id: Annotated[I64, 2]
    high: Annotated[I64, 3]
    low: Annotated[I64, 4]
    limit: Annotated[I32, 5]


class GetAssocTimeRangeResult(Record):
    success: Annotated[list[I64] | None, 0] = None
    error: None = None


class FilterAssocArgs(Record):
    assoc_type: Annotated[I32, 11]
    from_id: Annotated[I64, 2]
    to_ids: Annotated[list[I64], 3]


class FilterAssocResult(Record):
    success: Annotated[set[I64] | None, 0] = None
    error: None = None


class GetAssocCountArgs(Record):
    assoc_type: Annotated[I32, 1]
    from_id: Annotated[I64, 2]


class GetAssocCountResult(Record):
    success: Annotated[I32 | None, 0] = None
    error: None = None


class InvalidArgs(Record):
    assoc_type: Annotated[I32, 1]
    from_id: Annotated[I64, 2]


class InvalidResult(Record):
    success: Annotated[bool | None, 0] = None
    error: None = None


class MultiGetCountArgs(Record):
    assoc_type: Annotated[I32, 1]
    from_ids: Annotated[list[I64], 2]


class MultiGetCountResult(Record):
    success: Annotated[list[AssocCount] | None, 0] = None
    error: None = None


class SetAssocRankArgs(Record):
    assoc_type: Annotated[I32, 1]
    from_id: Annotated[I64, 2]
    to_id: Annotated[I64, 3]
    rank: Annotated[I32, 4]


class SetAssocRankResult(Record):
    success: Annotated[bool | None, 0] = None
    error: None = None


class GetAssocsArgs(Record):
    request: Annotated[GetAssocsRequest, 1]


class GetAssocsResult(Record):
    success: Annotated[GetAssocsReply | None, 0] = None
    error: Annotated[TaoError | None, 1] = None


class ReadBatchArgs(Record):
    request: Annotated[ReadRequest, 1]


class ReadBatchResult(Record):
    success: Annotated[ReadReply | None, 0] = None
    error: Annotated[TaoError | None, 1] = None


class ReadAtomicArgs(Record):
    request: Annotated[ReadRequest, 1]


class ReadAtomicResult(Record):
    success: Annotated[ReadReply | None, 0] = None
    error: Annotated[TaoError | None, 1] = None


class FindObjectArgs(Record):
    request: Annotated[FindRequest, 1]


class FindObjectResult(Record):
    success: Annotated[FindReply | None, 0] = None
    error: Annotated[TaoError | None, 1] = None


class WriteBatchArgs(Record):
    request: Annotated[WriteRequest, 1]


class WriteBatchResult(Record):
    success: Annotated[WriteReply | None, 0] = None
    error: Annotated[TaoError | None, 1] = None


class WriteAtomicArgs(Record):
    request: Annotated[WriteRequest, 1]


class WriteAtomicResult(Record):
    success: Annotated[WriteReply | None, 0] = None
    error: Annotated[TaoError | None, 1] = None


class PopAssocsArgs(Record):
    request: Annotated[PopRequest, 1]


class PopAssocsResult(Record):
    success: Annotated[PopReply | None, 0] = None
    error: Annotated[TaoError | None, 1] = None


class ClearAssocsArgs(Record):
    request: Annotated[ClearRequest, 1]


class ClearAssocsResult(Record):
    success: Annotated[ClearReply | None, 0] = None
    error: Annotated[TaoError | None, 1] = None


class PurgeArgs(Record):
    request: Annotated[PurgeRequest, 1]


class PurgeResult(Record):
    success: Annotated[ClearReply | None, 0] = None
    error: Annotated[TaoError | None, 1] = None


class GetAssocTypesArgs(Record):
    request: Annotated[AssocTypesRequest, 1]


class GetAssocTypesResult(Record):
    success: Annotated[AssocTypesReply | None, 0] = None
    error: Annotated[TaoError | None, 1] = None


class ScanAssocsArgs(Record):
    request: Annotated[ScanRequest, 1]


class ScanAssocsResult(Record):
    success: Annotated[ScanReply | None, 0] = None
    error: Annotated[TaoError | None, 1] = None


class ScanObjectsArgs(Record):
    request: Annotated[ScanRequest, 1]


class ScanObjectsResult(Record):
    success: Annotated[ScanReply | None, 0] = None
    error: Annotated[TaoError | None, 1] = None


class WatchChangesArgs(Record):
    request: Annotated[WatchRequest, 1]


class WatchChangesResult(Record):
    success: Annotated[WatchReply | None, 0] = None
    error: Annotated[TaoError | None, 1] = None


class AuthenticateArgs(Record):
    request: Annotated[AuthenticateRequest, 1]


class AuthenticateResult(Record):
    success: Annotated[AuthenticateReply | None, 0] = None
    error: Annotated[TaoError | None, 1] = None


class SetConnectionOptionsArgs(Record):
    request: Annotated[ConnectionOptions, 1]


class SetConnectionOptionsResult(Record):
    success: Annotated[ConnectionOptions | None, 0] = None
    error: Annotated[TaoError | None, 1] = None


class GetClusterMapArgs(Record):
    request: Annotated[ClusterMapRequest, 1]


class GetClusterMapResult(Record):
    success: Annotated[ClusterMap | None, 0] = None
    error: Annotated[TaoError | None, 1] = None


class GetNodeStatsArgs(Record):
    request: Annotated[NodeStatsRequest, 1]


class GetNodeStatsResult(Record):
    success: Annotated[NodeStats | None, 0] = None
    error: Annotated[TaoError | None, 1] = None


class GetHotKeysArgs(Record):
    request: Annotated[HotKeysRequest, 1]


class GetHotKeysResult(Record):
    success: Annotated[HotKeysReply | None, 0] = None
    error: Annotated[TaoError | None, 1] = None


class GetTopArgs(Record):
    request: Annotated[TopRequest, 1]


class GetTopResult(Record):
    success: Annotated[TopReply | None, 0] = None
    error: Annotated[TaoError | None, 1] = None


METHODS = method_table(
    Method("addAssoc", AddAssocArgs, AddAssocResult, False),
    Method("deleteAssoc", DeleteAssocArgs, DeleteAssocResult, False),
    Method("refreshUpdateTime", RefreshUpdateTimeArgs, RefreshUpdateTimeResult, False),
    Method("isAssoc", IsAssocArgs, IsAssocResult, False),
    Method("getAssoc", GetAssocArgs, GetAssocResult, False),
    Method("listAssoc", ListAssocArgs, ListAssocResult, False),
    Method("listAssocByRank", ListAssocByRankArgs, ListAssocByRankResult, False),
    Method("getAssocData", GetAssocDataArgs, GetAssocDataResult, False),
    Method("getAssocTimeRange", GetAssocTimeRangeArgs, GetAssocTimeRangeResult, False),
    Method("filterAssoc", FilterAssocArgs, FilterAssocResult, False),
    Method("getAssocCount", GetAssocCountArgs, GetAssocCountResult, False),
    Method("invalid", InvalidArgs, InvalidResult, False),
    Method("multiGetCount", MultiGetCountArgs, MultiGetCountResult, False),
    Method("setAssocRank", SetAssocRankArgs, SetAssocRankResult, False),
    Method("getAssocs", GetAssocsArgs, GetAssocsResult, True),
    Method("readBatch", ReadBatchArgs, ReadBatchResult, True),
    Method("readAtomic", ReadAtomicArgs, ReadAtomicResult, True),
    Method("findObject", FindObjectArgs, FindObjectResult, True),
    Method("writeBatch", WriteBatchArgs, WriteBatchResult, True),
    Method("writeAtomic", WriteAtomicArgs, WriteAtomicResult, True),
    Method("popAssocs", PopAssocsArgs, PopAssocsResult, True),
    Method("clearAssocs", ClearAssocsArgs, ClearAssocsResult, True),
    Method("purge", PurgeArgs, PurgeResult, True),
    Method("getAssocTypes", GetAssocTypesArgs, GetAssocTypesResult, True),
    Method("scanAssocs", ScanAssocsArgs, ScanAssocsResult, True),
    Method("scanObjects", ScanObjectsArgs, ScanObjectsResult, True),
    Method("watchChanges", WatchChangesArgs, WatchChangesResult, True),
    Method("authenticate", AuthenticateArgs, AuthenticateResult, True),
    Method("setConnectionOptions", SetConnectionOptionsArgs, SetConnectionOptionsResult, True),
    Method("getClusterMap", GetClusterMapArgs, GetClusterMapResult, True),
    Method("getNodeStats", GetNodeStatsArgs, GetNodeStatsResult, True),
    Method("getHotKeys", GetHotKeysArgs, GetHotKeysResult, True),
    Method("getTop", GetTopArgs, GetTopResult, True),
)
