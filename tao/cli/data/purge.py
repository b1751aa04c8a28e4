"""`tao purge`: deleting an id."""

from collections.abc import Iterator
from itertools import islice
from typing import Annotated

import typer

from tao import Client, EdgeAction, EdgeWrite
from tao.cli.common.graph import RequestIdOption
from tao.cli.common.option_groups import with_groups
from tao.cli.common.options import ServerOption, open_client
from tao.cli.common.proposals import Proposal
from tao.model.errors import InvalidArgument, error_for

_REMOVED_AT_ONCE = 400


@with_groups
def purge_command(
    id_: Annotated[int, typer.Argument(metavar="ID", help="Such as a user's.")],
    incoming: Annotated[
        bool, typer.Option("--incoming", help="Also scan every type without an inverse for edges to the id.")
    ] = False,
    request_id: RequestIdOption = None,
    server: ServerOption = None,
    *,
    proposal: Proposal,
) -> None:
    """Remove an id's edges of every type, with their inverses, and its object. Safe to repeat."""
    from tao.cli.common.progress_bar import counting_bar

    if incoming and request_id is not None:
        raise InvalidArgument("--request-id does not go with --incoming, whose scan makes calls of its own")
    with open_client(server) as client:
        counts = {each: client.get_assoc_count(each, id_, strong=True) for each in client.assoc_types(id_)}
        has_object = client.get_object(id_, strong=True) is not None
        paired = {known.assoc_type for known in client.cluster_map().types if known.inverse is not None}
        one_way = [each for each in client.assoc_types() if each not in paired]
        lists = [{"type": each, "count": count} for each, count in counts.items()]
        proposal.about({"id": id_, "lists": lists, "object": has_object, "types_without_inverse": one_way})
        if not proposal.accepted(_plan(id_, counts, has_object, one_way, incoming)):
            return
        with counting_bar("Purging", "edges", sum(counts.values())) as progress:
            removed = client.purge(id_, progress=progress, request_id=request_id)
        found = sum(_remove_incoming(client, each, id_) for each in one_way) if incoming else None
        also = "" if found is None else f", and {found:,} to it"
        proposal.about({"removed": removed, "incoming_removed": found})
        proposal.done(f"Purged {id_}: removed {removed:,} edges from it{also}.")


def _plan(
    id_: int, counts: dict[int, int], has_object: bool, one_way: list[int], incoming: bool
) -> Iterator[str]:
    for assoc_type, count in counts.items():
        yield f"Remove {count:,} edges of type {assoc_type}, and any hidden."
    if has_object:
        yield f"Remove object {id_}."
    if not counts and not has_object:
        yield f"Id {id_} has no edges and no object."
    types = ", ".join(map(str, one_way))
    if one_way and incoming:
        yield f"Scan every edge of these types, which have no inverse, for edges to {id_}: {types}."
    elif one_way:
        yield f"Edges to {id_} may remain in these types, which have no inverse: {types}."
        yield "--incoming scans for them."


def _remove_incoming(client: Client, assoc_type: int, id_: int) -> int:
    from tao.cli.common.progress_bar import counting_bar

    removed = 0
    with counting_bar(f"Scanning type {assoc_type}", "edges", None) as progress:

        def removals() -> Iterator[EdgeWrite]:
            for scanned, edge in enumerate(client.scan_assocs(assoc_type), 1):
                progress(scanned)
                if edge.to_id == id_:
                    yield EdgeWrite(EdgeAction.REMOVE, assoc_type, edge.from_id, id_)

        found = removals()
        while batch := list(islice(found, _REMOVED_AT_ONCE)):
            for result in client.write_batch(batch).edges:
                if result.error:
                    raise error_for(result.error.code, result.error.message)
                removed += result.applied
    return removed
