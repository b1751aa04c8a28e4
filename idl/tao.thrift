/**
 * tao: a graph association cache in front of MySQL.
 *
 * An edge leads from one id to another and has a type: "1 follows 2" is (FOLLOWS, 1, 2). A list is
 * all edges of one (assocType, fromId). List order is newest first; among equal times, the edge that
 * was given its time later comes first. Every i32 is a type and every i64 an id. Times are Unix
 * milliseconds.
 *
 * One port speaks binary and compact: framed, unframed or in the header transport, and multiplexed under
 * the name Tao. Pipelined calls overlap, and are answered in order unless setConnectionOptions says otherwise.
 */
namespace py tao_thrift
namespace java tao.thrift
namespace go tao

enum ErrorCode {
  /** Missing, wrongly typed, negative offset or limit, or past a limit. */
  INVALID_ARGUMENT = 1,
  /** Certainly not applied, now or later. Safe to retry. */
  UNAVAILABLE = 2,
  /** Shed or rate-limited; not applied. Retry after a pause. */
  OVERLOADED = 3,
  /** The write may or may not take effect. */
  OUTCOME_UNKNOWN = 4,
  /** A condition did not hold, or another object has the value of a unique field. */
  CONFLICT = 5,
  /** Not authenticated, or not allowed. */
  DENIED = 6,
  /** A watch cannot go on from its cursor without a gap. Start again with a snapshot. */
  CURSOR_EXPIRED = 7,
}

/** A whole call failed. The basic calls raise a TApplicationException "CODE: text" instead. */
exception TaoError {
  1: ErrorCode code,
  2: string message,
}

/** One operation of a batch failed; the others stand. */
struct Failure {
  1: required ErrorCode code,
  2: required string message,
}

struct AssocCount {
  1: i64 fromId,
  2: i32 count,
}

struct Edge {
  1: required i32 assocType,
  2: required i64 fromId,
  3: required i64 toId,
  /** Positive, unique in the cluster, and the same until the edge is deleted. */
  4: required i64 id,
  5: required i64 time,
  6: required i32 rank,
  /** Rises with each change to the edge, and is never reused, even after a delete. */
  7: required i64 version,
  /** A hidden edge keeps its data but is left out of lists and counts. */
  8: required bool hidden,
  9: required binary data,
}

/** The value of an object's field: exactly one of these. */
union Value {
  1: i64 integer,
  2: double real,
  3: string text,
  4: binary blob,
  5: bool flag,
}

struct GraphObject {
  1: required i64 id,
  2: required i32 objectType,
  3: required i64 createdAt,
  /** Rises with each change to the object, and is never reused, even after a delete. */
  4: required i64 version,
  5: required map<string, Value> fields,
  6: optional i64 expiresAt,
}

// ---------------------------------------------------------------------------------------- writes

enum EdgeAction {
  /**
   * Creates the edge or updates it, and sets its time. `data` and `rank` stay as they are unless
   * given. The edge becomes visible unless `hidden` is true.
   */
  PUT = 1,
  /** Removes the edge, hidden or not. */
  REMOVE = 2,
  /** Sets the time of a visible edge. */
  TOUCH = 3,
  /** Sets the rank of a visible edge; its place in list order stays. */
  SET_RANK = 4,
  HIDE = 5,
  /** Makes a hidden edge visible again, in its old place. */
  RESTORE = 6,
  /** Moves the edge to the list of `newType`, replacing any edge there. Id, time, rank and data stay. */
  CHANGE_TYPE = 7,
  /** Recounts the list and makes every node forget it. `toId` is ignored. */
  RECOUNT = 8,
  /** Sets the data of a visible edge; its time and its place in list order stay. */
  SET_DATA = 9,
  /** Changes nothing. Fails with CONFLICT unless its `ifVersion` or `ifExists` holds. */
  CHECK = 10,
  /** As CHECK, where `ifVersion` is the list's, as a QueryResult gave it. `toId` is ignored. */
  CHECK_LIST = 11,
}

