/**
 * Calls between nodes, on the same port as the public service. Not for clients.
 *
 * A connection starts with peerHello. After that its calls are multiplexed: replies come as they
 * are ready, matched by sequence id.
 *
 * A key names a list (big-endian i32 type, i64 fromId) or an object (big-endian i64 id). Every
 * version is drawn from the sequence of the key's slot, so versions and sequences compare.
 */
include "tao.thrift"

namespace py tao_peer_thrift
namespace java tao.thrift.peer
namespace go taopeer

exception PeerError {
  1: tao.ErrorCode code,
  2: string message,
  /** Present for "not mine": nothing was applied, and the sender should look again who leads the slot. */
  3: optional i64 mapVersion,
}

struct Hello {
  1: required string secret,
}

/** What the sender knows. A node that knows less catches up before it answers. */
struct Envelope {
  1: required i64 mapVersion,
  /** The epoch in which the sender takes the receiver to lead. */
  2: required i64 epoch,
  /** How long the sender will wait. A duration, since clocks differ. */
  3: required i32 budgetMs,
}

/** Edges as columns; tao/model/packed.py has the layout. */
struct PackedEdges {
  1: required binary toIds,
  2: required binary records,
  3: optional map<i64, binary> data,
}

/** A stretch of one list in one order. */
struct Page {
  1: required tao.Order order,
  2: required i32 limit,
  3: i32 offset = 0,
  /** Bounds on the time, or on the rank for BY_RANK. */
  4: optional i64 high,
  5: optional i64 low,
  /** Start after the edge with this sort key. */
  6: optional list<i64> after,
  7: bool hidden = false,
  /** Large data too, which may end the page early. */
  8: bool withData = false,
}

/** Asks for a key's version and count (or the object), and for any of these parts of a list. */
struct Fetch {
  1: required binary key,
  /** This many edges from the start. */
  2: i32 prefix = 0,
  /** These edges, hidden or not. */
  3: optional list<i64> toIds,
  /** Large data too, for toIds. */
  4: bool withData = false,
  5: optional Page page,
  /** The answer must reflect the slot's writes up to this sequence. */
  6: i64 minSequence = 0,
  /** The answer must come from the database. */
  7: bool strong = false,
  /** Of the token that asked. The quota of this namespace pays for an object that does not exist. */
  8: optional string askedIn,
}

struct StoredObject {
  1: required i32 objectType,
  2: required i64 createdAt,
  /** A MessagePack map. */
  3: required binary fields,
  4: optional i64 expiresAt,
}

/** The answer to a Fetch, all of it true at one moment. */
struct Snapshot {
  1: required i64 version,
  /** The slot's sequence at that moment. */
  2: required i64 asOf,
  3: i64 count = 0,
  4: optional PackedEdges prefix,
  /** Those of toIds that exist. */
  5: optional PackedEdges found,
  6: optional PackedEdges page,
  /** The page ended early because of its size in bytes. */
  7: bool pageCut = false,
  8: optional StoredObject storedObject,
  /** How much longer the object lives. */
  9: optional i64 lifeMs,
}

struct FetchRequest {
  1: required Envelope envelope,
  2: required list<Fetch> fetches,
}

/** One of the two. */
struct Fetched {
  1: optional Snapshot snapshot,
  2: optional PeerError error,
}

struct FetchReply {
  1: required list<Fetched> results,
  /** The leader has lately confirmed that it still leads. */
  2: required bool authoritative,
}

/** The questions of one read call that are about the receiver's shard. */
struct PartRequest {
  /** follower/questions/packing.py has the form of these two, and of the answers. */
  1: required binary questions,
  2: required binary details,
  /** The answers are to be in Thrift's compact protocol. */
  3: bool compact = false,
  4: bool wantHot = false,
  /** As in a Fetch. */
  5: optional string askedIn,
  /** These two, and `evidence`, are as in a ReadRequest and its reply. */
  6: optional bool wantVersions,
  7: optional binary partOf,
  /** In place of questions: one round of a walk, as follower/walks/rounds/steps.py packs it. */
  8: optional binary walkSteps,
}

