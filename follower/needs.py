"""What each public call touches, and what it costs. A call that is not known here needs everything."""

from collections.abc import Iterator
from typing import Any

from tao.wire.messages import Query

# Stands among edge types for "objects", and for whatever else no list of edge types can cover.
OTHER = None

# These say nothing of the graph, and clients need them to find their way: any token will do, at no cost.
ABOUT_THE_NODE = frozenset({"getClusterMap", "getNodeStats"})


def types_of(method: str, args: Any) -> Iterator[int | None]:
    if hasattr(args, "assoc_type"):  # Every basic call.
        yield args.assoc_type
    elif method == "getAssocs":
        yield args.request.assoc_type
    elif method == "scanAssocs":
        yield args.request.scan_type
    elif method == "readBatch":
        for query in args.request.queries:
            yield from _types_of_query(query)
    elif method == "writeBatch" and not args.request.objects:
        for write in args.request.edges:
            yield write.assoc_type
            if write.new_type is not None:
                yield write.new_type
    else:
        yield OTHER


def cost_of(method: str, args: Any) -> int:
    """In operations: each list or object that a call asks about or writes is one."""
    if method == "readBatch":
        return len(args.request.queries) or 1
    if method == "writeBatch":
        return len(args.request.edges) + len(args.request.objects) or 1
    if method == "multiGetCount":
        return len(args.from_ids) or 1
    return 1


def _types_of_query(query: Query) -> Iterator[int | None]:
    about = query.count or query.lookup or query.page or query.intersect
    yield OTHER if about is None else about.assoc_type
    if query.intersect is not None:
        yield query.intersect.other_type