struct EdgeWrite {
  1: required EdgeAction action,
  2: required i32 assocType,
  3: required i64 fromId,
  4: required i64 toId,
  5: optional binary data,
  /** For PUT and TOUCH, where it is now by the database's clock if left out. For REMOVE with `keepNewer`. */
  6: optional i64 time,
  7: optional i32 rank,
  8: optional bool hidden,
  9: optional i32 newType,
  /** Fails with CONFLICT unless the edge is at this version. 0 means: only if there is no edge. */
  10: optional i64 ifVersion,
  /**
   * For PUT and REMOVE with a `time`: an edge with a later time is left alone. After a PUT, one with the same
   * time keeps its place. For seven days after a REMOVE, such a PUT with that time or an earlier one does
   * nothing. So these writes are safe to repeat, and to send in any order.
   */
  11: optional bool keepNewer,
  /** Fails with CONFLICT unless there is an edge, hidden or not. Older nodes ignore it. */
  12: optional bool ifExists,
}

enum ObjectAction {
  /** Creates an object. Its id is `id` (CONFLICT if taken), or is minted: in the slot of `nearId`, or any. */
  ADD = 1,
  /** Creates the object `id`, or replaces its type, fields and expiry. */
  PUT = 2,
  /** Replaces all fields of an existing object. */
  REPLACE = 3,
  /** Sets `fields` and drops `removeFields` of an existing object; the others stay. */
  PATCH = 4,
  REMOVE = 5,
  /** Adds each number in `fields` to the field of that name, which starts at 0, of an existing object. */
  INCREMENT = 6,
  /** Changes nothing. Fails with CONFLICT unless its `ifVersion` or `ifExists` holds. */
  CHECK = 7,
  /**
   * As CHECK, for a value of a unique field. It takes `objectType`, that one field in `fields`, and
   * as `ifVersion` the `valueVersion` of a FindReply. It has no `id`.
   */
  CHECK_VALUE = 8,
}

struct ObjectWrite {
  1: required ObjectAction action,
  2: optional i64 id,
  /** Needed by ADD and PUT. */
  3: optional i32 objectType,
  4: optional map<string, Value> fields,
  5: optional list<string> removeFields,
  6: optional i64 nearId,
  /** The object expires this long after the write. */
  7: optional i64 ttlMs,
  /** The object expires at this time, by the database's clock. 0 takes an expiry away. */
  8: optional i64 expiresAt,
  /** Fails with CONFLICT unless the object is at this version. 0 means: only if there is no object. */
  9: optional i64 ifVersion,
  /** For ADD and PUT. Now if left out. */
  10: optional i64 createdAt,
  /** Fails with DENIED if the object exists outside this namespace. A node sets it for a token that has one. */
  11: optional string inNamespace,
  /** Fails with CONFLICT unless there is an object. Older nodes ignore it. */
  12: optional bool ifExists,
}

struct WriteResult {
  /** False if there was nothing to do (no such edge or object, or a newer one), or on an error. */
  1: required bool applied,
  /** The id and version of the edge or object after the write; 0 if there is none. */
  2: required i64 id,
  3: required i64 version,
  4: optional Failure error,
  /** For INCREMENT: the new values. */
  5: optional map<string, Value> fields,
  /** The write made an edge or object that did not exist. Left out on an error, and by older nodes. */
  6: optional bool created,
}

/**
 * Lets callers that read, decide and then send writeAtomic with checks take turns at the same keys.
 *
 * If a check fails, or another caller has reserved the keys or is changing what is checked, the batch is
 * CONFLICT at a check. The node first waits for this caller's turn, for up to 2 s, and the reply then has a
 * `reservationToken`. Read again at once, with the reply's ticket, and send the token with the next batch.
 * A reservation delays only batches that have this struct. It is ignored with `requestId`.
 */
struct Reservation {
  /** For how long the keys stay reserved if no batch brings the token back: 1 to 2,000. */
  1: required i32 keepMs,
  /** The batch goes first, and then ends this reservation. It gets no other if it fails. */
  2: optional binary token,
}

/**
 * One sending of a call that writes. A client that fills this in may send the call again, to any node, and
 * decides when its time is up. Send it only on a connection whose ConnectionOptions came back with `clockMs`.
 */
struct WriteAttempt {
  /**
   * 16 random bytes, the same in each attempt: the call then takes effect once, and gives its first result.
   * No attempt may expire more than 25 s after the first was sent. While a leader is too old to keep a log,
   * a call with an id is UNAVAILABLE, with the message "a leader keeps no log of writes".
   */
  1: optional binary callId,
  /** An earlier attempt may have been applied. */
  2: optional bool isResend,
  /** Only for writeAtomic. */
  4: optional Reservation reservation,
  /** Nothing is committed after this time, which is by the `clockMs` of the node that gets the call. */
  3: required i64 expiresMs,
}