struct PartReply {
  1: required binary answers,
  2: required bool degraded,
  3: optional binary evidence,
}

/** As the last release sends writes. */
struct CommitRequest {
  1: required Envelope envelope,
  2: required list<tao.EdgeWrite> edges,
  /** Each has an id: the sender has minted those that the caller left out. */
  3: required list<tao.ObjectWrite> objects,
}

/** A place in one leader's change stream. */
struct StreamPosition {
  /** Random, and new each time a node takes the lead. */
  1: required i64 streamId,
  2: required i64 number,
}

struct CommitReply {
  1: required list<tao.WriteResult> edges,
  2: required list<tao.WriteResult> objects,
  /** The sequence of each slot concerned, also where nothing changed. */
  3: required map<i32, i64> sequences,
  /** "Not mine", and so not applied: positions in the request, counting edges and then objects. */
  4: required list<i32> refused,
  /** A follower that has applied the stream this far has seen these writes. */
  5: required StreamPosition position,
  /** By index: the other direction of each edge that was made to match in the same transaction. */
  6: optional map<i32, tao.WriteResult> inverses,
}

/** "This list or object went from one version to another, like so." */
struct Change {
  1: required binary key,
  2: required i64 before,
  3: required i64 after,
  4: i64 count = 0,
  /** The edges as they now are. */
  5: optional PackedEdges written,
  6: optional list<i64> removed,
  7: optional StoredObject storedObject,
  /** Says only that the key changed: forget it. */
  8: bool opaque = false,
}

struct SlotSpan {
  1: required i32 firstSlot,
  2: required i32 lastSlot,
}

struct Event {
  1: list<Change> changes = [],
  /** With these changes, the stream has told of all writes up to this sequence in each slot. */
  2: optional map<i32, i64> sequences,
  /** These keys may have changed: check them before use. */
  3: optional list<binary> doubtedKeys,
  /** Any key in these slots may have changed. */
  4: optional list<SlotSpan> doubtedSlots,
  /** Their database may have lost writes: forget every key in these slots. */
  5: optional list<SlotSpan> droppedSlots,
  /** Those of `sequences` that have intents, each with the last sequence before its oldest. */
  6: optional map<i32, i64> heldBack,
  /** The transactions that these changes apply. Each has a sequence for every slot that it writes. */
  7: optional list<map<i32, i64>> transactions,
  /** Transactions have lately written these slots, and the stream will not say which. */
  8: optional list<i32> transactedSlots,
}

struct PullRequest {
  1: required Envelope envelope,
  /** How far the follower has got. Left out at first. */
  2: optional StreamPosition after,
  /** Random, and the same in the sender's peerWrite calls. */
  3: optional i64 followerId,
}

struct PullReply {
  /** Where the stream is after these events. */
  1: required StreamPosition position,
  /** Each an Event in the binary protocol: encoded once, however many followers there are. */
  2: required list<binary> events,
  /** Events were missed, or this is another leader's stream. */
  3: required bool gap,
  /** The leader has lately confirmed that it still leads. */
  4: required bool authoritative,
  5: required i64 mapVersion,
  /** After a gap: the slots' sequences at `position`, and what is known of their transactions. */
  6: optional Event state,
  /** The stream up to `position` has applied every transaction that was decided this long ago. */
  7: optional i64 completeAgoMs,
  /** How long the leader kept this pull before it answered, in microseconds. */
  8: optional i64 heldUs,
  /** The age of the first of `events`, or 0 without one. A region's leader adds its own lag. */
  9: optional i64 ageUs,
}

