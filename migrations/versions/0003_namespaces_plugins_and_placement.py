"""Tables for namespaces, plugins, placement and replicas' lag. Code for schema 0002 can run on the result."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

NAME = sa.String(64)
ADDRESS = sa.String(300)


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


def upgrade() -> None:
    table(
        "tao_namespace",
        key("name", NAME),
        value("types", sa.Text),
        sa.Column("quota_bytes", sa.BigInteger),
        sa.Column("quota_ppm", sa.Integer),
    )
    table("tao_token_namespace", key("token", NAME), value("namespace", NAME))
    table("tao_plugin", key("name", NAME), value("settings", sa.Text))
    table("tao_policy", key("name", NAME), value("choice", NAME))
    table(
        "tao_assignment",
        key("address", ADDRESS),
        value("shard", NAME),
        value("host", ADDRESS),
        sa.Column("zone", NAME),
        sa.Column("region", NAME),
        value("assigned_ms", sa.BigInteger),
    )
    table(
        "tao_pulse",
        key("one", sa.SmallInteger),
        value("first_ms", sa.BigInteger),
        value("last_ms", sa.BigInteger),
    )
    table("tao_alembic_version", key("version_num", sa.String(32)))
    op.execute("UPDATE tao_alembic_version SET version_num = '0002'")
    op.execute("REPLACE INTO tao_alembic_version (version_num) VALUES ('0002')")
