"""The row by which a database says which cluster it belongs to, and under what name."""

import secrets
from typing import NamedTuple

from sqlalchemy import Connection, insert, select

from tao.errors import SetupError
from tao.storage.tables import identity


class Identity(NamedTuple):
    cluster_id: str
    name: str
    incarnation: int  # Renewed when the database may have lost writes: on promotion or restore.


def read_identity(connection: Connection) -> Identity | None:
    row = connection.execute(select(identity.c.cluster_id, identity.c.name, identity.c.incarnation)).first()
    return None if row is None else Identity(*row)


def require_identity(connection: Connection, cluster_id: str, name: str) -> Identity:
    found = read_identity(connection)
    if found is None or found[:2] != (cluster_id, name):
        raise SetupError(f"the URL of {name} leads to a database that is not this cluster's {name}")
    return found


def claim_database(connection: Connection, cluster_id: str, name: str) -> None:
    values = {"one": 1, "cluster_id": cluster_id, "name": name, "incarnation": secrets.randbits(63)}
    connection.execute(insert(identity).values(values | {"server_id": server_of(connection)}))


def server_of(connection: Connection) -> int:
    """Replication requires that a primary and its replicas each have their own."""
    if connection.dialect.name == "sqlite":
        return 0
    return int(connection.exec_driver_sql("SELECT @@server_id").scalar_one())