/** Writes to one list, or one object, are applied in the order given. */
struct WriteRequest {
  1: list<EdgeWrite> edges = [],
  2: list<ObjectWrite> objects = [],
  /**
   * 1 to 64 bytes, chosen by the caller. For a day, the same id with the same writes changes nothing more
   * and gives the first result. With other writes it is INVALID_ARGUMENT. Each namespace has its own ids.
   */
  3: optional binary requestId,
  4: optional WriteAttempt attempt,
}

/**
 * A reply has this if its writes were to more than 64 slots. Its `ticket` then asks for a strong read, which
 * every release understands. Either of these costs less.
 */
struct WideTicket {
  /** It is small, and costs a node at most one check of each slot. Older nodes refuse it. */
  1: required binary ticket,
  /** Together they cost no check, but take ten bytes for each slot. */
  2: required list<binary> exactTickets,
}

struct WriteReply {
  /** One result for each write, in the same order. */
  1: required list<WriteResult> edges,
  2: required list<WriteResult> objects,
  /** Pass it to a read, on any node, to see these writes. */
  3: required binary ticket,
  /** For writeAtomic: the write that failed the whole, counting edges and then objects. */
  4: optional i32 failedWrite,
  5: optional WideTicket wide,
  /** The batch has failed, and its keys are reserved for the next: see Reservation. */
  6: optional binary reservationToken,
}

struct PopRequest {
  1: required i32 assocType,
  2: required i64 fromId,
  3: i32 limit = 1,
  /** Take the newest edges, not the oldest. */
  4: optional bool newest,
  /** As in a WriteRequest. */
  5: optional binary requestId,
  6: optional WriteAttempt attempt,
}

struct PopReply {
  /** As they were, from the end inwards. No other caller gets them. */
  1: required list<Edge> edges,
  2: required binary ticket,
  3: optional WideTicket wide,
}

struct ClearRequest {
  1: required i32 assocType,
  2: required i64 fromId,
  /** The most edges that this step removes. Left out, it ends after a share of the node's request timeout. */
  3: optional i32 limit,
  /** As in a WriteRequest, and the same in every step. Once a step is `done`, the id removes nothing more. */
  4: optional binary requestId,
  /** With `requestId`: what the earlier steps removed. */
  5: optional i64 removedBefore,
  /** Only its expiry counts, since a step is safe to repeat. */
  6: optional WriteAttempt attempt,
}

struct PurgeRequest {
  1: required i64 id,
  /** These are as in a ClearRequest. */
  2: optional i32 limit,
  3: optional binary requestId,
  4: optional i64 removedBefore,
  5: optional WriteAttempt attempt,
}

/** What one step did. */
struct ClearReply {
  /** Edges, hidden ones too. Their inverses are not counted. */
  1: required i64 removed,
  /** If false, send the same request again. */
  2: required bool done,
  3: required binary ticket,
  /** With `requestId`, once done: what all steps removed, the first time that the id was used. */
  4: optional i64 total,
  5: optional WideTicket wide,
}

// ----------------------------------------------------------------------------------------- reads

/** How fresh an answer must be. With neither field, whatever the node has cached will do. */
struct Freshness {
  /** At least as fresh as the writes that returned these tickets. */
  1: optional list<binary> tickets,
  /** Confirmed against the database. */
  2: optional bool strong,
}

struct CountQuery {
  1: required i32 assocType,
  2: required i64 fromId,
}

/** Those of `toIds` that have an edge with low <= time <= high, in list order. */
struct LookupQuery {
  1: required i32 assocType,
  2: required i64 fromId,
  3: required list<i64> toIds,
  4: optional i64 high,
  5: optional i64 low,
  6: optional bool includeHidden,
  /** Answer in `toIds`, not `edges`. */
  7: optional bool idsOnly,
}

enum Order {
  NEWEST_FIRST = 1,
  OLDEST_FIRST = 2,
  /** Highest rank first, ties in list order. Takes `minRank`, and no time bounds. */
  BY_RANK = 3,
}

