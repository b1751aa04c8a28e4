"""Waiting for an operator's change to reach the running nodes."""

import asyncio
import sys
from ssl import SSLContext
from typing import TYPE_CHECKING

from tao.cli.common.options import printable
from tao.model.errors import TaoError

if TYPE_CHECKING:
    from tao.storage.connections.database import Database

_CONFIRM_S = 5.0


def confirm_change(catalog: "Database", tls: SSLContext | None) -> list[str] | None:
    """Waits for the change to hold on every node, so that the next command can count on it."""
    from tao.admin.nodes import wait_for_layout
    from tao.catalog.records import read_view

    try:
        view = catalog.read(read_view)
    except TaoError as error:  # The change itself has been made.
        print(printable(f"Warning: no node could be asked to confirm the change: {error}"), file=sys.stderr)
        return None
    behind = asyncio.run(wait_for_layout(view, tls, _CONFIRM_S))
    for address, reason in behind.items():
        print(printable(f"Warning: node {address} did not confirm the change: {reason}"), file=sys.stderr)
    return list(behind)
