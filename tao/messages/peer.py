"""Generated from idl/peer.thrift by `python -m tao.messages.generate`. Do not edit."""

from typing import Annotated

from msgspec import field

from tao.messages.public import (
    AssocTypesReply,
    Edge,
    EdgeWrite,
    ErrorCode,
    GraphObject,
    ObjectWrite,
    Order,
    PopRequest,
    WriteResult,
)
from tao.messages.schema import I32, I64, Method, Record, method_table


class PeerError(Record):
    code: Annotated[ErrorCode, 1]
    message: Annotated[str, 2]
    map_version: Annotated[I64 | None, 3] = None


class Hello(Record):
    secret: Annotated[str, 1]


class Envelope(Record):
    """What the sender knows. A node that knows less catches up before it answers."""

    map_version: Annotated[I64, 1]
    epoch: Annotated[I64, 2]
    budget_ms: Annotated[I32, 3]


class PackedEdges(Record):
    """Edges as columns; tao/model/packed.py has the layout."""

    to_ids: Annotated[bytes, 1]
    records: Annotated[bytes, 2]
    data: Annotated[dict[I64, bytes] | None, 3] = None


class PageFetch(Record):
    """A stretch of one list in one order."""

    order: Annotated[Order, 1]
    limit: Annotated[I32, 2]
    offset: Annotated[I32, 3] = 0
    high: Annotated[I64 | None, 4] = None
    low: Annotated[I64 | None, 5] = None
    after: Annotated[list[I64] | None, 6] = None
    hidden: Annotated[bool, 7] = False
    with_data: Annotated[bool, 8] = False


class Fetch(Record):
    """Asks for a key's version and count (or the object), and for any of these parts of a list."""

    key: Annotated[bytes, 1]
    prefix: Annotated[I32, 2] = 0
    to_ids: Annotated[list[I64] | None, 3] = None
    with_data: Annotated[bool, 4] = False
    page: Annotated[PageFetch | None, 5] = None
    min_sequence: Annotated[I64, 6] = 0
    strong: Annotated[bool, 7] = False
    asked_in: Annotated[str | None, 8] = None


class StoredObject(Record):
    object_type: Annotated[I32, 1]
    created_at: Annotated[I64, 2]
    fields: Annotated[bytes, 3]
    expires_at: Annotated[I64 | None, 4] = None


class Snapshot(Record):
    """The answer to a Fetch, all of it true at one moment."""

    version: Annotated[I64, 1]
    as_of: Annotated[I64, 2]
    count: Annotated[I64, 3] = 0
    prefix: Annotated[PackedEdges | None, 4] = None
    found: Annotated[PackedEdges | None, 5] = None
    page: Annotated[PackedEdges | None, 6] = None
    page_cut: Annotated[bool, 7] = False
    stored_object: Annotated[StoredObject | None, 8] = None
    life_ms: Annotated[I64 | None, 9] = None


class FetchRequest(Record):
    envelope: Annotated[Envelope, 1]
    fetches: Annotated[list[Fetch], 2]


class Fetched(Record):
    """One of the two."""

    snapshot: Annotated[Snapshot | None, 1] = None
    error: Annotated[PeerError | None, 2] = None


class FetchReply(Record):
    results: Annotated[list[Fetched], 1]
    authoritative: Annotated[bool, 2]


class PartRequest(Record):
    """The questions of one read call that are about the receiver's shard."""

    questions: Annotated[bytes, 1]
    details: Annotated[bytes, 2]
    compact: Annotated[bool, 3] = False
    want_hot: Annotated[bool, 4] = False
    asked_in: Annotated[str | None, 5] = None
    want_versions: Annotated[bool | None, 6] = None
    part_of: Annotated[bytes | None, 7] = None
    walk_steps: Annotated[bytes | None, 8] = None


class PartReply(Record):
    answers: Annotated[bytes, 1]
    degraded: Annotated[bool, 2]
    evidence: Annotated[bytes | None, 3] = None


class CommitRequest(Record):
    """As the last release sends writes."""

    envelope: Annotated[Envelope, 1]
    edges: Annotated[list[EdgeWrite], 2]
    objects: Annotated[list[ObjectWrite], 3]


