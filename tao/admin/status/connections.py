"""Warnings about a MySQL server that is near its limit on connections, or that the nodes could take there."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from sqlalchemy import Connection

from tao.catalog.view import ClusterView
from tao.messages.public import NodeStats
from tao.model.errors import SetupError, TaoError
from tao.storage.connections.database import Database
from tao.storage.connections.purposes import Purpose
from tao.storage.connections.urls import is_sqlite

_NEARLY_FULL = 0.8
_AS_LEADER = "database_connections_as_leader"
_AS_OLDER_FOLLOWER = 6


class ServerUse(NamedTuple):
    limit: int
    in_use: int
    account_limit: int  # 0 if there is none.
    account_in_use: int


def connection_warnings(
    view: ClusterView,
    stats: Collection[NodeStats],
    catalog: Database,
    urls: Mapping[str, str | None],
    as_leader: int,
) -> list[str]:
    """Of these databases. `as_leader` stands in for the nodes that do not say how many they may open."""

    def ask(name: str) -> tuple[object, ServerUse] | None:
        try:
            with Database(name, urls[name] or catalog.url.render_as_string(hide_password=False)) as database:
                url = database.url
                server = (url.host, url.port, url.query.get("unix_socket"))
                return None if is_sqlite(url) else (server, database.run(Purpose.STATEMENT, _read_use))
        except (TaoError, SetupError):  # The database's state says what is wrong.
            return None

    names: defaultdict[object, list[str]] = defaultdict(list)
    uses: dict[object, ServerUse] = {}
    with ThreadPoolExecutor(32) as threads:
        for name, found in zip(urls, threads.map(ask, urls), strict=True):
            if found is not None:
                server, uses[server] = found
                names[server].append(name)
    as_leader = max([each.counters.get(_AS_LEADER, as_leader) for each in stats], default=as_leader)
    return [
        f"on the server of {' and '.join(names[server])}, {warning}"
        for server, use in uses.items()
        for warning in judge_use(use, sum(peak_connections(view, name, as_leader) for name in names[server]))
    ]


def peak_connections(view: ClusterView, database: str, as_leader: int) -> int:
    """What the live nodes would open if every leader that uses the database were as busy as it can be."""
    shards = {span.placement.shard for span in view.layout.slots.of(database=database)}
    leaders = len(shards & {node.shard for node in view.nodes if node.region is None})
    return len(view.nodes) + leaders * (as_leader - 1) + len(view.old_nodes) * (_AS_OLDER_FOLLOWER - 1)


def judge_use(use: ServerUse, peak: int) -> Iterator[str]:
    others = max(0, use.in_use - use.account_in_use)
    for name, limit, in_use, needed in (
        ("max_connections", use.limit, use.in_use, peak + others),
        ("the account's max_user_connections", use.account_limit, use.account_in_use, peak),
    ):
        if limit and (needed > limit or in_use >= _NEARLY_FULL * limit):
            advice = max(needed, in_use) / _NEARLY_FULL
            yield (
                f"{name} is {limit}, with {in_use} in use, and busy nodes may need {peak}:"
                f" raise it to {int(advice) + 1} or more"
            )


def _read_use(connection: Connection) -> ServerUse:
    """None of this needs a privilege, since an account always sees its own sessions."""
    run = connection.exec_driver_sql
    limit, account_limit, account = run("SELECT @@max_connections, @@max_user_connections, USER()").one()
    in_use = run("SHOW GLOBAL STATUS WHERE Variable_name = 'Threads_connected'").one()[1]
    own = sum(session[1] == account.rpartition("@")[0] for session in run("SHOW PROCESSLIST"))
    return ServerUse(int(limit), int(in_use), max(0, int(account_limit)), own)
