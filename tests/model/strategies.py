"""Requests, drawn from so few values that they keep meeting the same lists, edges and times."""

from functools import cache

from hypothesis import strategies as st

from tests.model.edges import T
from tests.model.pairs import FOLLOWED_BY, FRIEND, INVERSE

I32_MIN, I32_MAX = -(2**31), 2**31 - 1
I64_MIN, I64_MAX = -(2**63), 2**63 - 1
FAR_FUTURE_MS = 2**45

TYPES = [0, I32_MIN, I32_MAX, *INVERSE]
LISTS = [(0, -1), (I32_MIN, -1), (0, I64_MIN), (I32_MAX, I64_MAX), (I32_MAX, 0)]
# Side by side in a packed column, 0, 1 and -1 spell the ids after them at unaligned offsets.
TO_IDS = [0, 1, -1, 256, 255, 1 << 32, 1 << 56, -256, I64_MIN, I64_MAX, 2, 3, 4, 5]
OBJECT_IDS = [-1, 0, I64_MIN, I64_MAX]
OBJECT_TYPES = [0, I32_MIN]
OBJECT_EDITS = [T.ObjectAction.INCREMENT, T.ObjectAction.PATCH, T.ObjectAction.REPLACE]
# A check of a list or of a value needs a version from a read, so those have rules of their own.
EDGE_ACTIONS = [each for each in T.EdgeAction._VALUES_TO_NAMES if each != T.EdgeAction.CHECK_LIST]
OBJECT_ACTIONS = [each for each in T.ObjectAction._VALUES_TO_NAMES if each != T.ObjectAction.CHECK_VALUE]

# Stand-ins for values that the server chose, which the machine fills in just before it sends.
CURRENT = "current"
STALE = "stale"


# Hypothesis checks each new strategy, which takes longer than drawing from it. So these are made once.
@cache
def maybe(strategy):
    return st.none() | strategy


@cache
def rarely(strategy):
    return st.sampled_from([False] * 4 + [True]).flatmap(lambda wanted: strategy if wanted else st.none())


# Mostly one list, so that it outgrows the cached prefix.
lists = st.sampled_from([LISTS[0]] * 6 + [LISTS[1], (FOLLOWED_BY, -1), (FRIEND, 0), *LISTS])
# Of two shards, 1 is in the second.
people = st.sampled_from([-1, 1, 0])
paired_lists = st.tuples(st.sampled_from(list(INVERSE)), people)
to_ids = st.sampled_from(TO_IDS)
some_to_ids = st.lists(to_ids, max_size=6)
times = st.sampled_from([1000, 1000, 1001, 1002, 0, -1, FAR_FUTURE_MS, I64_MIN, I64_MAX])
ranks = st.sampled_from([0, 1, 2, -1, I32_MIN, I32_MAX])
limits = st.sampled_from([3, 1, 2, 5, 7, 0, 10_000])
offsets = st.sampled_from([0, 0, 0, 1, 2, 5, 9, I32_MAX])
flags = maybe(st.booleans())
versions = rarely(st.sampled_from([CURRENT, STALE, 0]))
# Each is an ifVersion and an ifExists.
checks = st.sampled_from([(CURRENT, None), (None, True), (STALE, None), (0, None), (CURRENT, True)])
conditions = rarely(checks).map(lambda drawn: drawn or (None, None))
# The cache keeps data of over 256 bytes apart from the rest.
data = st.sampled_from([b"", b"a", "é".encode(), b"\xff\x00", b"s" * 256, b"L" * 257, bytes(range(256)) * 3])
# A time, or a 1-tuple that picks the time of one of the list's edges.
bounds = times | st.tuples(st.integers(0, len(TO_IDS)))


@st.composite
def edge_writes(draw, actions=None, lists=lists, to_ids=to_ids):
    action = draw(st.sampled_from(actions or [T.EdgeAction.PUT] * 3 + EDGE_ACTIONS))
    write = T.EdgeWrite(action, *draw(lists), draw(to_ids))
    match action:
        case T.EdgeAction.PUT:
            write.data, write.time, write.rank = draw(maybe(data)), draw(maybe(times)), draw(maybe(ranks))
            write.hidden = draw(rarely(st.booleans()))
            write.keepNewer = None if write.time is None else draw(flags)
        case T.EdgeAction.REMOVE:
            write.time = draw(maybe(times))
            write.keepNewer = None if write.time is None else True
        case T.EdgeAction.TOUCH:
            write.time = draw(maybe(times))
        case T.EdgeAction.SET_RANK:
            write.rank = draw(ranks)
        case T.EdgeAction.SET_DATA:
            write.data = draw(data)
        case T.EdgeAction.CHANGE_TYPE:
            write.newType = draw(st.sampled_from([type_ for type_ in TYPES[:4] if type_ != write.assocType]))
    if action != T.EdgeAction.RECOUNT:
        write.ifVersion, write.ifExists = draw(checks if action == T.EdgeAction.CHECK else conditions)
    return write