class StreamPosition(Record):
    """A place in one leader's change stream."""

    stream_id: Annotated[I64, 1]
    number: Annotated[I64, 2]


class CommitReply(Record):
    edges: Annotated[list[WriteResult], 1]
    objects: Annotated[list[WriteResult], 2]
    sequences: Annotated[dict[I32, I64], 3]
    refused: Annotated[list[I32], 4]
    position: Annotated[StreamPosition, 5]
    inverses: Annotated[dict[I32, WriteResult] | None, 6] = None


class Change(Record):
    """ "This list or object went from one version to another, like so." """

    key: Annotated[bytes, 1]
    before: Annotated[I64, 2]
    after: Annotated[I64, 3]
    count: Annotated[I64, 4] = 0
    written: Annotated[PackedEdges | None, 5] = None
    removed: Annotated[list[I64] | None, 6] = None
    stored_object: Annotated[StoredObject | None, 7] = None
    opaque: Annotated[bool, 8] = False


class SlotSpan(Record):
    first_slot: Annotated[I32, 1]
    last_slot: Annotated[I32, 2]


class Event(Record):
    changes: Annotated[list[Change], 1] = field(default_factory=list)
    sequences: Annotated[dict[I32, I64] | None, 2] = None
    doubted_keys: Annotated[list[bytes] | None, 3] = None
    doubted_slots: Annotated[list[SlotSpan] | None, 4] = None
    dropped_slots: Annotated[list[SlotSpan] | None, 5] = None
    held_back: Annotated[dict[I32, I64] | None, 6] = None
    transactions: Annotated[list[dict[I32, I64]] | None, 7] = None
    transacted_slots: Annotated[list[I32] | None, 8] = None


class PullRequest(Record):
    envelope: Annotated[Envelope, 1]
    after: Annotated[StreamPosition | None, 2] = None
    follower_id: Annotated[I64 | None, 3] = None


class PullReply(Record):
    position: Annotated[StreamPosition, 1]
    events: Annotated[list[bytes], 2]
    gap: Annotated[bool, 3]
    authoritative: Annotated[bool, 4]
    map_version: Annotated[I64, 5]
    state: Annotated[Event | None, 6] = None
    complete_ago_ms: Annotated[I64 | None, 7] = None
    held_us: Annotated[I64 | None, 8] = None
    age_us: Annotated[I64 | None, 9] = None


class OperationsRequest(Record):
    envelope: Annotated[Envelope, 1]
    operations: Annotated[list[bytes], 2]
    after: Annotated[StreamPosition | None, 3] = None
    follower_id: Annotated[I64 | None, 4] = None


class OperationsReply(Record):
    outcomes: Annotated[bytes, 1]
    position: Annotated[StreamPosition, 2]
    clock_ms: Annotated[I64, 3]
    events: Annotated[list[bytes] | None, 4] = None


class ClockRequest(Record):
    pass


class FeedWitness(Record):
    """A stream's latest entry that a reader knows of, and the total size of the entries up to that one."""

    number: Annotated[I64, 1] = 0
    offset: Annotated[I64, 2] = 0


class FeedPlace(Record):
    """How far a reader has got in some slots."""

    slots: Annotated[list[I32], 1]
    stream: Annotated[I64, 2]
    number: Annotated[I64, 3]
    witness: Annotated[FeedWitness, 4]


class SlotScanRequest(Record):
    envelope: Annotated[Envelope, 1]
    objects: Annotated[bool, 2]
    scan_type: Annotated[I32, 3]
    span: Annotated[SlotSpan, 4]
    limit: Annotated[I32, 5]
    after: Annotated[list[I64] | None, 6] = None
    for_feed: Annotated[bool | None, 7] = None


class SlotScanReply(Record):
    edges: Annotated[list[Edge], 1]
    objects: Annotated[list[GraphObject], 2]
    after: Annotated[list[I64] | None, 3] = None
    seqs: Annotated[list[I64] | None, 4] = None
    seen: Annotated[FeedPlace | None, 5] = None


class FeedEntry(Record):
    """
    One transaction's changes to one type, or some of them. tao/model/feed/entries.py has the form of `data`.
    """

    number: Annotated[I64, 1]
    space: Annotated[I64, 2]
    count: Annotated[I32, 3]
    data: Annotated[bytes, 4]


