"""A sample of each node's cache against the database.

At the same version, the two must be equal. A node that is behind is given time to catch up.
"""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from contextlib import closing
from functools import partial
from time import monotonic

from sqlalchemy import Connection

from tao.admin.check.findings import CALL_S, Report, recount
from tao.admin.check.options import CheckOptions
from tao.admin.session import AdminSession
from tao.catalog.view import NodeRecord
from tao.messages.peer import CachedEntry, Fetch, ForgetRequest, SampleRequest, Snapshot
from tao.model import packed
from tao.model.errors import TaoError
from tao.model.keys import id_of, is_object_key, slot_of_key, split_list_key
from tao.routing.remote import RemoteLeader
from tao.storage.connections.engines import Purpose
from tao.storage.reads.snapshots import read_snapshots
from tao.storage.statements.steps import perform

_HEARTBEAT_ENDS_S = 5.0
_PAUSE_S = 0.2
_MAX_BYTES = 64 * 1024 * 1024


async def check_caches(session: AdminSession, options: CheckOptions, report: Report) -> None:
    view = await session.fresh_view()
    # Leaders first, since the others fill from them.
    for node in sorted(view.nodes, key=lambda node: node.address != view.leader_of(node.shard)):
        with closing(session.router.connect(node.address, 0)) as link:
            try:
                stale = await _stale_keys(session, link, options, report)
            except TaoError as error:
                if await _stays(session, node):
                    await report.add(
                        "cache", f"the cache of {node.address} could not be checked: {error.message}"
                    )
                continue
            for key in stale:
                await report.add(
                    "cache",
                    f"{node.address} has a stale copy of {title_of_key(key)}",
                    partial(_refresh, session, link, key),
                )


async def _stale_keys(
    session: AdminSession, link: RemoteLeader, options: CheckOptions, report: Report
) -> list[bytes]:
    entries = await _sample(link, SampleRequest(options.sample))
    report.checked["cache entries"] += len(entries)
    stored = await _read(session, [entry.fetch for entry in entries])
    stale: list[bytes] = []
    behind: dict[bytes, tuple[Snapshot, Snapshot]] = {}
    for entry in entries:
        key = entry.fetch.key
        if key in stored and stored[key].version != entry.snapshot.version:
            behind[key] = entry.snapshot, stored[key]
        elif key in stored and content_of(stored[key]) != content_of(entry.snapshot):
            stale.append(key)
    give_up_at = monotonic() + options.wait_s
    while behind and monotonic() < give_up_at:
        await asyncio.sleep(_PAUSE_S)
        entries = await _sample(link, SampleRequest(0, list(behind)))
        behind = {
            each.fetch.key: behind[each.fetch.key]
            for each in entries
            if _still_behind(each.snapshot, *behind[each.fetch.key])
        }
    return stale + list(behind)


def title_of_key(key: bytes) -> str:
    return f"object {id_of(key)}" if is_object_key(key) else f"list {split_list_key(key)}"


def _still_behind(now: Snapshot, cached: Snapshot, stored: Snapshot) -> bool:
    # An object that is absent again may have come and gone since.
    return now.version == cached.version and (
        now.version != 0 or now.as_of < stored.version or now.as_of == cached.as_of
    )


def content_of(snapshot: Snapshot) -> tuple[object, ...]:
    """What must be equal in two answers to one fetch, if they have the same version."""
    prefix, found, page = (
        [row.without_large_data() for row in packed.rows(edges or packed.NO_EDGES)]
        for edges in (snapshot.prefix, snapshot.found, snapshot.page)
    )
    return snapshot.count, prefix, set(found), page, snapshot.stored_object


async def _sample(link: RemoteLeader, request: SampleRequest) -> list[CachedEntry]:
    reply = await link.call("peerSample", lambda _envelope: request, monotonic() + CALL_S)
    return list(reply.entries)


async def _read(session: AdminSession, fetches: Sequence[Fetch]) -> dict[bytes, Snapshot]:
    """Leaves out what is in a slot that has just moved."""
    layout = session.layout
    groups: defaultdict[str, list[Fetch]] = defaultdict(list)
    for fetch in fetches:
        groups[layout.slots.placements[slot_of_key(fetch.key)].database].append(fetch)
    stored: dict[bytes, Snapshot] = {}
    for name, group in groups.items():
        database = session.databases.named(name, layout)
        results = await asyncio.to_thread(
            database.run,
            Purpose.LONG_SNAPSHOT,
            partial(stored_snapshots, fetches=group),
        )
        stored |= {
            fetch.key: each for fetch, each in zip(group, results, strict=True) if isinstance(each, Snapshot)
        }
    return stored


async def _stays(session: AdminSession, node: NodeRecord) -> bool:
    """A node that has just died is in the catalog until its heartbeat runs out."""
    watcher = session.router.watcher
    return not await watcher.polled.until(lambda: node not in watcher.view.nodes, _HEARTBEAT_ENDS_S)


async def _refresh(session: AdminSession, link: RemoteLeader, key: bytes) -> None:
    if not is_object_key(key):
        await recount(session, key)
    await link.call("peerForget", lambda _envelope: ForgetRequest([key]), monotonic() + CALL_S)


def stored_snapshots(connection: Connection, fetches: list[Fetch]) -> list[Snapshot | TaoError]:
    return perform(connection, read_snapshots(connection.dialect, fetches, None, _MAX_BYTES))
