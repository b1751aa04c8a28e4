"""`tao moves`: seeing and steering the moves under way."""

from typing import Annotated, Any

import typer

from tao.cli.common.option_groups import with_groups
from tao.cli.common.options import DbOption, JsonOption, print_json
from tao.cli.common.proposals import Proposal, report_done

app = typer.Typer(invoke_without_command=True)

Ids = Annotated[list[int] | None, typer.Argument(metavar="[ID]...", help="Default: every move under way.")]


@app.callback()
def show(
    context: typer.Context,
    finished_too: Annotated[bool, typer.Option("--all", help="Those that have ended too.")] = False,
    db: DbOption = None,
    as_json: JsonOption = False,
) -> None:
    """List the moves under way, or watch, pause, resume, throttle or abort them."""
    if context.invoked_subcommand is not None:
        # `tao moves --db URL pause` must not fall back on whatever TAO_DB names.
        context.default_map = {context.invoked_subcommand: {"db": db, "as_json": as_json}}
        return
    from tao.admin.moves import describe_move
    from tao.catalog.moves import read_moves
    from tao.cli.common.cluster import open_cluster

    with open_cluster(db) as cluster:
        moves = cluster.catalog.read(lambda connection: read_moves(connection, finished_too=finished_too))
    _print(list(map(describe_move, moves)), as_json)


@app.command()
def watch(ids: Ids = None, db: DbOption = None, as_json: JsonOption = False) -> None:
    """Show progress until the moves have ended."""
    from tao.admin.moves import describe_move
    from tao.cli.common.cluster import open_cluster
    from tao.cli.common.move_progress import watch_moves
    from tao.model.errors import SetupError

    with open_cluster(db) as cluster:
        moves = watch_moves(cluster.catalog, ids or [move.id for move in cluster.view().layout.moves])
    if missing := set(ids or ()) - {move.id for move in moves}:
        raise SetupError(f"there is no move {min(missing)}")
    _print(list(map(describe_move, moves)), as_json)


@app.command()
def pause(ids: Ids = None, db: DbOption = None, as_json: JsonOption = False) -> None:
    """Stop copying. Reads and writes go on."""
    from tao.catalog.moves import State

    _steer(db, ids, as_json, "Paused", state=State.PAUSED)


@app.command()
def resume(ids: Ids = None, db: DbOption = None, as_json: JsonOption = False) -> None:
    """Go on from where they were paused."""
    from tao.catalog.moves import State

    _steer(db, ids, as_json, "Resumed", state=State.RUNNING)


@app.command()
def throttle(
    rows_per_s: Annotated[
        int, typer.Option("--rows-per-s", min=0, max=10**9, help="For each move. 0: no limit.")
    ],
    ids: Ids = None,
    db: DbOption = None,
    as_json: JsonOption = False,
) -> None:
    """Change how fast rows are copied, compared and deleted."""
    _steer(db, ids, as_json, "Throttled", rows_per_s=rows_per_s or None)


@app.command()
@with_groups
def abort(
    ids: Ids = None,
    detach: Annotated[bool, typer.Option("--detach", help="Do not wait for the clean-up.")] = False,
    db: DbOption = None,
    *,
    proposal: Proposal,
) -> None:
    """End moves early. Slots that have switched stay at the target, and the rest at the source."""
    from tao.admin.moves import change_orders, select_moves
    from tao.catalog.changes import commit_change
    from tao.catalog.moves import State
    from tao.cli.common.cluster import open_cluster
    from tao.cli.common.move_progress import watch_moves

    with open_cluster(db) as cluster:
        moves = select_moves(cluster.view().layout.moves, ids or [])
        chosen = [move.id for move in moves]
        proposal.about({"moves": chosen})
        plan = (f"Abort move {move.id}, from {move.tier} {move.source} to {move.target}." for move in moves)
        if not moves:
            proposal.done("No move is under way.", applied=False)
        elif proposal.accepted(plan):
            commit_change(
                cluster.catalog, lambda connection: change_orders(connection, chosen, state=State.ABORTING)
            )
            ended = [] if detach else watch_moves(cluster.catalog, chosen)
            outcomes = [
                f"Move {move.id}: {move.state}{f', but {move.note}' if move.note else ''}." for move in ended
            ]
            proposal.done(" ".join(outcomes) or "Aborting: see `tao moves`.")


def _steer(db: str | None, ids: list[int] | None, as_json: bool, verb: str, **changes: Any) -> None:
    from tao.admin.moves import change_orders, select_moves
    from tao.catalog.changes import commit_change
    from tao.cli.common.cluster import open_cluster

    with open_cluster(db) as cluster:
        chosen = [move.id for move in select_moves(cluster.view().layout.moves, ids or [])]
        changed = commit_change(
            cluster.catalog, lambda connection: change_orders(connection, chosen, **changes)
        )
    report_done(
        as_json, {"moves": changed}, f"{verb}: {', '.join(f'move {each}' for each in changed) or 'no move'}."
    )


def _print(moves: list[dict[str, Any]], as_json: bool) -> None:
    from tao.cli.common.tables import print_table

    if as_json:
        print_json(moves)
    elif not moves:
        print("No move is under way.")
    else:
        rows = [
            (
                move["id"],
                move["tier"],
                f"{move['first_slot']}-{move['last_slot']}",
                move["source"],
                move["target"],
                move["state"],
                f"{move['slots_moved']}/{move['slots']}",
                move["rows_copied"],
                move["note"] or "",
            )
            for move in moves
        ]
        print_table(["Move", "Tier", "Slots", "From", "To", "State", "Moved", "Rows", "Note"], rows)