/** A page of a list. A cursor costs the same at any depth; an offset costs in proportion to it. */
struct PageQuery {
  1: required i32 assocType,
  2: required i64 fromId,
  3: required i32 limit,
  4: Order order = Order.NEWEST_FIRST,
  /** From the previous page. An edge that does not change is neither skipped nor repeated. */
  5: optional binary cursor,
  6: optional i64 high,
  7: optional i64 low,
  8: optional i32 minRank,
  9: i32 offset = 0,
  /** List the hidden edges instead of the visible ones. */
  10: optional bool hidden,
  /** Answer in `toIds`, not `edges`. */
  11: optional bool idsOnly,
}

struct ObjectQuery {
  1: required i64 id,
}

/**
 * The toIds that two lists share, such as mutual friends. One call walks at most `limit` edges of the
 * smaller list, so a page may be short or empty while `cursor` says that there is more.
 */
struct IntersectQuery {
  1: required i32 assocType,
  2: required i64 fromId,
  3: required i32 otherType,
  4: required i64 otherId,
  5: required i32 limit,
  6: optional binary cursor,
}

struct ListId {
  1: required i32 assocType,
  2: required i64 fromId,
}

/**
 * The toIds that are in every list of `allOf`, in one of `anyOf` if that has any, and in none of `noneOf`.
 * One call walks at most `limit` edges, so a page may be short or empty while `cursor` says that there is more.
 */
struct CombineQuery {
  1: required list<ListId> allOf,
  2: required list<ListId> anyOf,
  3: required list<ListId> noneOf,
  4: required i32 limit,
  5: optional binary cursor,
}

/** One hop of a walk: it follows the visible edges of one type from each id that the walk has reached. */
struct Hop {
  1: required i32 assocType,
  /** Only the newest so many edges of each list, among those within the times. */
  2: optional i32 limit,
  3: optional i64 high,
  4: optional i64 low,
  /** Of the ids that the hop reaches, it keeps those that are in all of `onlyIn`, and in none of `notIn`. */
  5: optional list<ListId> onlyIn,
  6: optional list<ListId> notIn,
  7: optional list<i64> withoutIds,
}

struct EdgeTo {
  1: required i32 assocType,
  2: required i64 toId,
}

/** Up to four hops, which rows to make of the last, and what to add to each row. */
struct WalkSteps {
  /** Between hops, each id counts once. With no hop, the rows are the ids that the walk starts from. */
  1: required list<Hop> hops,
  /** With a hop, exactly one of these two. So many rows, by the latest edge to each id; ties by higher id. */
  2: optional i32 newest,
  /** So many rows, by how many edges reach each id; ties by lower id. */
  3: optional i32 mostPaths,
  4: optional bool withObject,
  /** The types of the lists to count, from each row's id. */
  5: optional list<i32> withCounts,
  /** The edges to look for, from each row's id. No two may have one type. */
  6: optional list<EdgeTo> withEdgesTo,
}

/** A walk from the id of each row of another walk. */
struct NestedWalk {
  1: required string name,
  2: required WalkSteps steps,
  /** The place of that other walk among the nested ones. It must be an earlier one. Left out: the main walk. */
  3: optional i32 parent,
}

/** Its answer is exact. One that would need more than max_walk_edges edges is INVALID_ARGUMENT. */
struct WalkQuery {
  1: required list<i64> fromIds,
  2: required WalkSteps steps,
  3: optional list<NestedWalk> nested,
  /** From the previous page of a walk with `newest`. A row that does not change is neither skipped nor repeated. */
  4: optional binary cursor,
  /** Say in `costs` what the walk took. */
  5: optional bool explain,
}

/** Answered in `toIds`: the ids along one shortest path, both ends included, or none if there is no path. */
struct PathQuery {
  1: required i32 assocType,
  2: required i64 fromId,
  3: required i64 toId,
  4: i32 maxHops = 6,
  5: optional bool explain,
}

struct ResultRow {
  1: required i64 id,
  /** Of the last hop's latest edge to this id: its time, and the id that it leaves; ties by the higher one. */
  2: optional i64 time,
  3: optional i64 via,
  /** With `mostPaths`: how many edges of the last hop reach this id. */
  4: optional i64 paths,
  /** Left out if there is no such object. */
  5: optional GraphObject graphObject,
  /** These two are by type. */
  6: optional map<i32, i64> counts,
  7: optional map<i32, bool> edgesTo,
  /** In a nested walk: the place, among its parent's rows, of the row that it started from. */
  8: optional i32 parentRow,
}

