"""Each replica's rows against its primary's.

A region trusts a replica that has reached a slot's sequence, so there the two must be equal. They
are not after a restore, or an edit, that bypassed the binary log.

The two cannot be read at one moment. A row that differs is therefore read twice more on each, the
replica each time once it has caught up, and is a finding only if neither side has changed. Every
write gives a row a new version, so no write in flight can look like that.
"""

import asyncio
import time
from collections.abc import Collection, Iterator
from functools import partial
from typing import NamedTuple

from sqlalchemy import Connection, Table

from tao.admin.check.findings import Report
from tao.admin.check.options import CheckOptions
from tao.admin.replicas import region_name
from tao.admin.session import AdminSession
from tao.model.errors import SetupError, TaoError
from tao.storage.connections.database import Database
from tao.storage.connections.engines import Purpose
from tao.storage.moves import checksums
from tao.storage.moves.move_fences import SERVING
from tao.storage.moves.slot_rows import DATA_TABLES, Key
from tao.storage.rows.fences import read_fences
from tao.storage.statements import tables

_PAUSE_S = 0.05
_MAX_PAGE_ROWS = 2000
_MAX_PAGE_OBJECTS = 256  # Each may be a megabyte.
_KINDS = {tables.edge_list: "list", tables.edge: "edge", tables.graph_object: "object"}


async def check_replicas(session: AdminSession, options: CheckOptions, report: Report) -> None:
    layout = session.layout
    for (name, region), url in layout.replica_urls.items():
        title = f"the replica of {name} in {region_name(region)}"
        try:
            with Database(name, url) as replica:
                replica.cluster_id = layout.cluster_id
                comparison = _Comparison(session.databases.named(name, layout), replica, options)
                pages = comparison.pages()
                while (rows := await asyncio.to_thread(next, pages, None)) is not None:
                    report.checked["rows of replicas"] += rows
        except (TaoError, SetupError) as error:
            await report.add("replica", f"{title} could not be checked: {error}")
            continue
        if comparison.differing:
            await report.add(
                "replica",
                f"{title} differs from its primary in {comparison.differing} rows, such as"
                f" {comparison.example}: remove it, run `tao db promoted {name}`, and rebuild it",
            )
        if comparison.behind:
            report.skipped.append(f"{len(comparison.behind)} slots in which {title} is behind")


class _Reading(NamedTuple):
    checksums: dict[Key, int]
    sequences: dict[int, int]  # Of the slots that are served there. The rows of others are only a part.


class _Comparison:
    def __init__(self, primary: Database, replica: Database, options: CheckOptions) -> None:
        self.differing = 0
        self.example = ""
        self.behind: set[int] = set()
        self._primary = primary
        self._replica = replica
        self._wait_s = options.wait_s
        self._page_rows = options.page_rows

    def pages(self) -> Iterator[int]:
        """Compares a page at each step, and gives its number of rows."""
        for table in DATA_TABLES:
            limit = min(
                self._page_rows, _MAX_PAGE_OBJECTS if table is tables.graph_object else _MAX_PAGE_ROWS
            )
            after = None
            while True:
                read = partial(checksums.read_page, table=table, after=after, limit=limit)
                ours, theirs = (
                    each.run(Purpose.LONG_SNAPSHOT, read) for each in (self._primary, self._replica)
                )
                after = min((max(page) for page in (ours, theirs) if len(page) == limit), default=None)
                keys = [key for key in ours.keys() | theirs.keys() if after is None or key <= after]
                self._confirm(table, [key for key in keys if ours.get(key) != theirs.get(key)])
                yield len(keys)
                if after is None:
                    break

    def _confirm(self, table: Table, suspects: Collection[Key]) -> None:
        first = self._differences(table, suspects)
        second = self._differences(table, first)
        if lasting := [key for key in second if second[key] == first[key]]:
            self.differing += len(lasting)
            self.example = self.example or f"{_KINDS[table]} ({', '.join(map(str, min(lasting)[1:]))})"

    def _differences(self, table: Table, keys: Collection[Key]) -> dict[Key, tuple[int | None, int | None]]:
        if not keys:
            return {}
        read = partial(_read, table=table, keys=keys)
        ours = self._primary.run(Purpose.LONG_SNAPSHOT, read)
        give_up_at = time.monotonic() + self._wait_s
        while True:
            theirs = self._replica.run(Purpose.LONG_SNAPSHOT, read)
            behind = {slot for slot, last in ours.sequences.items() if theirs.sequences.get(slot, -1) < last}
            if not behind or time.monotonic() >= give_up_at:
                break
            time.sleep(_PAUSE_S)
        if behind:
            self.behind |= behind
            self._wait_s = 0  # Or a replica that has stopped would cost a wait for every page.
        comparable = ours.sequences.keys() - behind
        pairs = {key: (ours.checksums.get(key), theirs.checksums.get(key)) for key in keys}
        return {key: pair for key, pair in pairs.items() if key[0] in comparable and pair[0] != pair[1]}


def _read(connection: Connection, table: Table, keys: Collection[Key]) -> _Reading:
    fences = read_fences(connection, {key[0] for key in keys})
    sequences = {slot: fence.last_sequence for slot, fence in fences.items() if fence.state in SERVING}
    return _Reading(checksums.read_keys(connection, table, keys), sequences)
