"""Storing and reading claims."""

from collections.abc import Iterable

from sqlalchemy import Connection, Dialect, delete, insert, select

from tao.model.feed.claims import FeedClaim, restricted
from tao.model.feed.slot_sets import slots_between
from tao.model.slots import SLOT_COUNT
from tao.storage.feed.upkeep import read_end, read_streams
from tao.storage.statements import sql
from tao.storage.statements.steps import Steps, perform
from tao.storage.statements.tables import feed_claim, feed_stream

_CLAIMS = select(feed_claim)


def select_claims(dialect: Dialect, first: int, last: int) -> Steps[list[FeedClaim]]:
    """The claims that concern any slot of the span."""
    [rows] = yield [sql.where(dialect, _CLAIMS, f"first_slot<={last:d} AND last_slot>={first:d}")]
    return [FeedClaim(*row) for row in rows]


def read_claims(connection: Connection, first: int = 0, last: int = SLOT_COUNT - 1) -> list[FeedClaim]:
    return perform(connection, select_claims(connection.dialect, first, last))


def claims_to_hand_over(connection: Connection, first: int, last: int) -> list[FeedClaim]:
    """Needs a transaction.

    Each claim on one of this database's streams gets the witness of that stream's end.
    """
    claims = read_claims(connection, first, last)
    named = {claim.stream for claim in claims}
    streams = read_streams(connection) if claims else []
    ends = {each.stream: read_end(connection, each) for each in streams if each.stream in named}
    return [
        claim._replace(known_number=end.number, known_offset=end.offset)
        if (end := ends.get(claim.stream)) and not claim.known_number
        else claim
        for claim in claims
    ]


def add_claim(connection: Connection, claim: FeedClaim) -> None:
    """The claim gets the database's time. A stream's first claim also makes the stream's row."""
    known = select(feed_stream.c.stream).where(feed_stream.c.stream == claim.stream)
    if connection.execute(known).first() is None:
        connection.execute(insert(feed_stream).values((claim.stream, 0, 0, 0)))
    connection.execute(insert(feed_claim).values(claim._asdict() | {"time_ms": sql.NowMs()}))


def receive_claims(connection: Connection, claims: Iterable[FeedClaim], first: int, last: int) -> None:
    """Replaces the history of slots that are moving here. Their entries stay where they were written."""
    span, old = slots_between(first, last), read_claims(connection, first, last)
    replace_claims(connection, old, restricted(old, ~span) + restricted(claims, span))


def replace_claims(connection: Connection, old: Iterable[FeedClaim], new: Iterable[FeedClaim]) -> None:
    before, after = set(old), set(new)
    for claim in sorted(before - after):
        key = [column == getattr(claim, column.name) for column in feed_claim.primary_key]
        connection.execute(delete(feed_claim).where(*key))
    sql.upsert(connection, feed_claim, sorted(after - before))
