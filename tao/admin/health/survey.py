"""Looks at many databases and replicas at once, and works out each replica's lag."""

import asyncio
from collections.abc import Callable, Iterable

from tao.admin.health.probe import Probe, Sighting, Target
from tao.admin.health.pulse import Pulse, lag_ms
from tao.admin.health.states import BEHIND_MS, HealthState
from tao.catalog.view import Layout
from tao.messages.public import DatabaseHealth
from tao.storage.connections.database import Database


def targets_of(layout: Layout, catalog: Database) -> list[Target]:
    own_url = catalog.url.render_as_string(hide_password=False)
    return [
        *(Target(name, False, None, url or own_url) for name, url in layout.database_urls.items()),
        *(Target(name, True, region, url) for (name, region), url in layout.replica_urls.items()),
    ]


class DatabaseSurvey:
    """Keeps a connection to each target from one round to the next."""

    def __init__(self, cluster_id: str, share: Callable[[Target], Database | None] = lambda _: None) -> None:
        """`share` gives a way to use the connection that a node has to a target anyway."""
        self.sightings: dict[Target, Sighting] = {}
        self._cluster_id = cluster_id
        self._share = share
        self._probes: dict[Target, Probe] = {}
        self._pulses: dict[str, Pulse | None] = {}  # The last that each primary showed.

    async def look(self, targets: Iterable[Target]) -> dict[Target, DatabaseHealth]:
        old = self._probes
        self._probes = {
            each: old.get(each) or Probe(each, self._cluster_id, self._share(each)) for each in targets
        }
        for target, probe in old.items():
            if target not in self._probes:
                probe.close()
        found = await asyncio.gather(*(probe.look() for probe in self._probes.values()))
        self.sightings = dict(zip(self._probes, found, strict=True))
        current = {each.database: seen.pulse for each, seen in self.sightings.items() if not each.is_replica}
        self._pulses = {name: pulse or self._pulses.get(name) for name, pulse in current.items()}
        health = {}
        for target, seen in self.sightings.items():
            primary = self._pulses.get(target.database) if target.is_replica else None
            lag = lag_ms(primary, seen.pulse) if primary and seen.pulse else None
            # Losing the primary must not make a replica look well. It is at least as far behind as it was.
            if current.get(target.database) is None and (lag or 0) < BEHIND_MS:
                lag = None
            state = HealthState.BEHIND if lag is not None and lag >= BEHIND_MS else seen.state
            health[target] = DatabaseHealth(
                target.database, target.is_replica, state.value, target.region, lag, seen.lost_commits_ms
            )
        return health

    async def write_pulses(self, layout: Layout) -> None:
        """Only on databases that have a replica."""
        replicated = {name for name, _region in layout.replica_urls}
        await asyncio.gather(
            *(
                self._probes[target].write_pulse(seen)
                for target, seen in self.sightings.items()
                if target.database in replicated
            )
        )

    def disconnect(self, target: Target) -> None:
        """Has the next look log in again."""
        self._probes[target].disconnect()

    def close(self) -> None:
        for probe in self._probes.values():
            probe.close()
