"""Tables for moves, types and their inverses, replicas and tokens."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

NAME = sa.String(64)


# Each migration has its own helpers, so that no later change can alter what it does.
def key(name: str, type_: Any) -> sa.Column[Any]:
    return sa.Column(name, type_, primary_key=True, autoincrement=False)


def value(name: str, type_: Any) -> sa.Column[Any]:
    return sa.Column(name, type_, nullable=False)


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


def column(table_name: str, name: str) -> None:
    present = [] if op.get_context().as_sql else sa.inspect(op.get_bind()).get_columns(table_name)
    if all(each["name"] != name for each in present):
        op.add_column(table_name, sa.Column(name, sa.BigInteger))


def edge_key() -> list[sa.Column[Any]]:
    return [key("assoc_type", sa.Integer), key("from_id", sa.BigInteger), key("to_id", sa.BigInteger)]


def upgrade() -> None:
    table("tao_outbox", key("slot", sa.SmallInteger), *edge_key(), value("version", sa.BigInteger))
    table(
        "tao_move_log",
        key("slot", sa.SmallInteger),
        key("kind", sa.SmallInteger),
        *edge_key(),
        value("version", sa.BigInteger),
    )
    table(
        "tao_move",
        key("id", sa.BigInteger),
        value("tier", NAME),
        value("first_slot", sa.Integer),
        value("last_slot", sa.Integer),
        value("shard", NAME),
        value("source", NAME),
        value("target", NAME),
        value("state", NAME),
        value("phase", NAME),
        value("attempt", sa.BigInteger),
        value("next_slot", sa.Integer),
        value("group_end", sa.Integer),
        sa.Column("rows_per_s", sa.Integer),
        value("warm", sa.Boolean),
        value("rows_copied", sa.BigInteger),
        value("created_ms", sa.BigInteger),
        sa.Column("note", sa.Text),
    )
    table(
        "tao_type",
        key("assoc_type", sa.Integer),
        sa.Column("name", NAME),
        sa.Column("inverse", sa.Integer),
        value("is_primary", sa.Boolean),
        value("phase", NAME),
        value("after_target", sa.Boolean),
    )
    table("tao_replica", key("database_name", NAME), key("region", NAME), value("url", sa.Text))
    table(
        "tao_token",
        key("name", NAME),
        value("digest", NAME),
        value("read_only", sa.Boolean),
        sa.Column("types", sa.Text),
        sa.Column("rate_per_s", sa.Integer),
        value("created_ms", sa.BigInteger),
    )
    column("tao_identity", "server_id")
    column("tao_database", "incarnation")
