"""Reading and writing the catalog's table of namespaces."""

from sqlalchemy import Connection, select

from tao.model.types.namespaces import Namespace, Namespaces, Quota, TypeSet
from tao.storage.statements import sql
from tao.storage.statements.tables import namespace


def read_namespaces(connection: Connection) -> Namespaces:
    declared = {}
    for name, types, size, ppm in connection.execute(select(namespace).order_by(namespace.c.name)):
        quota = Quota(size, ppm) if size or ppm else None
        declared[name] = Namespace(name, TypeSet(tuple(map(int, types.split()))), quota)
    return Namespaces(declared)


def save_namespace(connection: Connection, record: Namespace) -> None:
    types = " ".join(map(str, record.types.bounds))
    sql.upsert(connection, namespace, [(record.name, types, *(record.quota or Quota()))])
