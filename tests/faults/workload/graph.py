"""The lists, counters and queues that the clients use.

A few lists are written all the time, so that writers race. Most are written seldom, because a later
write would repair a stale entry before anyone saw it. Every edge is written only a few times, so that a
lost write is seldom covered by the next one.
"""

from itertools import count

from tao import EdgeAction, EdgeWrite, LookupQuery, ObjectAction, ObjectQuery, ObjectWrite, Query, to_values
from tao.model.slots import SLOT_COUNT, id_in_slot, slot_of

PLAIN, STEADY, TALLY = 1, 2, 3
NEVER_READ = 101  # No leader has such a list cached, so a transaction that writes one must read first.
FOLLOWS, FOLLOWED_BY, FRIEND = 11, 12, 13
INVERSES = {FOLLOWS: FOLLOWED_BY, FOLLOWED_BY: FOLLOWS, FRIEND: FRIEND}

HOT = range(1, 7)
COLD = range(100, 300)
PEOPLE = range(1, 25)
# In the first slot and the last, which no move takes from their shards.
STEADY_IDS = [id_in_slot(slot, number) for slot in (0, SLOT_COUNT - 1) for number in (1, 2)]
STEADY_EDGES = [3, 2, 1]

# A counter is (how it is raised, id). Ids 1 and 2 are in different halves of the slots.
INCREMENT, SWAP_OBJECT, SWAP_EDGE = "increment", "swap object", "swap edge"
COUNTERS = [
    (INCREMENT, 1),
    (INCREMENT, 2),
    (SWAP_OBJECT, 3),
    (SWAP_OBJECT, 4),
    (SWAP_EDGE, 1),
    (SWAP_EDGE, 2),
]
INCREMENTED = [counter for counter in COUNTERS if counter[0] == INCREMENT]

# They share slots with busy lists, so that moves take them along. No other list or edge has these ids.
QUEUE_IDS = [id_in_slot(slot_of(id_), 1000) for id_ in HOT[:2]]
_FIRST_ITEM = 1000
TAG = "tag"  # The field by which a minted object names the call that made it.


class Graph:
    def __init__(self):
        self.paired = False  # Whether to write the types that have inverses.
        self.one_way = False  # Whether each pair of people is only ever written in one direction.
        self._picks = count()
        self._items = count(_FIRST_ITEM)

    def lists(self):
        plain = [(PLAIN, from_id) for from_id in (*HOT, *COLD)]
        return plain + [(each, person) for each in INVERSES if self.paired for person in PEOPLE]

    def pick_edge(self, random):
        if self.paired and random.random() < 0.4:
            return self._pick_pair(random)
        if random.random() < 0.5:
            return PLAIN, random.choice(COLD), random.randrange(4)
        return PLAIN, random.choice(HOT), next(self._picks) // 40 + random.randrange(2)

    def new_items(self, random, most):
        """Edges of one queue, which have never been written."""
        has_inverses = self.paired and not self.one_way
        assoc_type = random.choice([PLAIN, PLAIN, FOLLOWS, FOLLOWED_BY]) if has_inverses else PLAIN
        from_id = random.choice(QUEUE_IDS)
        return [(assoc_type, from_id, next(self._items)) for _ in range(random.randint(1, most))]

    def _pick_pair(self, random):
        people = PEOPLE[:3] if random.random() < 0.3 else PEOPLE
        assoc_type, one, other = (
            random.choice([FOLLOWS, FRIEND]),
            random.choice(people),
            random.choice(people),
        )
        if assoc_type == FRIEND:
            one, other = sorted((one, other))
        backwards = (one + other) % 2 if self.one_way else random.random() < 0.5
        return (INVERSES[assoc_type], other, one) if backwards else (assoc_type, one, other)


def is_queued(edge):
    return edge[1] in QUEUE_IDS or edge[2] in QUEUE_IDS


def list_to_pop(random, item):
    """The item's queue, or at times the list of its inverse, so that pops race for it from both ends."""
    assoc_type, from_id, to_id = item
    if assoc_type in INVERSES and random.random() < 0.3:
        return INVERSES[assoc_type], to_id
    return assoc_type, from_id


def mint_write(tag, near_id):
    return ObjectWrite(ObjectAction.ADD, None, 1, to_values({TAG: tag}), near_id=near_id)


def first_writes():
    edges = [EdgeWrite(EdgeAction.PUT, STEADY, id_, to) for id_ in STEADY_IDS for to in STEADY_EDGES[::-1]]
    edges += [EdgeWrite(EdgeAction.PUT, TALLY, id_, 0, b"0") for how, id_ in COUNTERS if how == SWAP_EDGE]
    objects = [
        ObjectWrite(ObjectAction.PUT, id_, 1, to_values({"n": 0}))
        for how, id_ in COUNTERS
        if how != SWAP_EDGE
    ]
    return edges, objects


def counter_query(counter):
    how, id_ = counter
    return (
        Query(lookup=LookupQuery(TALLY, id_, [0]))
        if how == SWAP_EDGE
        else Query(graph_object=ObjectQuery(id_))
    )


def counter_in(result):
    """(total, version). A counter that has vanished is at -1, which is below every floor."""
    if result.graph_object:
        return result.graph_object.fields["n"].integer, result.graph_object.version
    return (int(result.edges[0].data), result.edges[0].version) if result.edges else (-1, 0)


def counter_write(counter, total=None, version=None):
    how, id_ = counter
    if how == INCREMENT:
        return ObjectWrite(ObjectAction.INCREMENT, id_, fields=to_values({"n": 1}))
    if how == SWAP_OBJECT:
        return ObjectWrite(ObjectAction.PATCH, id_, fields=to_values({"n": total}), if_version=version)
    return EdgeWrite(EdgeAction.PUT, TALLY, id_, 0, b"%d" % total, if_version=version)
