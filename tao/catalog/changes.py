"""Committing an operator's change, and finding out what became of it when the COMMIT's reply is lost."""

import time
from collections.abc import Callable
from typing import TypeVar

from sqlalchemy import Connection, update

from tao.catalog.records import read_layout
from tao.catalog.view import Layout
from tao.model.errors import OutcomeUnknown, Unavailable
from tao.storage.connections.database import Database, Work
from tao.storage.connections.purposes import Purpose
from tao.storage.statements import tables

T = TypeVar("T")

FIND_OUT_S = 10
_RETRY_S = 0.2


def lock_layout(connection: Connection) -> Layout:
    """Starts a change to the layout: raises its version, which also keeps other changes out."""
    connection.execute(update(tables.cluster).values(version=tables.cluster.c.version + 1))
    return read_layout(connection)


def commit_change(
    database: Database,
    change: Work[T],
    is_applied: Callable[[Connection, T], bool] | None = None,
    purpose: Purpose = Purpose.WRITE,
) -> T:
    """Raises OutcomeUnknown only if the database stays away. After any other error, nothing has changed.

    A change that is safe to repeat is simply made again. Any other is a change to the layout, and has
    `is_applied`, which tells from the catalog whether the attempt that gave this result was committed.
    """
    results: list[T] = []

    def attempt(connection: Connection) -> T:
        if is_applied is not None and results:
            lock_layout(connection)  # This waits for a COMMIT that is still on its way.
            for result in results:
                if is_applied(connection, result):
                    return result
        results.append(change(connection))
        return results[-1]

    try:
        return database.run(purpose, attempt)
    except OutcomeUnknown as error:
        lost_reply = error.message
    give_up_at = time.monotonic() + FIND_OUT_S
    while time.monotonic() < give_up_at:
        try:
            return database.run(purpose, attempt)
        except (OutcomeUnknown, Unavailable):
            time.sleep(_RETRY_S)
    raise OutcomeUnknown(
        f"the change may or may not have been made, so look before you repeat it: {lost_reply}"
    )
