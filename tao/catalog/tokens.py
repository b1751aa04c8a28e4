"""Tokens as the catalog keeps them: by their digests, never themselves."""

from hashlib import sha256
from typing import NamedTuple

from sqlalchemy import Connection, select

from tao.model.types.namespaces import TypeSet
from tao.storage.statements import sql
from tao.storage.statements.tables import token, token_namespace

# A revoked token keeps its row, so that revoking the last one does not make the cluster an open one.
REVOKED = ""
_NO_TYPES = TypeSet()


class TokenRecord(NamedTuple):
    name: str
    digest: str
    read_only: bool = False
    types: frozenset[int] | None = None  # None: every edge type, and objects.
    rate_per_s: int | None = None
    created_ms: int = 0
    namespace: str | None = None  # With one, `types` is empty.
    namespace_types: TypeSet = _NO_TYPES  # Only a layout's tokens have them.

    @property
    def revoked(self) -> bool:
        return self.digest == REVOKED


def digest_of(secret: str) -> str:
    """The token's hash. A token is 256 random bits, so it needs no salt or slow hash."""
    return sha256(secret.encode(errors="replace")).hexdigest()


def read_tokens(connection: Connection) -> tuple[TokenRecord, ...]:
    rows = connection.execute(select(token).order_by(token.c.name)).all()
    namespaces: dict[str, str] = {}
    if any(row.types == "" for row in rows):
        namespaces = {row.token: row.namespace for row in connection.execute(select(token_namespace))}
    return tuple(
        TokenRecord(*row)._replace(
            types=None if row.types is None else frozenset(map(int, row.types.split())),
            # The row of an earlier token of this name may still be there.
            namespace=namespaces.get(row.name) if row.types == "" else None,
        )
        for row in rows
    )


def save_token(connection: Connection, record: TokenRecord) -> None:
    types = None if record.types is None else " ".join(map(str, sorted(record.types)))
    sql.upsert(connection, token, [(*record[:3], types, record.rate_per_s, record.created_ms)])
    if record.namespace is not None:
        sql.upsert(connection, token_namespace, [(record.name, record.namespace)])
