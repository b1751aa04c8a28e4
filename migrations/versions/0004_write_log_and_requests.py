"""The log of writes, and the tables of the features that stand on it.

Those are request ids, transactions, unique fields, timed removals, signs of lost commits and the change feed.
Code for schema 0003 can run on the result.
"""

from typing import Any

import sqlalchemy as sa
from alembic import context, op
from sqlalchemy.dialects.mysql import LONGBLOB
from sqlalchemy.schema import SchemaItem

revision = "0004"
down_revision = "0003"

BYTES = sa.LargeBinary().with_variant(LONGBLOB(), "mysql")


# Each migration has its own helpers, so that no later change can alter what it does.
def key(name: str, type_: Any) -> sa.Column[Any]:
    return sa.Column(name, type_, primary_key=True, autoincrement=False)


def value(name: str, type_: Any) -> sa.Column[Any]:
    return sa.Column(name, type_, nullable=False)


def table(name: str, *items: SchemaItem) -> None:
    op.create_table(
        name,
        *items,
        if_not_exists=True,
        mysql_engine="InnoDB",
        mysql_charset="utf8mb4",
        mysql_collate="utf8mb4_bin",
        sqlite_with_rowid=False,
    )


def add_index(name: str, table_name: str, *columns: str) -> None:
    found = [] if context.is_offline_mode() else sa.inspect(op.get_bind()).get_indexes(table_name)
    if all(each["name"] != name for each in found):
        op.create_index(name, table_name, list(columns))


def add_column(table_name: str, column: sa.Column[Any]) -> None:
    found = [] if context.is_offline_mode() else sa.inspect(op.get_bind()).get_columns(table_name)
    if all(each["name"] != column.name for each in found):
        op.add_column(table_name, column)


def upgrade() -> None:
    table(
        "tao_write_log",
        key("term", sa.BigInteger),
        key("number", sa.BigInteger),
        value("first_slot", sa.SmallInteger),
        value("last_slot", sa.SmallInteger),
        value("time_ms", sa.BigInteger),
        value("data", BYTES),
    )
    table(
        "tao_request",
        key("slot", sa.SmallInteger),
        key("place", sa.Integer),
        key("key_high", sa.BigInteger),
        key("key_low", sa.BigInteger),
        value("expires_ms", sa.BigInteger),
        value("data", BYTES),
    )
    add_index("tao_request_by_expiry", "tao_request", "expires_ms")
    table(
        "tao_transaction",
        key("slot", sa.SmallInteger),
        key("id_high", sa.BigInteger),
        key("id_low", sa.BigInteger),
        value("data", BYTES),
    )
    table(
        "tao_removal",
        key("slot", sa.SmallInteger),
        key("assoc_type", sa.Integer),
        key("from_id", sa.BigInteger),
        key("to_id", sa.BigInteger),
        value("time_ms", sa.BigInteger),
        value("expires_ms", sa.BigInteger),
    )
    add_index("tao_removal_by_expiry", "tao_removal", "expires_ms")
    table(
        "tao_unique_field",
        key("entry_type", sa.Integer),
        value("object_type", sa.Integer),
        value("field", sa.Text),
        value("ignore_case", sa.Boolean),
        value("phase", sa.String(64)),
    )
    add_column("tao_node", sa.Column("revision", sa.String(32)))
    add_column("tao_node", sa.Column("revision_expires_ms", sa.BigInteger))
    table(
        "tao_skipped", key("slot", sa.SmallInteger), value("low", sa.BigInteger), value("high", sa.BigInteger)
    )
    add_column("tao_identity", sa.Column("server_start", sa.BigInteger))
    add_column("tao_identity", sa.Column("lost_commits_ms", sa.BigInteger))
    add_change_feed()


def add_change_feed() -> None:
    table(
        "tao_feed",
        key("stream", sa.BigInteger),
        key("number", sa.BigInteger),
        value("space", sa.BigInteger),
        value("time_ms", sa.BigInteger),
        value("change_count", sa.Integer),
        value("data_size", sa.Integer),
        value("settled_number", sa.BigInteger),
        value("settled_offset", sa.BigInteger),
        value("data", BYTES),
    )
    add_index("tao_feed_by_age", "tao_feed", "space", "time_ms")
    table(
        "tao_feed_stream",
        key("stream", sa.BigInteger),
        value("trimmed_number", sa.BigInteger),
        value("trimmed_offset", sa.BigInteger),
        value("emptied_bytes", sa.BigInteger),
    )
    table(
        "tao_feed_claim",
        key("generation", sa.BigInteger),
        key("epoch", sa.BigInteger),
        key("attempt", sa.BigInteger),
        key("first_slot", sa.SmallInteger),
        key("last_slot", sa.SmallInteger),
        value("stream", sa.BigInteger),
        value("start_number", sa.BigInteger),
        value("is_first", sa.Boolean),
        value("time_ms", sa.BigInteger),
        value("database_name", sa.String(64)),
        value("known_number", sa.BigInteger),
        value("known_offset", sa.BigInteger),
    )
    table(
        "tao_feed_type",
        key("space", sa.BigInteger),
        value("keep_ms", sa.BigInteger),
        value("since_version", sa.BigInteger),
    )
