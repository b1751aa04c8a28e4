"""The graph's tables and the catalog's."""

from typing import Any

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.mysql import LONGBLOB

revision = "0001"
down_revision = None

BYTES = sa.LargeBinary().with_variant(LONGBLOB(), "mysql")
NAME = sa.String(64)
ADDRESS = sa.String(300)


def key(name: str, type_: Any) -> sa.Column[Any]:
    return sa.Column(name, type_, primary_key=True, autoincrement=False)


def value(name: str, type_: Any, default: str | None = None) -> sa.Column[Any]:
    return sa.Column(name, type_, nullable=False, server_default=default)


# MySQL cannot roll DDL back, so each step must be able to run again.
def table(name: str, *columns: sa.Column[Any]) -> None:
    op.create_table(
        name,
        *columns,
        if_not_exists=True,
        mysql_engine="InnoDB",
        mysql_charset="utf8mb4",
        mysql_collate="utf8mb4_bin",
        sqlite_with_rowid=False,
    )


def index(name: str, table_name: str, *columns: str) -> None:
    if op.get_context().as_sql or not sa.inspect(op.get_bind()).has_index(table_name, name):
        op.create_index(name, table_name, list(columns))


def upgrade() -> None:
    graph()
    catalog()


def graph() -> None:
    table(
        "tao_identity",
        key("one", sa.SmallInteger),
        value("cluster_id", NAME),
        value("name", NAME),
        value("incarnation", sa.BigInteger),
    )
    table(
        "tao_fence",
        key("slot", sa.SmallInteger),
        value("generation", sa.BigInteger),
        value("epoch", sa.BigInteger),
        value("state", sa.SmallInteger),
        value("move_id", sa.BigInteger),
        value("last_sequence", sa.BigInteger),
        value("last_edge_number", sa.BigInteger),
    )
    table(
        "tao_list",
        key("slot", sa.SmallInteger),
        key("assoc_type", sa.Integer),
        key("from_id", sa.BigInteger),
        value("edge_count", sa.BigInteger),
        value("version", sa.BigInteger),
        value("last_time", sa.BigInteger),
    )
    table(
        "tao_edge",
        key("slot", sa.SmallInteger),
        key("assoc_type", sa.Integer),
        key("from_id", sa.BigInteger),
        key("to_id", sa.BigInteger),
        value("time_ms", sa.BigInteger),
        value("seq", sa.BigInteger, "0"),
        value("id", sa.BigInteger),
        value("version", sa.BigInteger, "1"),
        value("edge_rank", sa.Integer, "0"),
        value("hidden", sa.Boolean, "0"),
        value("data", BYTES),
    )
    one_list = ("slot", "assoc_type", "hidden", "from_id")
    index("tao_edge_by_time", "tao_edge", *one_list, "time_ms", "seq", "to_id")
    index("tao_edge_by_rank", "tao_edge", *one_list, "edge_rank", "time_ms", "seq", "to_id")
    table(
        "tao_object",
        key("slot", sa.SmallInteger),
        key("id", sa.BigInteger),
        value("object_type", sa.Integer),
        value("created_ms", sa.BigInteger),
        value("version", sa.BigInteger),
        sa.Column("expires_ms", sa.BigInteger),
        value("data", BYTES),
    )
    index("tao_object_by_type", "tao_object", "slot", "object_type", "id")
    index("tao_object_by_expiry", "tao_object", "expires_ms")


def catalog() -> None:
    table(
        "tao_cluster",
        key("one", sa.SmallInteger),
        value("cluster_id", NAME),
        value("secret", NAME),
        value("version", sa.BigInteger),
    )
    table(
        "tao_shard",
        key("name", NAME),
        sa.Column("holder", NAME),
        sa.Column("address", ADDRESS),
        value("epoch", sa.BigInteger, "0"),
        value("expires_ms", sa.BigInteger, "0"),
        sa.Column("successor", ADDRESS),
        value("wanted_nodes", sa.Integer, "1"),
    )
    table("tao_database", key("name", NAME), sa.Column("url", sa.Text))
    table(
        "tao_slot_range",
        key("first_slot", sa.SmallInteger),
        value("last_slot", sa.SmallInteger),
        value("shard", NAME),
        value("database_name", NAME),
        value("generation", sa.BigInteger),
    )
    table(
        "tao_node",
        key("address", ADDRESS),
        value("shard", NAME),
        value("host", ADDRESS),
        sa.Column("zone", NAME),
        sa.Column("region", NAME),
        value("expires_ms", sa.BigInteger),
    )