/** The rows of one NestedWalk, in the order of `parentRow`. */
struct NestedRows {
  1: required string name,
  2: required list<ResultRow> rows,
  3: optional i32 parent,
}

/** What one round of a walk took. A round is a hop, or the reading of filters, or of what rows are given. */
struct WalkCost {
  1: required string step,
  /** Lists and objects, and how many of them the caches had. */
  2: required i64 lists,
  3: required i64 hits,
  4: required i64 edges,
  /** Calls to other shards. */
  5: required i32 calls,
  6: required i64 micros,
  /** Of a hop. */
  7: optional i32 assocType,
}

/** Exactly one of these. */
union Query {
  1: CountQuery count,
  2: LookupQuery lookup,
  3: PageQuery page,
  4: ObjectQuery graphObject,
  5: IntersectQuery intersect,
  6: CombineQuery combine,
  /** These two cannot be part of readAtomic. */
  7: WalkQuery walk,
  8: PathQuery path,
}

/** Has the fields that answer its query. */
struct QueryResult {
  1: optional i64 count,
  2: optional list<Edge> edges,
  3: optional list<i64> toIds,
  /** Present if there may be more. A page ends early when it would be too many bytes. */
  4: optional binary cursor,
  /** Left out if there is no such object. */
  5: optional GraphObject graphObject,
  /** With `wantHot`: the node is asked about this list or object often. Keeping the answer would spare it. */
  6: optional bool hot,
  /** With `wantVersions`, for a count, a lookup or a page: the list's version. It rises with each change. */
  7: optional i64 listVersion,
  /** With `wantVersions`, for a result with `edges`: a number for each. Of equal times, the higher is the newer. */
  8: optional list<i64> tieBreakers,
  /** Of a walk, and of each of its nested walks in the order of the query. */
  9: optional list<ResultRow> rows,
  10: optional list<NestedRows> nested,
  /** With `explain`. */
  11: optional list<WalkCost> costs,
  /**
   * With `wantSequences`, for a walk or a path: for each list or object that it read, the slot (two bytes) and
   * the slot's sequence that the answer reflects (eight), both big-endian. An exact ticket has such pairs too.
   */
  12: optional binary sequences,
}

struct ReadRequest {
  1: required list<Query> queries,
  2: optional Freshness freshness,
  /** Say of each result, but for an intersection or a combination, whether it is `hot`. */
  3: optional bool wantHot,
  /** Add what a transaction needs to the results: see QueryResult. */
  4: optional bool wantVersions,
  /**
   * For a client that splits readAtomic by shard: the slots of the whole read, two big-endian bytes each.
   * The node then does not make this part atomic, but gives `evidence`.
   */
  5: optional binary partOf,
  /** For a client that has more tickets than it cares to send with a walk: see QueryResult. */
  6: optional bool wantSequences,
}

struct ReadReply {
  /** One result for each query, in the same order. */
  1: required list<QueryResult> results,
  /** The node answered from its cache while it could not confirm that the cache is current. */
  2: required bool degraded,
  /** With `partOf`. docs/transactions.md says how to tell from it whether the parts are atomic together. */
  3: optional binary evidence,
}

struct FindRequest {
  1: required i32 objectType,
  /** A field that `tao index add` has made unique. */
  2: required string field,
  3: required Value value,
  4: optional Freshness freshness,
}

struct FindReply {
  /** Left out if no object has the value. */
  1: optional GraphObject graphObject,
  2: required bool degraded,
  /** For CHECK_VALUE. It changes whenever an object takes the value. */
  3: required i64 valueVersion,
  /** The field's text is compared without regard to case or Unicode normal form. */
  4: required bool ignoreCase,
  /** The slots that the answer came from, for a client that keeps its tickets by slot. */
  5: required list<i32> slots,
}

struct GetAssocsRequest {
  1: required i32 assocType,
  2: required i64 fromId,
  3: required list<i64> toIds,
  4: optional i64 high,
  5: optional i64 low,
  6: optional bool includeHidden,
  7: optional Freshness freshness,
}

struct GetAssocsReply {
  1: required list<Edge> edges,
  2: required bool degraded,
}

/** A scan reads the database, not the cache. What does not change meanwhile is returned exactly once. */
struct ScanRequest {
  /** An edge type for scanAssocs, an object type for scanObjects. */
  1: required i32 scanType,
  2: required i32 limit,
  3: optional binary cursor,
}