class FeedReadRequest(Record):
    envelope: Annotated[Envelope, 1]
    place: Annotated[FeedPlace, 2]
    spaces: Annotated[list[I64], 3]
    limit: Annotated[I32, 4]
    map_version: Annotated[I64, 5]
    fresh: Annotated[bool, 6] = False


class FeedReadReply(Record):
    entries: Annotated[list[FeedEntry], 1]
    places: Annotated[list[FeedPlace], 2]
    caught_up: Annotated[bool, 3]
    witness: Annotated[FeedWitness, 4]


class FeedPullRequest(Record):
    envelope: Annotated[Envelope, 1]
    after: Annotated[dict[I64, I64], 2]


class FeedTailUpdate(Record):
    """The news of one of a leader's streams."""

    stream: Annotated[I64, 1]
    after: Annotated[I64, 2]
    witness: Annotated[FeedWitness, 3]
    entries: Annotated[list[FeedEntry], 4]
    number: Annotated[I64, 5]
    slots: Annotated[list[I32], 6]
    floor: Annotated[I64, 7]


class FeedPullReply(Record):
    streams: Annotated[list[FeedTailUpdate], 1]


class CachedEntry(Record):
    """What a node has cached of one key."""

    fetch: Annotated[Fetch, 1]
    snapshot: Annotated[Snapshot, 2]


class WarmRequest(Record):
    entries: Annotated[list[CachedEntry], 1]


class SampleRequest(Record):
    limit: Annotated[I32, 1]
    keys: Annotated[list[bytes] | None, 2] = None


class SampleReply(Record):
    entries: Annotated[list[CachedEntry], 1]


class SequencesRequest(Record):
    envelope: Annotated[Envelope, 1]
    span: Annotated[SlotSpan, 2]


class SequencesReply(Record):
    sequences: Annotated[list[I64], 1]


class ForgetRequest(Record):
    keys: Annotated[list[bytes], 1]


class PeerPopRequest(Record):
    envelope: Annotated[Envelope, 1]
    pop: Annotated[PopRequest, 2]


class PeerPopReply(Record):
    edges: Annotated[list[Edge], 1]
    sequences: Annotated[dict[I32, I64], 2]


class SlotTypesRequest(Record):
    envelope: Annotated[Envelope, 1]
    span: Annotated[SlotSpan, 2]
    from_id: Annotated[I64 | None, 3] = None


class PeerHelloArgs(Record):
    request: Annotated[Hello, 1]


class PeerHelloResult(Record):
    success: Annotated[bool | None, 0] = None
    error: Annotated[PeerError | None, 1] = None


class PeerFetchArgs(Record):
    request: Annotated[FetchRequest, 1]


class PeerFetchResult(Record):
    success: Annotated[FetchReply | None, 0] = None
    error: Annotated[PeerError | None, 1] = None


class PeerReadArgs(Record):
    request: Annotated[PartRequest, 1]


class PeerReadResult(Record):
    success: Annotated[PartReply | None, 0] = None
    error: Annotated[PeerError | None, 1] = None


class PeerWriteArgs(Record):
    request: Annotated[OperationsRequest, 1]


class PeerWriteResult(Record):
    success: Annotated[OperationsReply | None, 0] = None
    error: Annotated[PeerError | None, 1] = None


class PeerClockArgs(Record):
    request: Annotated[ClockRequest, 1]


class PeerClockResult(Record):
    success: Annotated[I64 | None, 0] = None
    error: Annotated[PeerError | None, 1] = None


class PeerCommitArgs(Record):
    request: Annotated[CommitRequest, 1]


class PeerCommitResult(Record):
    success: Annotated[CommitReply | None, 0] = None
    error: Annotated[PeerError | None, 1] = None


class PeerCommitAtomicArgs(Record):
    request: Annotated[CommitRequest, 1]


class PeerCommitAtomicResult(Record):
    success: Annotated[CommitReply | None, 0] = None
    error: Annotated[PeerError | None, 1] = None


class PeerCommitConfinedArgs(Record):
    request: Annotated[CommitRequest, 1]


class PeerCommitConfinedResult(Record):
    success: Annotated[CommitReply | None, 0] = None
    error: Annotated[PeerError | None, 1] = None


