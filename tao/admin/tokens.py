"""Making and revoking tokens. Each change raises the layout's version, which is how nodes hear of it."""

import secrets
from collections.abc import Iterable

from sqlalchemy import Connection, select

from tao.admin.declarations.indexes import require_not_reserved
from tao.admin.namespaces import find_namespace
from tao.catalog.changes import commit_change, lock_layout
from tao.catalog.setup import check_name
from tao.catalog.tokens import REVOKED, TokenRecord, digest_of, read_tokens, save_token
from tao.model.errors import OutcomeUnknown, SetupError
from tao.storage.connections.database import Database
from tao.storage.statements.sql import NowMs

# Lets a secret scanner, or a person, tell what it is.
_PREFIX = "tao_"
_MAX_TYPES = 1000


def create_token(
    catalog: Database,
    name: str,
    *,
    read_only: bool = False,
    types: Iterable[int] | None = None,
    rate_per_s: int | None = None,
    namespace: str | None = None,
) -> tuple[TokenRecord, str]:
    """The record, and the token itself, which is kept nowhere."""
    check_name("token", name)
    secret = _PREFIX + secrets.token_hex(32)
    numbers = None if types is None else frozenset(types)
    if numbers is not None and not 0 < len(numbers) <= _MAX_TYPES:
        raise SetupError(f"a token can be limited to between 1 and {_MAX_TYPES} types")
    if namespace is not None:
        if numbers is not None:
            raise SetupError("a token is limited to a namespace or to some types, and not to both")
        numbers = frozenset()

    def create(connection: Connection) -> TokenRecord:
        layout = lock_layout(connection)
        require_not_reserved(layout, numbers or ())
        if namespace is not None:
            find_namespace(layout, namespace)
        if any(token.name == name and not token.revoked for token in read_tokens(connection)):
            raise SetupError(f"there is a token {name} already: choose another name, or revoke it first")
        now_ms = connection.execute(select(NowMs())).scalar_one()
        record = TokenRecord(name, digest_of(secret), read_only, numbers, rate_per_s, now_ms, namespace)
        save_token(connection, record)
        return record

    try:
        return commit_change(catalog, create, lambda db, record: record in read_tokens(db)), secret
    except OutcomeUnknown as error:
        advice = f"If `tao token list` shows {name}, revoke it and create it again"
        raise OutcomeUnknown(f"{error.message}. {advice}") from None


def find_token(tokens: Iterable[TokenRecord], name: str) -> TokenRecord:
    for token in tokens:
        if token.name == name:
            return token
    raise SetupError(f"there is no token {name!r}: see `tao token list`")


def revoke_token(catalog: Database, name: str) -> None:
    """Safe to repeat."""

    def revoke(connection: Connection) -> None:
        lock_layout(connection)
        save_token(connection, find_token(read_tokens(connection), name)._replace(digest=REVOKED))

    commit_change(catalog, revoke)
