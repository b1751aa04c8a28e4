"""The point of no return in an upgrade: the first use of a feature that older nodes would break.

Until then, nodes of the last release may join, so the upgrade can be rolled back. Passing the point is one
transaction in the catalog, which checks that no such node is left, and makes their code refuse to start.
"""

import asyncio
import logging
from functools import partial
from time import monotonic

from sqlalchemy import Connection, select, update

from tao.catalog.changes import lock_layout
from tao.catalog.databases import Databases
from tao.catalog.records import read_leases, read_nodes
from tao.catalog.view import ClusterView, Layout
from tao.catalog.watcher import CatalogWatcher
from tao.concurrency.background import FailureLog, Tasks, Threads, wait_for_all
from tao.model.errors import InvalidArgument, SetupError, TaoError, Unavailable
from tao.storage.statements import sql, tables
from tao.storage.statements.tables import LOG_REVISION

log = logging.getLogger(__name__)

_POLICY = "oldest_code"
_RETRY_S = 5.0
_CATALOG_AWAY = "the first use of this feature needs the catalog"


def excludes_old_nodes(layout: Layout) -> bool:
    return layout.policies.get(_POLICY, "") >= LOG_REVISION


def read_whether_old_nodes_are_excluded(connection: Connection) -> bool:
    """As `excludes_old_nodes`, but it also works on a database that holds no cluster."""
    choice = select(tables.policy.c.choice).where(tables.policy.c.name == _POLICY)
    return (connection.execute(choice).scalar() or "") >= LOG_REVISION


def refuse_old_code(connection: Connection) -> None:
    """Makes older nodes and commands refuse this database. Safe to repeat."""
    oldest = tables.oldest_code
    connection.execute(
        update(oldest).where(oldest.c.version_num < LOG_REVISION).values(version_num=LOG_REVISION)
    )


class UpgradeGate:
    def __init__(self, watcher: CatalogWatcher, databases: Databases) -> None:
        self._watcher = watcher
        self._databases = databases
        self._threads = Threads("upgrade")
        self._tasks = Tasks()
        self._attempt: asyncio.Task[TaoError | None] | None = None

    @property
    def is_open(self) -> bool:
        return excludes_old_nodes(self._watcher.view.layout)

    async def open(self, deadline: float) -> None:
        """Returns once `is_open` is true. `deadline` is by the monotonic clock.

        Raises InvalidArgument while an older node is left, and Unavailable if the catalog is away.
        """
        if self.is_open:
            return
        # Callers share the watcher's reads, so a refusal locks nothing, and yet is never out of date.
        await self._refresh(deadline)
        if self.is_open:
            return
        require_no_old_node(self._watcher.view)
        if self._attempt is None or self._attempt.done():
            self._attempt = self._tasks.spawn(self._try_to_open())
        attempt = self._attempt
        await wait_for_all([attempt], deadline)
        if not attempt.done() or attempt.cancelled():
            raise Unavailable(f"{_CATALOG_AWAY}, which does not answer")
        if (error := attempt.result()) is not None:
            raise error
        await self._refresh(deadline)
        if not self.is_open:
            raise Unavailable(f"{_CATALOG_AWAY}, which has lost a change")

    def close(self) -> None:
        self._tasks.cancel()
        self._threads.close()

    async def _refresh(self, deadline: float) -> None:
        watcher = self._watcher
        if watcher.failures.reason is not None or not await watcher.refresh(deadline - monotonic()):
            raise Unavailable(f"{_CATALOG_AWAY}: {watcher.failures.reason or 'it does not answer'}")

    async def _try_to_open(self) -> TaoError | None:
        """Returns an error instead of raising it, since every caller may have left by then."""
        # Heartbeats run out while the catalog is away, so silence means little just after it is back.
        trust_silence = self._watcher.reachable_for_s > self._watcher.lease_s
        try:
            await self._threads.run(
                self._databases.catalog.write, partial(_record, trust_silence=trust_silence)
            )
        except _OldNode as error:
            return error
        except (TaoError, SetupError) as error:
            # Even if this COMMIT's outcome is unknown, the caller's write has not begun.
            return Unavailable(f"{_CATALOG_AWAY}: {getattr(error, 'message', error)}")
        log.info("every node is upgraded, and nodes of the last release can no longer start")
        self._tasks.spawn(self._mark_other_databases())
        return None

    async def _mark_other_databases(self) -> None:
        """Callers do not wait for this, since the catalog's mark alone keeps an older node from starting."""
        await self._watcher.refresh(_RETRY_S)
        failures = FailureLog(log, "closing the databases to older nodes")
        marked: set[str] = set()
        while True:
            layout = self._watcher.view.layout
            left = [name for name, url in layout.database_urls.items() if url and name not in marked]
            for name in left:
                try:
                    await self._threads.run(self._databases.named(name, layout).write, refuse_old_code)
                    marked.add(name)
                except (TaoError, SetupError) as error:
                    failures.failed(error)
            if marked.issuperset(left):
                return failures.recovered()
            await asyncio.sleep(_RETRY_S)


class _OldNode(InvalidArgument):
    def __init__(self, address: str) -> None:
        super().__init__(f"node {address} is of an older release, and must be upgraded first")


def require_no_old_node(view: ClusterView) -> None:
    # A lease that has run out counts too: its holder can renew it until another node takes it.
    holders = [each.address for each in view.leases.values() if each.holder and not each.keeps_log]
    if old := [*view.old_nodes, *filter(None, holders)]:
        raise _OldNode(old[0])


def _record(connection: Connection, *, trust_silence: bool) -> None:
    layout = lock_layout(connection)
    if excludes_old_nodes(layout):
        return
    require_no_old_node(ClusterView(layout, read_leases(connection)[1], *read_nodes(connection)))
    if not trust_silence and (silent := read_nodes(connection, silent_too=True).old):
        raise Unavailable(f"it is too soon to tell whether the older node {silent[0]} has stopped")
    sql.upsert(connection, tables.policy, [(_POLICY, LOG_REVISION)])
    refuse_old_code(connection)