class PeerPopArgs(Record):
    request: Annotated[PeerPopRequest, 1]


class PeerPopResult(Record):
    success: Annotated[PeerPopReply | None, 0] = None
    error: Annotated[PeerError | None, 1] = None


class PeerMatchArgs(Record):
    request: Annotated[CommitRequest, 1]


class PeerMatchResult(Record):
    success: Annotated[CommitReply | None, 0] = None
    error: Annotated[PeerError | None, 1] = None


class PeerTypesArgs(Record):
    request: Annotated[SlotTypesRequest, 1]


class PeerTypesResult(Record):
    success: Annotated[AssocTypesReply | None, 0] = None
    error: Annotated[PeerError | None, 1] = None


class PeerPullArgs(Record):
    request: Annotated[PullRequest, 1]


class PeerPullResult(Record):
    success: Annotated[PullReply | None, 0] = None
    error: Annotated[PeerError | None, 1] = None


class PeerScanArgs(Record):
    request: Annotated[SlotScanRequest, 1]


class PeerScanResult(Record):
    success: Annotated[SlotScanReply | None, 0] = None
    error: Annotated[PeerError | None, 1] = None


class PeerFeedReadArgs(Record):
    request: Annotated[FeedReadRequest, 1]


class PeerFeedReadResult(Record):
    success: Annotated[FeedReadReply | None, 0] = None
    error: Annotated[PeerError | None, 1] = None


class PeerFeedPullArgs(Record):
    request: Annotated[FeedPullRequest, 1]


class PeerFeedPullResult(Record):
    success: Annotated[FeedPullReply | None, 0] = None
    error: Annotated[PeerError | None, 1] = None


class PeerWarmArgs(Record):
    request: Annotated[WarmRequest, 1]


class PeerWarmResult(Record):
    success: Annotated[bool | None, 0] = None
    error: Annotated[PeerError | None, 1] = None


class PeerSequencesArgs(Record):
    request: Annotated[SequencesRequest, 1]


class PeerSequencesResult(Record):
    success: Annotated[SequencesReply | None, 0] = None
    error: Annotated[PeerError | None, 1] = None


class PeerForgetArgs(Record):
    request: Annotated[ForgetRequest, 1]


class PeerForgetResult(Record):
    success: Annotated[bool | None, 0] = None
    error: Annotated[PeerError | None, 1] = None


class PeerSampleArgs(Record):
    request: Annotated[SampleRequest, 1]


class PeerSampleResult(Record):
    success: Annotated[SampleReply | None, 0] = None
    error: Annotated[PeerError | None, 1] = None


METHODS = method_table(
    Method("peerHello", PeerHelloArgs, PeerHelloResult, True),
    Method("peerFetch", PeerFetchArgs, PeerFetchResult, True),
    Method("peerRead", PeerReadArgs, PeerReadResult, True),
    Method("peerWrite", PeerWriteArgs, PeerWriteResult, True),
    Method("peerClock", PeerClockArgs, PeerClockResult, True),
    Method("peerCommit", PeerCommitArgs, PeerCommitResult, True),
    Method("peerCommitAtomic", PeerCommitAtomicArgs, PeerCommitAtomicResult, True),
    Method("peerCommitConfined", PeerCommitConfinedArgs, PeerCommitConfinedResult, True),
    Method("peerPop", PeerPopArgs, PeerPopResult, True),
    Method("peerMatch", PeerMatchArgs, PeerMatchResult, True),
    Method("peerTypes", PeerTypesArgs, PeerTypesResult, True),
    Method("peerPull", PeerPullArgs, PeerPullResult, True),
    Method("peerScan", PeerScanArgs, PeerScanResult, True),
    Method("peerFeedRead", PeerFeedReadArgs, PeerFeedReadResult, True),
    Method("peerFeedPull", PeerFeedPullArgs, PeerFeedPullResult, True),
    Method("peerWarm", PeerWarmArgs, PeerWarmResult, True),
    Method("peerSequences", PeerSequencesArgs, PeerSequencesResult, True),
    Method("peerForget", PeerForgetArgs, PeerForgetResult, True),
    Method("peerSample", PeerSampleArgs, PeerSampleResult, True),
)