struct ScanReply {
  /** Hidden edges too. Each list comes oldest first, so writing them in this order rebuilds it. */
  1: list<Edge> edges = [],
  2: list<GraphObject> objects = [],
  /** Present until the scan is over. A page may be short, or empty, before that. */
  3: optional binary cursor,
}

struct AssocTypesRequest {
  /** Only the types of which this id has edges, hidden ones too. Left out: every type ever written. */
  1: optional i64 fromId,
  2: optional binary cursor,
}

struct AssocTypesReply {
  /** Without `fromId`, a type may be on several pages. */
  1: required list<i32> types,
  2: optional binary cursor,
}

// ----------------------------------------------------------------------------------- change feed

enum ChangeKind {
  /** Hiding an edge is a PUT of a hidden edge. */
  PUT = 1,
  /** Also a pop, a purge, expiry, and leaving a type for another. */
  REMOVE = 2,
}

/** It has an edge or an object: the row after a PUT, or the row as it was before a REMOVE. */
struct FeedChange {
  1: required ChangeKind kind,
  /** The PUT made the row. */
  2: required bool created,
  /** The reply's `cursorStart`, followed by these bytes, is the cursor that goes on with the next change. */
  3: required binary cursorEnd,
  4: optional Edge edge,
  5: optional GraphObject graphObject,
  /** The PUT gives an existing row, and reports no write. */
  6: optional bool inSnapshot,
}

/** The `index`th of `count` disjoint shares of the slots, counting from 0. */
struct FeedPart {
  1: required i32 index,
  2: required i32 count,
}

struct WatchRequest {
  /** At least one type, and only those that `tao feed enable` has named. */
  1: list<i32> assocTypes = [],
  2: list<i32> objectTypes = [],
  /** A cursor. Left out, the watch begins now. */
  3: optional binary after,
  /** Without `after`: first give every existing row as a PUT. */
  4: optional bool snapshot,
  5: optional FeedPart part,
  /** How long to wait if there is no change yet. The node waits for its request timeout at most. */
  6: i32 waitMs = 0,
  /** The most changes in the page. Left out, it is 4,000, or the node's max_limit if that is less. */
  7: optional i32 limit,
}

struct WatchReply {
  1: required list<FeedChange> changes,
  /** Goes on after this page. Keep it even if the page is empty. */
  2: required binary cursor,
  3: required binary cursorStart,
  /** If false, more is ready, even though this page may be empty. */
  4: required bool caughtUp,
}

// --------------------------------------------------------------------------------------- cluster

/** An id is in slot ((id * 0x9E3779B97F4A7C15) mod 2^64) >> 50. */
struct SlotRange {
  1: required i32 firstSlot,
  2: required i32 lastSlot,
  3: required string shard,
}

struct NodeInfo {
  /** host:port */
  1: required string address,
  2: required string shard,
  3: required bool leader,
  4: optional string zone,
  5: optional string region,
}

struct TypeInfo {
  1: required i32 assocType,
  2: optional string name,
  3: optional i32 inverse,
}

struct ClusterMapRequest {}

/** Any node answers any call. A client that goes straight to the right shard saves a hop. */
struct ClusterMap {
  /** Rises whenever a slot moves. */
  1: required i64 version,
  2: required list<SlotRange> slots,
  /** The nodes that are alive. */
  3: required list<NodeInfo> nodes,
  /** The address by which `nodes` knows the node that answered. */
  4: required string answeredBy,
  5: list<TypeInfo> types = [],
  /** The limits of the node that answered. A client that splits a batch by shard should check the whole. */
  6: optional i32 maxBatch,
  7: optional i64 maxMessage,
  /** A plugin may refuse a batch of writes as a whole, so it must be sent whole. */
  8: optional bool hasPlugins,
}

struct NodeStatsRequest {}

struct NamespaceStats {
  1: required string name,
  2: required map<string, i64> counters,
  /** In bytes, on this node. */
  3: optional i64 cacheQuota,
}

/** A database or a replica, as a node last found it. */
struct DatabaseHealth {
  1: required string database,
  2: required bool replica,
  /** "up", or a word for what is wrong. More words may be added. */
  3: required string state,
  /** Of a replica outside the primary region. */
  4: optional string region,
  /** How far a replica is behind. Left out if that cannot be told. */
  5: optional i64 lagMs,
  /** When a node found that it had lost commits, in Unix milliseconds. Left out after a day. */
  6: optional i64 lostCommitsMs,
}

