"""The pulse: a time that nodes keep writing on a primary, and that a replica shows its lag by.

Reading it needs only SELECT, it shows a replica that has stopped even while nothing else is written, and
every time in it is by the primary's clock.
"""

from typing import NamedTuple

from sqlalchemy import Connection, select

from tao.storage.statements import sql
from tao.storage.statements.tables import pulse

_DUE_MS = 1000  # However many nodes there are, the others find that one has just written it.
_BREAK_MS = 10_000

# `Pulse.first_ms` and `Pulse.last_ms`.
COLUMNS = [select(each).scalar_subquery() for each in (pulse.c.first_ms, pulse.c.last_ms)]


class Pulse(NamedTuple):
    now_ms: int
    first_ms: int | None  # Since when it has been written without a break.
    last_ms: int | None

    @property
    def is_running(self) -> bool:
        return self.last_ms is not None and abs(self.now_ms - self.last_ms) < _BREAK_MS

    @property
    def is_due(self) -> bool:
        return self.last_ms is None or abs(self.now_ms - self.last_ms) >= _DUE_MS


def write_pulse(connection: Connection, found: Pulse) -> None:
    now_ms = connection.execute(select(sql.NowMs())).scalar_one()  # `found` may have waited for a slow probe.
    sql.upsert(connection, pulse, [(1, found.first_ms if found.is_running else now_ms, now_ms)])


def lag_ms(primary: Pulse, replica: Pulse) -> int | None:
    """None if the replica has every pulse but none is recent, since it may have stopped since."""
    if primary.first_ms is None or primary.last_ms is None:
        return None
    if replica.last_ms is not None and replica.last_ms >= primary.last_ms:
        return 0 if primary.is_running else None
    # A break in the pulse is not the replica's delay.
    return max(0, primary.now_ms - max(primary.first_ms, replica.last_ms or 0))
