"""A node's cache over its life: loaded from a file, divided among namespaces, and saved again."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from itertools import chain
from time import monotonic

from tao.cache.repartition import evict_excess, move_misplaced
from tao.cache.saved.confirming import Confirming
from tao.cache.saved.file import Origin, UnusableFile, checked_path, load_cache, save_cache
from tao.cache.store import Cache
from tao.catalog.watcher import CatalogWatcher
from tao.concurrency.background import Pacer, Tasks
from tao.concurrency.promises import Promise
from tao.messages.peer import Fetch
from tao.messages.public import NodeStats
from tao.model.limits import show_size
from tao.settings import Settings

log = logging.getLogger(__name__)


class CacheSetup:
    def __init__(self, settings: Settings, watcher: CatalogWatcher, tasks: Tasks) -> None:
        self.cache = Cache(settings.cache_size, settings.bounds, settings.cache_ttl_s)
        self._settings = settings
        self._watcher = watcher
        self._tasks = tasks
        self._namespaces = watcher.view.layout.namespaces
        self._repartitioning: asyncio.Task[None] | None = None
        self._has_misplaced = False
        self._path = None if settings.cache_file is None else checked_path(settings.cache_file)
        self._is_loaded = self._is_confirming = False
        self.cache.entries.partitions.divide(self._namespaces)
        self._load()

    def start(self, start_fill: Callable[[Fetch], Promise], is_current: Callable[[], bool]) -> None:
        self._watcher.on_change(self._follow_namespaces)
        self._follow_namespaces()
        if self._path is not None and self._is_loaded:
            with suppress(OSError):  # After a crash it would bring back what has since been repaired.
                self._path.unlink()
            self._is_confirming = True
            self._tasks.spawn(self._confirm(Confirming(self.cache.entries, start_fill, is_current)))

    def save(self, deadline: float) -> None:
        """It blocks, so the node must have stopped serving."""
        if self._path is None:
            return
        began, entries = monotonic(), self.cache.entries
        try:
            saved = save_cache(entries, self._path, self._origin(), deadline)
        except OSError as error:
            log.error("could not save the cache in %s: %s", self._path, error.strerror or error)
        else:
            took_s = monotonic() - began
            log.info(
                "saved %d of %d entries in %s, in %.1f s", saved, entries.table.length, self._path, took_s
            )

    def add_to(self, stats: NodeStats) -> None:
        partitions = self.cache.entries.partitions
        stats.counters["cache_confirming"] = int(self._is_confirming)
        stats.namespaces = self.cache.namespace_stats()
        if partitions.asked_bytes > partitions.max_bytes:
            stats.warnings = [
                *(stats.warnings or ()),
                f"the namespaces' quotas come to {show_size(partitions.asked_bytes)}, and its cache_size"
                f" is {show_size(partitions.max_bytes)}: each gets less",
            ]

    def _origin(self) -> Origin:
        layout = self._watcher.view.layout
        return Origin(layout.cluster_id, layout.incarnations, self._settings.cache_ttl_s)

    def _load(self) -> None:
        if self._path is None or not self._path.exists():
            return
        began, entries = monotonic(), self.cache.entries
        slots = self._watcher.view.layout.slots.slots_of(shard=self._settings.shard)
        try:
            load_cache(entries, self._path, self._origin(), slots)
        except (UnusableFile, OSError) as error:
            log.warning("ignoring the cache file %s: %s", self._path, getattr(error, "strerror", error))
        else:
            self._is_loaded = True
            log.info(
                "loaded %d entries from %s, in %.1f s", entries.table.length, self._path, monotonic() - began
            )

    async def _confirm(self, confirming: Confirming) -> None:
        began = monotonic()
        await confirming.run()
        self._is_confirming = False
        log.info("checked the loaded entries' versions, in %.1f s", monotonic() - began)

    def _follow_namespaces(self) -> None:
        old, new = self._namespaces, self._watcher.view.layout.namespaces
        if new == old:
            return
        self._namespaces = new
        self.cache.entries.partitions.divide(new)
        before, after = ({name: each.types for name, each in one.by_name.items()} for one in (old, new))
        self._has_misplaced |= before != after
        if self._repartitioning is not None:
            self._repartitioning.cancel()
        self._repartitioning = self._tasks.spawn(self._repartition())

    async def _repartition(self) -> None:
        """Moving comes first, so that what a new namespace will hold is not evicted from the old one."""
        entries, pacer = self.cache.entries, Pacer()
        for _ in chain(move_misplaced(entries) if self._has_misplaced else (), evict_excess(entries)):
            if pacer.is_due():
                await pacer.rest()
        self._has_misplaced = False