struct NodeStats {
  1: required string address,
  2: required string shard,
  3: required bool leader,
  4: required bool degraded,
  /** Totals since the node started, and current sizes, by name. */
  5: required map<string, i64> counters,
  /** Random, and new each time that the node starts. */
  6: optional string processId,
  /** What an operator should put right, as far as this node can tell. */
  7: optional list<string> warnings,
  /** Left out if the cluster has none. */
  8: optional list<NamespaceStats> namespaces,
  /** The databases and replicas that this node watches. */
  9: optional list<DatabaseHealth> databases,
  /** As `tao --version` gives it. Left out by releases before 0.3.0. */
  10: optional string version,
}

// ---------------------------------------------------------------------------------------- access

struct AuthenticateRequest {
  /** As printed by `tao token create`. */
  1: required string token,
}

/** What the connection may do from now on. */
struct AuthenticateReply {
  1: required string name,
  2: required bool readOnly,
  /** Present if the token is limited to these edge types. It then has no access to objects. */
  3: optional list<i32> types,
  /** Operations a second, on each node. */
  4: optional i32 ratePerS,
  /** Present if the token is limited to the edge types and object types of this namespace. */
  5: optional string tokenNamespace,
}

struct ConnectionOptions {
  /**
   * Calls run side by side, as if each had a connection of its own, and are answered as they finish.
   * The caller matches replies to calls by their sequence ids.
   */
  1: optional bool outOfOrder,
  /** Only in the reply. Compare it on each new connection: an address may come to lead to another cluster. */
  2: optional string clusterId,
  /** Only in the reply: the node's steady clock, whose zero means nothing. Older nodes leave it out. */
  3: optional i64 clockMs,
}

struct HotKeysRequest {
  1: i32 limit = 20,
}

/** A list, or without `assocType` an object. */
struct HotKey {
  1: required i64 id,
  /** On this node, estimated from a sample of the last five to ten seconds. */
  2: required double readsPerS,
  /** That is at least the node's hot_reads_per_s. */
  3: required bool hot,
  4: optional i32 assocType,
}

struct HotKeysReply {
  /** The most read first. */
  1: required list<HotKey> keys,
}

enum TopMeasure {
  READS = 1,
  WRITES = 2,
  MISSES = 3,
  /** Milliseconds, from each request to its reply. */
  TIME = 4,
}

enum TopGroup {
  KEYS = 1,
  TYPES = 2,
  CLIENTS = 3,
}

struct TopRequest {
  1: required TopMeasure measure,
  2: required TopGroup group,
  3: i32 limit = 20,
}

/** A key has `id`, and a client has `token` and `host`. A key or a type without `assocType` is of objects. */
struct TopRow {
  /** On this node, estimated from a sample of the last five to ten seconds. */
  1: required double perS,
  2: optional i32 assocType,
  3: optional i64 id,
  /** The token's name. */
  4: optional string token,
  5: optional string host,
}

struct TopReply {
  /** The highest first. */
  1: required list<TopRow> rows,
}

