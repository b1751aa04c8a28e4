"""SQL work with no I/O of its own: a generator that yields a round trip's statements, and is sent their rows.

So the same work runs on the event loop (`Connections`) and on a blocking connection (`perform`).
"""

from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

from sqlalchemy import Connection, Dialect

T = TypeVar("T")


class Prepared(NamedTuple):
    """A round trip of one statement, which the server need parse only once."""

    statement: str  # With a `?` for each argument.
    arguments: tuple[int | str | None, ...]  # Text has nothing in it that SQL would have to escape.

    def as_text(self) -> str:
        literals = [
            f"'{each}'" if isinstance(each, str) else "NULL" if each is None else each
            for each in self.arguments
        ]
        return self.statement.replace("?", "{}").format(*literals)


Rows: TypeAlias = Sequence[Sequence[Any]]
RoundTrip: TypeAlias = Sequence[str] | Prepared
Steps: TypeAlias = Generator[RoundTrip, list[Rows], T]
# It may be started again, after a deadlock or on a stale connection.
Script: TypeAlias = Callable[[Dialect], Steps[T]]

# Yielded in place of statements: what follows takes too long for the event loop.
LONG_WORK: Sequence[str] = ("long work",)
# Also in place of statements: the event loop may do other work first. This delays hits less than a thread
# does, because beside a thread the loop must wait for the interpreter after each of its system calls.
PAUSE: Sequence[str] = ("pause",)


class Last(list[str]):
    """A transaction's last statements, with which its COMMIT can travel. Only a `return` may follow."""


def select_groups(*groups: Sequence[str]) -> Steps[list[list[Any]]]:
    """Each group's rows, in one round trip at most."""
    statements = [statement for group in groups for statement in group]
    results = iter((yield statements) if statements else ())
    return [[row for _ in group for row in next(results)] for group in groups]


def perform(connection: Connection, steps: Steps[T]) -> T:
    try:
        statements = next(steps)
        while True:
            if isinstance(statements, Prepared):
                statements = [statements.as_text()]
            results = (
                []
                if statements is LONG_WORK or statements is PAUSE
                else map(connection.exec_driver_sql, statements)
            )
            statements = steps.send([result.all() if result.returns_rows else () for result in results])
    except StopIteration as done:
        value: T = done.value
        return value