paired_writes = edge_writes(lists=paired_lists, to_ids=people)
names = st.sampled_from(["n", "m", "naïve"])
numbers = st.sampled_from([1, -3, 0, I64_MAX, I64_MIN]).map(lambda n: T.Value(integer=n)) | st.just(
    T.Value(real=0.5)
)
values = numbers | st.sampled_from(
    [
        T.Value(text=""),
        T.Value(text="ü\0"),
        T.Value(text="U\u0308\0"),
        T.Value(blob=b"\xff" * 300),
        T.Value(flag=False),
        T.Value(flag=True),
    ]
)
# Of a unique field that ignores case. The first two are one value.
unique_values = st.sampled_from(
    [T.Value(text="ü\0"), T.Value(text="U\u0308\0"), T.Value(integer=1), T.Value(flag=True)]
)
object_ids = st.sampled_from([OBJECT_IDS[0]] * 2 + OBJECT_IDS)


@st.composite
def object_writes(draw, actions=None):
    kinds = T.ObjectAction
    write = T.ObjectWrite(draw(st.sampled_from(actions or [kinds.PUT, *OBJECT_ACTIONS])), draw(object_ids))
    if write.action == kinds.ADD and draw(st.booleans()):
        write.id, write.nearId = None, draw(maybe(object_ids))
    elif write.action == kinds.ADD:
        write.ifVersion = draw(versions)
    else:
        write.ifVersion, write.ifExists = draw(checks if write.action == kinds.CHECK else conditions)
    if write.action in (kinds.REMOVE, kinds.CHECK):
        return write
    if write.action == kinds.INCREMENT:
        write.fields = draw(st.dictionaries(names, numbers, min_size=1))
    else:
        write.fields = draw(st.dictionaries(names, values))
    if write.action in (kinds.ADD, kinds.PUT):
        write.objectType, write.createdAt = draw(st.sampled_from(OBJECT_TYPES)), draw(rarely(times))
    if write.action == kinds.PATCH:
        write.removeFields = [name for name in draw(st.lists(names, max_size=2)) if name not in write.fields]
    expiry = [(3_600_000, None), (None, FAR_FUTURE_MS), (None, 0), (None, 1000)]
    write.ttlMs, write.expiresAt = draw(rarely(st.sampled_from(expiry))) or (None, None)
    return write


@st.composite
def lookups(draw):
    query = T.LookupQuery(*draw(lists), draw(some_to_ids), draw(rarely(bounds)), draw(rarely(bounds)))
    query.includeHidden, query.idsOnly = draw(flags), draw(flags)
    return query


@st.composite
def pages(draw, limit=limits, offset=offsets):
    order = draw(st.sampled_from([T.Order.NEWEST_FIRST, *T.Order._VALUES_TO_NAMES]))
    query = T.PageQuery(*draw(lists), draw(limit), order, offset=draw(offset))
    query.hidden, query.idsOnly = draw(rarely(st.booleans())), draw(flags)
    if order == T.Order.BY_RANK:
        query.minRank = draw(maybe(ranks))
    else:
        query.high, query.low = draw(rarely(bounds)), draw(rarely(bounds))
    return query


_ATOMIC_ACTIONS = [T.EdgeAction.PUT] * 3 + [each for each in EDGE_ACTIONS if each != T.EdgeAction.RECOUNT]
atomic_writes = edge_writes(_ATOMIC_ACTIONS) | edge_writes(_ATOMIC_ACTIONS, paired_lists, people)
some_lists = st.lists(lists | paired_lists, max_size=3)

queries = st.one_of(
    pages().map(lambda page: T.Query(page=page)),
    lookups().map(lambda lookup: T.Query(lookup=lookup)),
    lists.map(lambda key: T.Query(count=T.CountQuery(*key))),
    object_ids.map(lambda id_: T.Query(graphObject=T.ObjectQuery(id_))),
    st.builds(lambda a, b: T.Query(intersect=T.IntersectQuery(*a, *b, limit=100)), lists, lists),
)
