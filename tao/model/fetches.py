"""What a fetch costs. A fetch is one node's request for a list or an object that it has not cached."""

from tao.messages.peer import Fetch, PageFetch, Snapshot
from tao.messages.public import Order
from tao.model.errors import Unavailable

UNKNOWN_SEQUENCE = -1
FILL_CRASHED = Unavailable("the fill failed inside the server; its log has the cause")

FETCH_BATCH_WEIGHT = 512
# If this page is short, it has all of a list's hidden edges.
ALL_HIDDEN = PageFetch(Order.NEWEST_FIRST, 129, hidden=True)

_MANY_ROWS = 5000


def is_long(fetch: Fetch) -> bool:
    """Whether its cost is in proportion to its list's length."""
    return fetch.prefix > _MANY_ROWS or (fetch.page is not None and fetch.page.offset > _MANY_ROWS)


def fetch_weight(fetch: Fetch) -> int:
    """Its cost, where a count costs 1."""
    if fetch.page is None and fetch.to_ids is None:
        return 1 + fetch.prefix // 10
    return 10 + (fetch.prefix + len(fetch.to_ids or ()) + (fetch.page.limit if fetch.page else 0)) // 10


def snapshot_size(snapshot: Snapshot) -> int:
    size = 64 + (len(snapshot.stored_object.fields) if snapshot.stored_object else 0)
    for edges in (snapshot.prefix, snapshot.found, snapshot.page):
        if edges is not None:
            size += len(edges.to_ids) + len(edges.records)
            if edges.data:
                size += 12 * len(edges.data) + sum(map(len, edges.data.values()))
    return size