struct OperationsRequest {
  /** Its budget is not used: each operation has an expiry, by the receiver's clock. */
  1: required Envelope envelope,
  /** Runs of operations, in order, packed as tao/routing/operations.py says. */
  2: required list<binary> operations,
  /** How far the sender has followed the receiver's stream, if it does. */
  3: optional StreamPosition after,
  4: optional i64 followerId,
}

struct OperationsReply {
  /** A MessagePack array, with an outcome for each operation. tao/routing/outcomes.py has their form. */
  1: required binary outcomes,
  /** A follower that has applied the stream this far has seen these writes. */
  2: required StreamPosition position,
  3: required i64 clockMs,
  /** All events from `after` to `position`, if they are few. The sender's open pull will not repeat them. */
  4: optional list<binary> events,
}

struct ClockRequest {}

/** A stream's latest entry that a reader knows of, and the total size of the entries up to that one. */
struct FeedWitness {
  1: i64 number = 0,
  2: i64 offset = 0,
}

/** How far a reader has got in some slots. */
struct FeedPlace {
  /** Each range's first slot, and then the slot after its last. */
  1: required list<i32> slots,
  /** 0 in a request asks for the present. */
  2: required i64 stream,
  /** It has passed the stream's entries up to this number. */
  3: required i64 number,
  4: required FeedWitness witness,
}

struct SlotScanRequest {
  1: required Envelope envelope,
  2: required bool objects,
  3: required i32 scanType,
  /** All in one shard and one database. */
  4: required SlotSpan span,
  5: required i32 limit,
  /** Start after the row with this sort key, the first part of which is span.firstSlot. */
  6: optional list<i64> after,
  /** The scan is a snapshot of the change feed. */
  7: optional bool forFeed,
}

struct SlotScanReply {
  1: required list<tao.Edge> edges,
  2: required list<tao.GraphObject> objects,
  /** The sort key of the last row, if the span may hold more. */
  3: optional list<i64> after,
  /** With `forFeed`: for each edge, the part of its sort key that an Edge lacks. */
  4: optional list<i64> seqs,
  /** With `forFeed`: a place in the first slot's stream that is past every commit that these rows show. */
  5: optional FeedPlace seen,
}

/** One transaction's changes to one type, or some of them. tao/model/feed/entries.py has the form of `data`. */
struct FeedEntry {
  1: required i64 number,
  2: required i64 space,
  3: required i32 count,
  4: required binary data,
}

struct FeedReadRequest {
  1: required Envelope envelope,
  /** All in one shard and one database. */
  2: required FeedPlace place,
  3: required list<i64> spaces,
  /** The reply ends with the entry that brings it to this many changes. */
  4: required i32 limit,
  /** The leader must know the layout in which the watch began. */
  5: required i64 mapVersion,
  /** `caughtUp` is to mean that the reader has every write that has been acknowledged. */
  6: bool fresh = false,
}

struct FeedReadReply {
  /** They may also have changes of other slots. */
  1: required list<FeedEntry> entries,
  /** Where the reader is after them. Slots that have gone on in different streams have a place each. */
  2: required list<FeedPlace> places,
  3: required bool caughtUp,
  /** For the stream that was asked about, up to the last of the entries at least. */
  4: required FeedWitness witness,
}

struct FeedPullRequest {
  1: required Envelope envelope,
  /** The number up to which the sender has each stream. */
  2: required map<i64, i64> after,
}

/** The news of one of a leader's streams. */
struct FeedTailUpdate {
  1: required i64 stream,
  /** These are all of the entries above `after`, up to `number`. The witness is for `after`. */
  2: required i64 after,
  3: required FeedWitness witness,
  4: required list<FeedEntry> entries,
  5: required i64 number,
  /** From the number `floor` on, the stream has every change of these slots. They are as in a FeedPlace. */
  6: required list<i32> slots,
  7: required i64 floor,
}

struct FeedPullReply {
  1: required list<FeedTailUpdate> streams,
}

