"""Records moves, and pauses, resumes, throttles or aborts them. Leaders carry them out."""

from collections.abc import Collection, Sequence
from typing import Any

from sqlalchemy import Connection, delete, func, insert, select

from tao.admin.placement.policy import require_zone_safe
from tao.admin.plans import Transfer, owner
from tao.catalog.changes import lock_layout
from tao.catalog.moves import UNFINISHED, Move, Phase, State, Tier, plain, read_move, update_move
from tao.catalog.records import read_view
from tao.catalog.view import ClusterView
from tao.model.errors import SetupError
from tao.storage.statements import tables
from tao.storage.statements.sql import NowMs

_FINISHED_KEPT = 1000


def names_in(view: ClusterView, tier: Tier) -> list[str]:
    return sorted(view.leases if tier is Tier.SHARD else view.layout.database_urls)


def require_known(view: ClusterView, tier: Tier, name: str) -> None:
    if name not in (names := names_in(view, tier)):
        raise SetupError(f"there is no {tier} {name!r}; there is {', '.join(names)}")


def require_possible(view: ClusterView, tier: Tier, transfers: Sequence[Transfer]) -> None:
    for transfer in transfers:
        require_known(view, tier, transfer.target)
        for move in view.layout.moves:
            if move.first_slot <= transfer.last_slot and transfer.first_slot <= move.last_slot:
                raise SetupError(
                    f"slots {move.first_slot}-{move.last_slot} are in move {move.id}: see `tao moves`"
                )
        for shard in (transfer.shard, transfer.target) if tier is Tier.SHARD else (transfer.shard,):
            if view.leader_of(shard) is None:
                raise SetupError(
                    f"shard {shard} has no live leader: start one with `tao serve --shard {shard}`"
                )
        if tier is Tier.SHARD:
            require_zone_safe(view, transfer.target)
        placements = view.layout.slots.placements[transfer.first_slot : transfer.last_slot + 1]
        if any((each.shard, owner(each, tier)) != (transfer.shard, transfer.source) for each in placements):
            raise SetupError("the slot map has changed since the plan was made: run the command again")


def require_no_moves(view: ClusterView, tier: Tier, name: str) -> None:
    for move in view.layout.moves:
        if (move.tier is tier and name in (move.source, move.target)) or (
            tier is Tier.SHARD and move.shard == name
        ):
            raise SetupError(
                f"{tier} {name} takes part in move {move.id}: see `tao moves watch`, then run this again"
            )


def record_moves(
    connection: Connection, tier: Tier, transfers: Sequence[Transfer], rows_per_s: int | None, warm: bool
) -> list[int]:
    lock_layout(connection)
    require_possible(read_view(connection), tier, transfers)
    row = tables.move.c
    newest, latest_ms, now_ms = connection.execute(
        select(func.coalesce(func.max(row.id), 0), func.coalesce(func.max(row.created_ms), 0), NowMs())
    ).one()
    finished = row.state.not_in([state.value for state in UNFINISHED])
    connection.execute(delete(tables.move).where(finished, row.id < newest - _FINISHED_KEPT))
    common = {"tier": tier, "state": State.RUNNING, "phase": Phase.IDLE, "attempt": 0, "rows_copied": 0}
    common |= {"rows_per_s": rows_per_s, "warm": warm, "created_ms": max(now_ms, latest_ms + 1)}
    for move_id, transfer in enumerate(transfers, newest + 1):
        place = {"id": move_id, "next_slot": transfer.first_slot, "group_end": transfer.first_slot}
        connection.execute(insert(tables.move).values(plain(common | place | transfer._asdict())))
    return list(range(newest + 1, newest + 1 + len(transfers)))


def are_recorded(connection: Connection, ids: Sequence[int], transfers: Sequence[Transfer]) -> bool:
    columns = (tables.move.c[name] for name in Transfer._fields)
    rows = connection.execute(select(*columns).where(tables.move.c.id.in_(ids)).order_by(tables.move.c.id))
    return [Transfer(*row) for row in rows] == list(transfers)


def select_moves(unfinished: Sequence[Move], ids: Collection[int]) -> list[Move]:
    """With no ids, all."""
    if missing := set(ids) - {move.id for move in unfinished}:
        raise SetupError(f"move {min(missing)} is not under way: see `tao moves --all`")
    return [move for move in unfinished if not ids or move.id in ids]


def change_orders(connection: Connection, ids: Collection[int], **changes: Any) -> list[int]:
    """Returns the moves that it changed. One that has finished meanwhile, or is aborting, keeps its state."""
    lock_layout(connection)
    changed = []
    for move_id in ids:
        move = read_move(connection, move_id, lock=True)
        if move.tier is Tier.SHARD and move.state is State.PAUSED and changes.get("state") is State.RUNNING:
            require_zone_safe(read_view(connection), move.target, f"move {move.id}")
        if move.state in UNFINISHED and (
            move.state is not State.ABORTING or changes.get("state", move.state) is move.state
        ):
            update_move(connection, move, **changes)
            changed.append(move_id)
    return changed


def describe_move(move: Move) -> dict[str, Any]:
    shown = ("id", "tier", "first_slot", "last_slot", "shard", "source", "target", "state", "phase")
    progress = {"slots": len(move.slots), "slots_moved": move.slots_moved, "rows_copied": move.rows_copied}
    return (
        plain({name: getattr(move, name) for name in shown})
        | progress
        | {"rows_per_s": move.rows_per_s, "note": move.note}
    )
