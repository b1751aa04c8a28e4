"""A node's own view of the databases and replicas, kept current whether or not any call needs them."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from time import monotonic

from tao.admin.health.probe import Target
from tao.admin.health.states import READABLE, HealthState, fault_of, title_of
from tao.admin.health.survey import DatabaseSurvey, targets_of
from tao.catalog.databases import Databases
from tao.catalog.watcher import CatalogWatcher
from tao.concurrency.background import Signal
from tao.messages.public import DatabaseHealth
from tao.model.errors import SetupError
from tao.storage.connections.database import Onlooker

log = logging.getLogger(__name__)

_INTERVAL_S = 2.0
_MIN_PAUSE_S = 0.1


class DatabaseWatch:
    def __init__(self, watcher: CatalogWatcher, databases: Databases, region: str | None) -> None:
        self.looked = Signal()
        self.looked_at = 0.0  # When the look that gave `health` began.
        self._watcher = watcher
        self._databases = databases
        self._region = region
        self._found: dict[Target, DatabaseHealth] = {}

    @property
    def health(self) -> list[DatabaseHealth]:
        return list(self._found.values())

    async def run(self) -> None:
        with closing(DatabaseSurvey(self._watcher.view.layout.cluster_id, self._share)) as survey:
            while True:
                began = monotonic()
                found = await survey.look(self._targets())
                found = {target: each for target, each in found.items() if self._counts(target, each)}
                for target, each in found.items():
                    if not target.is_replica:
                        await self._add_real_work(each, partial(survey.disconnect, target))
                    self._log_change(target, each.state, survey.sightings[target].reason)
                self._found, self.looked_at = found, began
                self.looked.notify()
                if self._region is None:
                    await survey.write_pulses(self._watcher.view.layout)
                await asyncio.sleep(max(_MIN_PAUSE_S, began + _INTERVAL_S - monotonic()))

    def _share(self, target: Target) -> Onlooker | None:
        if not target.is_replica:
            with suppress(SetupError):  # The probe reports a bad URL.
                return Onlooker(self._databases.named(target.database, self._watcher.view.layout))
        return None

    async def _add_real_work(self, found: DatabaseHealth, disconnect_probe: Callable[[], None]) -> None:
        """A database is up only if this node's own reads and writes there succeed too."""
        database = next((each for each in self._databases.opened if each.name == found.database), None)
        if database is None:
            return
        if (
            found.state == HealthState.UP and database.abandoned.is_due()
        ):  # A follower may do nothing else there.
            await asyncio.to_thread(database.end_abandoned)
        now = monotonic()
        if found.state != HealthState.UP:
            database.failing.forget()  # The probe has found their cause.
        elif database.abandoned.stuck or database.failing.is_stalled(now):
            found.state = HealthState.STALLED.value
        elif database.failing.is_failing(now):
            found.state = HealthState.FAILING.value
            disconnect_probe()  # Its connection may date from before a change of password.

    def _targets(self) -> list[Target]:
        """A region's replicas are left to its own nodes, if it has any: others may have no way to them."""
        view = self._watcher.view
        elsewhere = {node.region for node in view.nodes} - {self._region}
        return [
            each
            for each in targets_of(view.layout, self._watcher.catalog)
            if not each.is_replica
            or each.region == self._region
            or (self._region is None and each.region not in elsewhere)
        ]

    def _counts(self, target: Target, found: DatabaseHealth) -> bool:
        """A remote node works without a way to the primaries, so it judges only those that it has reached."""
        is_needed = self._region is None or target.is_replica
        is_catalog = self._watcher.view.layout.database_urls.get(target.database, "") is None
        was_reached = any(not each.is_replica and each.database == target.database for each in self._found)
        return is_needed or is_catalog or was_reached or found.state in READABLE

    def _log_change(self, target: Target, state: str, reason: str) -> None:
        before = self._found[target].state if target in self._found else HealthState.UP
        if state == before:
            return
        title = title_of(target.database, target.is_replica, target.region)
        if state == HealthState.UP:
            log.info("%s is up again", title)
        else:
            log.warning("%s %s%s", title, fault_of(state), reason and f" ({reason})")
