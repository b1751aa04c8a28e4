"""Adding and removing shards."""

from sqlalchemy import Connection, delete, insert, update

from tao.admin.moves import require_known, require_no_moves
from tao.admin.placement.choice import AUTO
from tao.catalog.changes import commit_change, lock_layout
from tao.catalog.moves import Tier
from tao.catalog.records import read_view
from tao.catalog.setup import check_name
from tao.model.errors import SetupError
from tao.storage.connections.database import Database
from tao.storage.statements.tables import shard


def add_shard(catalog: Database, name: str, wanted_nodes: int) -> None:
    check_name("shard", name)
    if name == AUTO:
        raise SetupError(f"{name!r} cannot name a shard: `tao serve --shard {AUTO}` uses it to choose one")

    def add(connection: Connection) -> None:
        lock_layout(connection)
        if name in read_view(connection).leases:
            raise SetupError(f"there is already a shard {name}")
        connection.execute(insert(shard).values(name=name, wanted_nodes=wanted_nodes))

    commit_change(catalog, add, lambda db, _: name in read_view(db).leases)


def set_wanted_nodes(connection: Connection, name: str, wanted_nodes: int) -> None:
    require_known(read_view(connection), Tier.SHARD, name)
    connection.execute(update(shard).where(shard.c.name == name).values(wanted_nodes=wanted_nodes))


def remove_empty_shard(connection: Connection, name: str) -> None:
    layout = lock_layout(connection)
    require_no_moves(read_view(connection), Tier.SHARD, name)
    if layout.slots.slots_of(shard=name):
        raise SetupError(f"shard {name} has been given slots meanwhile: run the command again")
    connection.execute(delete(shard).where(shard.c.name == name))