/** What a node has cached of one key. */
struct CachedEntry {
  1: required Fetch fetch,
  2: required Snapshot snapshot,
}

struct WarmRequest {
  1: required list<CachedEntry> entries,
}

struct SampleRequest {
  1: required i32 limit,
  /** These keys, instead of a random sample. */
  2: optional list<binary> keys,
}

struct SampleReply {
  1: required list<CachedEntry> entries,
}

struct SequencesRequest {
  1: required Envelope envelope,
  /** All in one shard and one database. */
  2: required SlotSpan span,
}

struct SequencesReply {
  /** For each slot, its sequence in the database just now; -1 if the leader cannot tell. */
  1: required list<i64> sequences,
}

struct ForgetRequest {
  1: required list<binary> keys,
}

struct PeerPopRequest {
  1: required Envelope envelope,
  2: required tao.PopRequest pop,
}

struct PeerPopReply {
  1: required list<tao.Edge> edges,
  2: required map<i32, i64> sequences,
}

struct SlotTypesRequest {
  1: required Envelope envelope,
  /** All in one shard and one database. */
  2: required SlotSpan span,
  /** The span is then this id's slot. */
  3: optional i64 fromId,
}

service TaoPeer {
  bool peerHello(1: Hello request) throws (1: PeerError error),

  /** Misses: answered from the leader's cache, or from the database. */
  FetchReply peerFetch(1: FetchRequest request) throws (1: PeerError error),

  /** Any node answers it, as it would a client's read, and passes none of it on. */
  PartReply peerRead(1: PartRequest request) throws (1: PeerError error),

  /** Writes, pops and matches of inverse edges, in slots of one shard and one database. */
  OperationsReply peerWrite(1: OperationsRequest request) throws (1: PeerError error),

  /** The receiver's steady clock, in milliseconds. A node that does not know this call keeps no log. */
  i64 peerClock(1: ClockRequest request) throws (1: PeerError error),

  // These five are for nodes of the last release, which do not know peerWrite.

  CommitReply peerCommit(1: CommitRequest request) throws (1: PeerError error),

  /** Writes to one slot, all or none. If one fails, only its result has an error. */
  CommitReply peerCommitAtomic(1: CommitRequest request) throws (1: PeerError error),

  /** As peerCommit, for writes with `inNamespace`. */
  CommitReply peerCommitConfined(1: CommitRequest request) throws (1: PeerError error),

  PeerPopReply peerPop(1: PeerPopRequest request) throws (1: PeerError error),

  /** Makes each of these edges match its primary direction. Only their keys count. Safe to repeat. */
  CommitReply peerMatch(1: CommitRequest request) throws (1: PeerError error),

  tao.AssocTypesReply peerTypes(1: SlotTypesRequest request) throws (1: PeerError error),

  /** A follower keeps one of these open. The leader answers the moment there is an event, or with a heartbeat. */
  PullReply peerPull(1: PullRequest request) throws (1: PeerError error),

  SlotScanReply peerScan(1: SlotScanRequest request) throws (1: PeerError error),

  /** A page of the change feed, for a reader that a follower cannot serve from memory. */
  FeedReadReply peerFeedRead(1: FeedReadRequest request) throws (1: PeerError error),

  /** A node whose readers wait for changes keeps one of these open to each shard. */
  FeedPullReply peerFeedPull(1: FeedPullRequest request) throws (1: PeerError error),

  /** Entries of slots that are about to move to the receiver's shard. */
  bool peerWarm(1: WarmRequest request) throws (1: PeerError error),

  /** Tells a regional leader how far its replica must have got. */
  SequencesReply peerSequences(1: SequencesRequest request) throws (1: PeerError error),

  /** For `tao check --repair`. */
  bool peerForget(1: ForgetRequest request) throws (1: PeerError error),

  /** Entries that the receiver trusts, for `tao check`. */
  SampleReply peerSample(1: SampleRequest request) throws (1: PeerError error),
}
