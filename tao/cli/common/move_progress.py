"""Shows the progress of moves. They go on whether or not a command watches."""

import sys
import time
from collections.abc import Collection, Sequence
from datetime import timedelta
from functools import partial

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from tao.catalog.moves import UNFINISHED, Move, State, read_moves
from tao.cli.common.options import printable
from tao.model.errors import SetupError, TaoError
from tao.storage.connections.database import Database

_POLL_S = 0.1
_PLAIN_LINE_EVERY_S = 5.0


def watch_moves(catalog: Database, ids: Collection[int]) -> list[Move]:
    """Returns them once they have all ended. It waits out a catalog that is away."""
    console = Console(stderr=True)
    columns = (BarColumn(bar_width=20), TextColumn("{task.description}", markup=False))
    began = printed_at = time.monotonic()
    moved_before = None
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task("")
        while True:
            try:
                moves = [
                    move for move in catalog.read(partial(read_moves, finished_too=True)) if move.id in ids
                ]
                if not any(move.state in UNFINISHED for move in moves):
                    return moves
                moved = sum(move.slots_moved for move in moves)
                moved_before = moved if moved_before is None else moved_before
                progress.update(task, completed=moved, total=sum(len(move.slots) for move in moves))
                line = describe_progress(moves, (moved - moved_before) / (time.monotonic() - began))
            except TaoError as error:
                line = f"waiting for the catalog: {error.message}"
            progress.update(task, description=printable(line))
            if not console.is_terminal and time.monotonic() - printed_at > _PLAIN_LINE_EVERY_S:
                print(printable(line), file=sys.stderr, flush=True)
                printed_at = time.monotonic()
            time.sleep(_POLL_S)


def describe_progress(moves: Sequence[Move], slots_per_s: float) -> str:
    moved, total = sum(move.slots_moved for move in moves), sum(len(move.slots) for move in moves)
    parts = [f"{moved:,} of {total:,} slots", f"{sum(move.rows_copied for move in moves):,} rows"]
    parts.append(
        f"{timedelta(seconds=round((total - moved) / slots_per_s))} left"
        if slots_per_s > 0
        else "time left not yet known"
    )
    unfinished = [move for move in moves if move.state in UNFINISHED]
    parts += sorted({str(move.state) for move in unfinished if move.state is not State.RUNNING})
    parts += [f"move {move.id}: {move.note}" for move in unfinished if move.note][:1]
    return ", ".join(parts)


def require_done(moves: Sequence[Move]) -> None:
    for move in moves:
        if move.state is not State.DONE:
            raise SetupError(
                f"move {move.id} was aborted after {move.slots_moved} of its {len(move.slots)} slots"
            )
