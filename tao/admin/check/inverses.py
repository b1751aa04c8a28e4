"""Checks the two directions of each pair against each other.

The primary is read before and after the other side. Only if it stayed the same, with nothing in its outbox,
must the two agree. A transaction may have written the primary and not yet the other side, so the check waits
for open transactions after the first read.
"""

import asyncio
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import partial
from itertools import count
from time import monotonic

from sqlalchemy import Connection

from tao.admin.check.findings import Report, repair_with
from tao.admin.check.options import CheckOptions
from tao.admin.check.transactions import OpenTransactions
from tao.admin.session import AdminSession
from tao.admin.walk import walk_edges
from tao.model.types.edge_types import InversePhase
from tao.model.types.inverses import EdgeKey, counterpart, is_primary, shared_by_pair
from tao.routing.operations import of_match
from tao.storage.rows import outbox
from tao.storage.rows.outbox import EdgeState
from tao.storage.statements.steps import perform

_MAX_BYTES = 128 * 1024 * 1024
_ROUNDS = 10
_PAUSE_S = 0.2


async def check_inverses(session: AdminSession, options: CheckOptions, report: Report) -> None:
    inverses = session.layout.inverses
    for each in inverses.values():
        if each.phase is InversePhase.FILLING and each.is_primary:
            command = f"tao type set {each.assoc_type} --inverse {each.inverse}"
            await report.add(
                "inverse", f"the inverse of type {each.assoc_type} is not filled in: run `{command}`"
            )
    if not (types := [number for number, each in inverses.items() if each.phase is InversePhase.MATCHING]):
        return
    transactions = OpenTransactions(session, options, report)
    reported: set[EdgeKey] = set()  # A pair is met from both of its ends.
    async for edges in walk_edges(session, types):
        report.checked["inverse edges"] += len(edges)
        others = {edge: other for edge in edges if (other := counterpart(inverses, edge))}
        pairs = dict(
            (edge, other) if is_primary(inverses, edge) else (other, edge) for edge, other in others.items()
        )
        for primary, other in (
            await _disagreeing(session, pairs, transactions, options.failover_wait_s)
        ).items():
            if primary in reported:
                continue
            reported.add(primary)
            text = f"edge {tuple(other)} does not match its primary direction, {tuple(primary)}"
            await report.add("inverse", text, partial(_match, session, other))


async def _disagreeing(
    session: AdminSession, pairs: Mapping[EdgeKey, EdgeKey], transactions: OpenTransactions, wait_s: float
) -> dict[EdgeKey, EdgeKey]:
    wrong: dict[EdgeKey, EdgeKey] = {}
    undelivered: dict[EdgeKey, int] | None = None  # Outbox rows that have been there all along.
    give_up_at = monotonic() + wait_s
    before, others = await _read_edges(session, pairs), await _read_edges(session, pairs.values())
    pairs = _suspects(pairs, before, others)
    slots = {edge: (other.slot,) for edge, other in pairs.items()}
    for attempt in count():
        before = await _read_edges(session, pairs)
        pairs = await transactions.wait(pairs, slots)
        others = await _read_edges(session, pairs.values())
        suspects = _suspects(pairs, before, others)
        after = await _read_edges(session, suspects)
        wrong |= {
            edge: other
            for edge, other in suspects.items()
            if other in others and _at_rest(before.get(edge), after.get(edge))
        }
        pairs = {edge: other for edge, other in suspects.items() if edge not in wrong}
        waiting = {
            edge: version
            for edge in pairs
            if edge in after and (version := after[edge].outbox_version) and version != outbox.PREPARED
        }
        undelivered = waiting if undelivered is None else dict(waiting.items() & undelivered.items())
        if not pairs or (attempt >= _ROUNDS and (not undelivered or monotonic() > give_up_at)):
            break
        await asyncio.sleep(_PAUSE_S)
    return wrong | {edge: pairs[edge] for edge in undelivered or ()}


def _suspects(
    pairs: Mapping[EdgeKey, EdgeKey],
    primaries: Mapping[EdgeKey, EdgeState],
    others: Mapping[EdgeKey, EdgeState],
) -> dict[EdgeKey, EdgeKey]:
    return {
        edge: other for edge, other in pairs.items() if not _agree(primaries.get(edge), others.get(other))
    }


def _agree(primary: EdgeState | None, other: EdgeState | None) -> bool:
    return (
        primary is not None and other is not None and shared_by_pair(primary.row) == shared_by_pair(other.row)
    )


def _at_rest(before: EdgeState | None, after: EdgeState | None) -> bool:
    if before is None or after is None or before.outbox_version or after.outbox_version:
        return False
    # An absent edge has no version, and may have come and gone: only its slot's sequence can tell.
    return before.row == after.row if before.row else before.sequence == after.sequence


async def _read_edges(session: AdminSession, edges: Iterable[EdgeKey]) -> dict[EdgeKey, EdgeState]:
    layout = session.layout
    groups: defaultdict[str, list[EdgeKey]] = defaultdict(list)
    for edge in edges:
        groups[layout.slots.placements[edge.slot].database].append(edge)
    seen = {}
    for name, wanted in groups.items():
        work = partial(_read, wanted=wanted)
        seen.update(await asyncio.to_thread(session.databases.named(name, layout).read, work))
    return outbox.agreeing_with(layout.slots, seen)


def _read(connection: Connection, wanted: list[EdgeKey]) -> dict[EdgeKey, EdgeState]:
    return perform(connection, outbox.read_whole(connection.dialect, wanted, _MAX_BYTES))


async def _match(session: AdminSession, edge: EdgeKey) -> None:
    await repair_with(session, of_match(*edge))
