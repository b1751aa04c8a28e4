"""The row by which a database says which cluster it belongs to, and under what name."""

import secrets
from collections.abc import Sequence
from typing import Any, NamedTuple

from sqlalchemy import Connection, Dialect, insert, select

from tao.model.errors import SetupError
from tao.storage.statements import sql
from tao.storage.statements.tables import identity

# Above its low 24 bits, this number has the second at which the server started. It needs no privilege.
SERVER_START = "(UUID_SHORT() >> 24)"

_SELECT = select(identity.c.cluster_id, identity.c.name, identity.c.incarnation)


class Identity(NamedTuple):
    cluster_id: str
    name: str
    incarnation: int  # Renewed when the database may have lost writes: on promotion or restore.


def read_identity(connection: Connection) -> Identity | None:
    return to_identity(sql.run(connection, select_identity(connection.dialect)))


def select_identity(dialect: Dialect) -> list[str]:
    return [sql.compiled(_SELECT, dialect)]


def to_identity(found: Sequence[Any]) -> Identity | None:
    return Identity(*found[0]) if found else None


def require_identity(connection: Connection, cluster_id: str, name: str) -> Identity:
    found = read_identity(connection)
    if found is None or found[:2] != (cluster_id, name):
        raise SetupError(f"the URL of {name} leads to a database that is not this cluster's {name}")
    return found


def claim_database(connection: Connection, cluster_id: str, name: str) -> None:
    values = {"one": 1, "cluster_id": cluster_id, "name": name, "incarnation": secrets.randbits(63)}
    server = {"server_id": server_of(connection), "server_start": start_of(connection)}
    connection.execute(insert(identity).values(values | server))


def server_of(connection: Connection) -> int:
    """The server's id. Replication requires that a primary and each replica have different ones."""
    if connection.dialect.name == "sqlite":
        return 0
    return int(connection.exec_driver_sql("SELECT @@server_id").scalar_one())


def start_of(connection: Connection) -> int:
    """A number that changes when the server restarts."""
    if connection.dialect.name == "sqlite":
        return 0
    return int(connection.exec_driver_sql(f"SELECT {SERVER_START}").scalar_one())
