"""Transactions in doubt. A leader counts its own, and only the databases know of a shard without one."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping

from sqlalchemy import select

from tao.catalog.view import ClusterView
from tao.messages.public import NodeStats
from tao.model.errors import SetupError, TaoError
from tao.storage.connections.database import Database
from tao.storage.statements.tables import transaction

_KEYS = select(*transaction.primary_key)


def count_in_doubt(
    view: ClusterView, stats: Collection[NodeStats], stranded: Mapping[str, int]
) -> dict[str, int | None]:
    """For each shard. None if its leader did not answer, and `stranded` does not have it."""
    by_address = {each.address: each.counters.get("transactions_in_doubt", 0) for each in stats}
    return {name: by_address.get(view.leader_of(name) or "", stranded.get(name)) for name in view.leases}


def count_stranded(view: ClusterView, catalog: Database, readable: Collection[str]) -> dict[str, int]:
    """The open transactions of each shard that has no leader, if all of its databases can be read."""
    layout = view.layout
    shards = {name for name in view.leases if view.leader_of(name) is None}
    placements = [span.placement for span in layout.slots.ranges if span.placement.shard in shards]
    ids: defaultdict[str, set[tuple[int, int]]] = defaultdict(set)
    for name in {each.database for each in placements}:
        keys = _read_keys(catalog, name, layout.database_urls[name]) if name in readable else None
        if keys is None:
            shards -= {each.shard for each in placements if each.database == name}
        for slot, high, low in keys or ():
            if layout.slots.placements[slot].database == name:
                ids[layout.slots.placements[slot].shard].add((high, low))
    return {name: len(ids[name]) for name in shards}


def _read_keys(catalog: Database, name: str, url: str | None) -> list[tuple[int, ...]] | None:
    try:
        if url is None:
            return catalog.read(lambda connection: list(map(tuple, connection.execute(_KEYS))))
        with Database(name, url) as database:
            return _read_keys(database, name, None)
    except (TaoError, SetupError):
        return None


def warn_of_doubt(view: ClusterView, counts: Mapping[str, int | None]) -> Iterator[str]:
    leaderless = [name for name in sorted(counts) if view.leader_of(name) is None]
    for name, count in sorted(counts.items()):
        if not count:
            continue
        if name in leaderless:
            advice = "it has a leader"
        elif leaderless:
            advice = f"there is a leader for {', '.join(leaderless)}"
        else:
            advice = "its leader can reach the other leaders and their databases"
        some = "1 transaction" if count == 1 else f"{count:,} transactions"
        yield f"shard {name} has {some} in doubt: writes to the same edges and objects wait until {advice}"
