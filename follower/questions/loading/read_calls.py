"""The calls that a cache can answer. A compiled module cannot export constants, so they are here."""

IS_ASSOC = 0
GET_ASSOC = 1
GET_ASSOC_DATA = 2
LIST_ASSOC = 3
LIST_ASSOC_BY_RANK = 4
GET_ASSOC_TIME_RANGE = 5
GET_ASSOC_COUNT = 6
FILTER_ASSOC = 7
MULTI_GET_COUNT = 8
GET_ASSOCS = 9
READ_BATCH = 10
READ_ATOMIC = 11
PEER_READ = 12

READ_CALLS = {
    "isAssoc": IS_ASSOC,
    "getAssoc": GET_ASSOC,
    "getAssocData": GET_ASSOC_DATA,
    "listAssoc": LIST_ASSOC,
    "listAssocByRank": LIST_ASSOC_BY_RANK,
    "getAssocTimeRange": GET_ASSOC_TIME_RANGE,
    "getAssocCount": GET_ASSOC_COUNT,
    "filterAssoc": FILTER_ASSOC,
    "multiGetCount": MULTI_GET_COUNT,
    "getAssocs": GET_ASSOCS,
    "readBatch": READ_BATCH,
    "readAtomic": READ_ATOMIC,
    "peerRead": PEER_READ,
}
