"""Tokens as the catalog keeps them: by their digests, never themselves."""

from hashlib import sha256
from typing import NamedTuple

from sqlalchemy import Connection, select

from tao.storage.statements import sql
from tao.storage.statements.tables import token

# A revoked token keeps its row, so that revoking the last one does not make the cluster an open one.
REVOKED = ""


class TokenRecord(NamedTuple):
    name: str
    digest: str
    read_only: bool = False
    types: frozenset[int] | None = None  # None: every edge type, and objects.
    rate_per_s: int | None = None
    created_ms: int = 0

    @property
    def revoked(self) -> bool:
        return self.digest == REVOKED


def digest_of(secret: str) -> str:
    """The token's hash. A token is 256 random bits, so it needs no salt or slow hash."""
    return sha256(secret.encode(errors="replace")).hexdigest()


def read_tokens(connection: Connection) -> tuple[TokenRecord, ...]:
    return tuple(
        TokenRecord(*row)._replace(
            types=None if row.types is None else frozenset(map(int, row.types.split()))
        )
        for row in connection.execute(select(token).order_by(token.c.name))
    )


def save_token(connection: Connection, record: TokenRecord) -> None:
    types = None if record.types is None else " ".join(map(str, sorted(record.types)))
    sql.upsert(connection, token, [(*record[:3], types, *record[4:])])
