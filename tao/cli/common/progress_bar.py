"""A progress bar on standard error, if that is a terminal."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from rich.console import Console, RenderableType
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn


class _Polling(Progress):
    """Asks how far the work is when it redraws, so that the work itself pays nothing per row."""

    poll: Callable[[], int] | None = None

    def get_renderables(self) -> Iterable[RenderableType]:
        if self.poll:
            for task in self.task_ids:
                self.update(task, completed=self.poll())
        return super().get_renderables()


@contextmanager
def progress_bar(
    label: str, unit: str, total: int | None, done: Callable[[], int], *, quiet: bool = False
) -> Iterator[None]:
    if quiet or not sys.stderr.isatty():
        yield
        return
    progress = _Polling(
        TextColumn(label),
        BarColumn(),
        TaskProgressColumn(),
        TextColumn("{task.completed:,.0f} " + unit),
        TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        refresh_per_second=4,
        redirect_stdout=False,
    )
    progress.add_task(label, total=total)
    progress.poll = done
    with progress:
        yield


@contextmanager
def counting_bar(label: str, unit: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """For work that reports how much it has done."""
    done = 0

    def report(so_far: int) -> None:
        nonlocal done
        done = so_far

    with progress_bar(label, unit, total, lambda: done):
        yield report


@contextmanager
def counting(label: str, unit: str) -> Iterator[Callable[[int], object]]:
    """For work with no known end. The function that it gives adds to the count."""
    done = 0

    def advance(count: int) -> None:
        nonlocal done
        done += count

    with progress_bar(label, unit, None, lambda: done):
        yield advance