service Tao {
  // The basic calls. They declare no exception, because a client generated without the declaration
  // would read one as false or as an empty list. Their `string` data is bytes, returned exactly.

  /** Creates the edge, or replaces its data and sets its time to now. True once durable. */
  bool addAssoc(1: i32 assocType, 2: i64 fromId, 3: i64 toId, 4: string data),

  /** True if there was an edge to remove. */
  bool deleteAssoc(1: i32 assocType, 2: i64 fromId, 3: i64 toId),

  /** Sets the time to now. False, and nothing is created, if there is no edge. */
  bool refreshUpdateTime(1: i32 assocType, 2: i64 fromId, 3: i64 toId),

  bool isAssoc(1: i32 assocType, 2: i64 fromId, 3: i64 toId),

  /** The edge's id, or 0. */
  i64 getAssoc(1: i32 assocType, 2: i64 fromId, 3: i64 toId),

  /** The toIds at positions offset to offset + limit - 1. listAssoc(FOLLOWS, 1, 0, 10): whom 1 followed last. */
  list<i64> listAssoc(1: i32 assocType, 2: i64 fromId, 3: i32 offset, 4: i32 limit),

  /** The toIds of edges with at least this rank: highest rank first, ties in list order. */
  list<i64> listAssocByRank(1: i32 assocType, 2: i64 fromId, 3: i32 rank, 4: i32 offset, 5: i32 limit),

  /** The edge's data; empty if there is no edge. */
  string getAssocData(1: i32 assocType, 2: i64 fromId, 3: i64 toId),

  /** The toIds with low <= time <= high, in list order. */
  list<i64> getAssocTimeRange(1: i32 assocType, 2: i64 fromId, 3: i64 high, 4: i64 low, 5: i32 limit),

  /** Those of toIds that have an edge. Field id 11 is RedTAO's. */
  set<i64> filterAssoc(11: i32 assocType, 2: i64 fromId, 3: list<i64> toIds),

  i32 getAssocCount(1: i32 assocType, 2: i64 fromId),

  /** For use after editing the database directly: recounts the list, and every node forgets it. */
  bool invalid(1: i32 assocType, 2: i64 fromId),

  /** One entry for each id, in input order, zeros and repeats included. */
  list<AssocCount> multiGetCount(1: i32 assocType, 2: list<i64> fromIds),

  /** Sets the rank; the place in list order stays. False if there is no edge. */
  bool setAssocRank(1: i32 assocType, 2: i64 fromId, 3: i64 toId, 4: i32 rank),

  // The general calls. Each takes one struct and returns one, so that both can grow.

  /** Whole edges for those of toIds that exist, in list order. */
  GetAssocsReply getAssocs(1: GetAssocsRequest request) throws (1: TaoError error),

  /** Any mix of queries, across lists and shards. If one cannot be answered, the call fails. */
  ReadReply readBatch(1: ReadRequest request) throws (1: TaoError error),

  /** As readBatch, but it sees all of an atomic batch or none. If `strong`, it sees one moment of the cluster. */
  ReadReply readAtomic(1: ReadRequest request) throws (1: TaoError error),

  /** The object that has this value in a unique field. */
  FindReply findObject(1: FindRequest request) throws (1: TaoError error),

  /** Any mix of writes, not atomic, with a result for each. If the call itself throws, nothing was applied. */
  WriteReply writeBatch(1: WriteRequest request) throws (1: TaoError error),

  /** All of the writes, with their inverses, or none. If one fails, every result has its error. */
  WriteReply writeAtomic(1: WriteRequest request) throws (1: TaoError error),

  /** Removes the oldest or newest visible edges of a list, and returns them. */
  PopReply popAssocs(1: PopRequest request) throws (1: TaoError error),

  /** One step of removing a list's edges, hidden ones too, with their inverses. Safe to repeat. */
  ClearReply clearAssocs(1: ClearRequest request) throws (1: TaoError error),

  /** One step of clearing an id's lists of every type, and then removing its object. Safe to repeat. */
  ClearReply purge(1: PurgeRequest request) throws (1: TaoError error),

  /** The types of edge that are stored, declared or not. It reads the database. */
  AssocTypesReply getAssocTypes(1: AssocTypesRequest request) throws (1: TaoError error),

  /** Every edge of a type, a page at a time. */
  ScanReply scanAssocs(1: ScanRequest request) throws (1: TaoError error),

  /** Every object of a type, a page at a time. */
  ScanReply scanObjects(1: ScanRequest request) throws (1: TaoError error),

  /** A page of committed changes, from the whole cluster. While it waits, so do later in-order calls. */
  WatchReply watchChanges(1: WatchRequest request) throws (1: TaoError error),

  /** Call it once, after connecting. It holds for the connection, until the token is revoked. */
  AuthenticateReply authenticate(1: AuthenticateRequest request) throws (1: TaoError error),

  /** Holds for the calls after it, and needs no token. The reply has the options that are now in force. */
  ConnectionOptions setConnectionOptions(1: ConnectionOptions request) throws (1: TaoError error),

  ClusterMap getClusterMap(1: ClusterMapRequest request) throws (1: TaoError error),

  NodeStats getNodeStats(1: NodeStatsRequest request) throws (1: TaoError error),

  /** What this node is asked about most. It names keys of any type, so it needs a token for all types. */
  HotKeysReply getHotKeys(1: HotKeysRequest request) throws (1: TaoError error),

  /** The keys, types or clients with the most reads, writes, misses or time on this node. */
  TopReply getTop(1: TopRequest request) throws (1: TaoError error),
}
