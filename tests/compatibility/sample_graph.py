"""A small graph with something of everything that tao stores, and every way to read it."""

from functools import partial

import tao
from tao import EdgeAction, EdgeWrite, ObjectAction, ObjectWrite, Order

FOLLOWS, FOLLOWED_BY, FRIENDS, PLAIN, LONG = EDGE_TYPES = range(1, 6)
USER = 9
IDS = [-(2**63), -1, 0, 1, 2, 42, 2**63 - 1]
_READ_IDS = [-(2**63), 0, 1]
# Past the default max_prefix, so that some pages come from the cache and some from the database.
LONG_LENGTH = 1100
# Nodes keep small data with the list, and fetch large data when it is asked for.
DATA = [b"", b"\0\xff%", "=naïve, ☃\n".encode(), b"m" * 300, bytes(range(256)) * 256]
FIELDS = {"integer": -(2**63), "real": -0.1, "huge": float("inf"), "text": "=☃", "blob": b"\0\xff", "": False}
FAR_FUTURE_MS = 4 * 10**12
EXPIRED_ID = 77


def declare_types(build, url):
    build.tao(f"type set {FOLLOWS} --name follows --inverse {FOLLOWED_BY}", db=url)
    build.tao(f"type set {FRIENDS} --name friends --inverse {FRIENDS}", db=url)
    build.tao(f"type set {PLAIN} --name plain", db=url)
    build.tao("type set 6 --after-target", db=url)


def _put(assoc_type, from_id, to_id, number):
    """Times and ranks repeat, so that the order among equals counts."""
    return EdgeWrite(
        EdgeAction.PUT,
        assoc_type,
        from_id,
        to_id,
        data=DATA[number % (3 if assoc_type == LONG else len(DATA))],
        time=1_700_000_000_000 + number // 3,
        rank=number % 3 - 1,
        hidden=number % 4 == 1 and assoc_type != LONG,
    )


EDGES = [
    *(
        _put(assoc_type, from_id, to_id, number)
        for assoc_type in (FOLLOWS, PLAIN)
        for number, (from_id, to_id) in enumerate((a, b) for a in IDS[::2] for b in IDS)
    ),
    *(_put(FRIENDS, 1, to_id, number) for number, to_id in enumerate(IDS)),
    *(_put(LONG, 1, to_id, to_id) for to_id in range(LONG_LENGTH)),
    *(_put(LONG, 2, to_id, to_id) for to_id in range(0, 60, 3)),
]


def _apply(client, edges, objects):
    reply = client.write_batch(edges, objects)
    assert all(result.applied for result in [*reply.edges, *reply.objects]), reply
    return reply.ticket


def write(client):
    """Gives the ticket."""
    put = partial(ObjectWrite, ObjectAction.PUT, object_type=USER, fields=tao.to_values(FIELDS))
    objects = [
        *(put(id=id_, expires_at=FAR_FUTURE_MS if id_ % 2 else None) for id_ in IDS),
        put(id=EXPIRED_ID, expires_at=1),
        ObjectWrite(ObjectAction.ADD, object_type=USER, fields=tao.to_values({"large": DATA[-1] * 8})),
    ]
    return _apply(client, EDGES, objects)


def change(client):
    """Each kind of write, once, to what `write` wrote. Gives the ticket."""
    first, *_, last = IDS
    edges = [
        EdgeWrite(EdgeAction.PUT, PLAIN, first, 7, data=DATA[-1][::-1]),
        EdgeWrite(EdgeAction.PUT, PLAIN, first, 2, data=b"was large"),
        EdgeWrite(EdgeAction.PUT, FOLLOWED_BY, 0, first, data=DATA[-1][1:]),
        EdgeWrite(EdgeAction.REMOVE, FRIENDS, 0, 1),
        EdgeWrite(EdgeAction.TOUCH, LONG, 1, 0),
        EdgeWrite(EdgeAction.SET_RANK, FOLLOWS, first, 2, rank=2**31 - 1),
        EdgeWrite(EdgeAction.HIDE, FOLLOWS, first, last),
        EdgeWrite(EdgeAction.RESTORE, PLAIN, first, 42),
        EdgeWrite(EdgeAction.CHANGE_TYPE, PLAIN, first, 0, new_type=LONG),
        EdgeWrite(EdgeAction.RECOUNT, LONG, 2, 0),
    ]
    objects = [
        ObjectWrite(ObjectAction.INCREMENT, id=0, fields=tao.to_values({"integer": 1})),
        ObjectWrite(ObjectAction.PATCH, id=1, remove_fields=["blob"], expires_at=0),
        ObjectWrite(ObjectAction.REPLACE, id=2, fields=tao.to_values({"large": DATA[-1]})),
        ObjectWrite(ObjectAction.REMOVE, id=42),
    ]
    return _apply(client, edges, objects)


def read(client, **freshness):
    """Answers about the graph, with ids, times and versions, by what was asked."""
    answers = {
        "types": client.cluster_map().types,
        "objects": client.get_objects([*IDS, EXPIRED_ID], **freshness),
    }
    for assoc_type in EDGE_TYPES:
        answers["counts", assoc_type] = client.multi_get_count(assoc_type, IDS, **freshness)
        for key in ((assoc_type, from_id) for from_id in _READ_IDS):
            answers["ids", *key] = client.list_assoc(*key, 0, 50, **freshness)
            answers["ranked", *key] = client.list_assoc_by_rank(*key, 0, 0, 50, **freshness)
            answers["lookup", *key] = client.get_assocs(*key, IDS, include_hidden=True, **freshness)
            answers["edges", *key] = list(client.iter_assocs(*key, **freshness))
            answers["hidden", *key] = list(client.iter_assocs(*key, hidden=True, **freshness))
    return answers


def scan(client):
    """Every row, from the database, by its type."""
    edges = {assoc_type: list(client.scan_assocs(assoc_type)) for assoc_type in EDGE_TYPES}
    return edges | {USER: list(client.scan_objects(USER))}


def differences(answers, others):
    """The questions whose answers differ. The answers themselves are too large to show."""
    return [question for question in answers | others if answers.get(question) != others.get(question)]


# For each kind of cursor, a query of several pages: `WALKS[kind](client, cursor)` gives one.
WALKS = {
    "newest first": lambda client, at: client.page_assocs(LONG, 1, 260, cursor=at),
    "oldest first": lambda client, at: client.page_assocs(LONG, 1, 260, cursor=at, order=Order.OLDEST_FIRST),
    "by rank": lambda client, at: client.page_assocs(LONG, 1, 260, cursor=at, order=Order.BY_RANK),
    "hidden": lambda client, at: client.page_assocs(PLAIN, IDS[2], 1, cursor=at, hidden=True),
    "intersection": lambda client, at: client.intersect_page(LONG, 1, LONG, 2, 6, cursor=at),
    "reversed intersection": lambda client, at: client.intersect_page(LONG, 2, LONG, 1, 6, cursor=at),
    "edge scan": lambda client, at: client.scan_assocs_page(PLAIN, 6, at),
    "object scan": lambda client, at: client.scan_objects_page(USER, 1, at),
}


def walk(kind, clients, cursor=None):
    """The pages from `cursor` to the end. The clients take turns to fetch them."""
    pages = []
    while cursor is not None or not pages:
        assert len(pages) < 100, f"the {kind} cursor does not end"
        pages.append(WALKS[kind](clients[len(pages) % len(clients)], cursor))
        cursor = pages[-1].cursor
    return pages


def items_of(pages):
    return [item for page in pages for item in page.items]
