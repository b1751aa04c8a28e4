"""The tables as the code expects them. The migrations make them, and a test holds the two equal.

Every database has all of the tables. The catalog's are empty except in the first.
"""

from typing import Any

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    SmallInteger,
    String,
    Table,
    Text,
)
from sqlalchemy.dialects.mysql import LONGBLOB
from sqlalchemy.schema import SchemaItem

REVISION = "0004"
LOG_REVISION = "0004"  # The first whose code keeps the log of writes. A node of any earlier one is "old".
# Not alembic's default name, which the application may be using in the same database.
VERSION_TABLE = "tao_schema_version"

metadata = MetaData()

_BYTES = LargeBinary().with_variant(LONGBLOB(), "mysql")
_NAME = String(64)
_ADDRESS = String(300)


def _table(name: str, *items: SchemaItem) -> Table:
    return Table(name, metadata, *items, mysql_engine="InnoDB", sqlite_with_rowid=False)


def _key(name: str, type_: Any) -> Column[Any]:
    return Column(name, type_, primary_key=True, autoincrement=False)


def _value(name: str, type_: Any, default: str | None = None) -> Column[Any]:
    return Column(name, type_, nullable=False, server_default=default)


# One row: the oldest revision whose code can run on this database. Up to 0002 it was alembic's own table, and
# that code refuses any later number in it.
oldest_code = _table("tao_alembic_version", _key("version_num", String(32)))

# One row: which database this is.
identity = _table(
    "tao_identity",
    _key("one", SmallInteger),
    _value("cluster_id", _NAME),
    _value("name", _NAME),
    _value("incarnation", BigInteger),
    Column("server_id", BigInteger),
    Column("server_start", BigInteger),  # Differs each time that the server starts.
    Column("lost_commits_ms", BigInteger),  # When a node last found that commits had been lost.
)

fence = _table(
    "tao_fence",
    _key("slot", SmallInteger),
    _value("generation", BigInteger),
    _value("epoch", BigInteger),
    _value("state", SmallInteger),
    _value("move_id", BigInteger),
    _value("last_sequence", BigInteger),
    _value("last_edge_number", BigInteger),
)

# The sequences that each slot skipped at the server's last restart: those above `low` and below `high`.
# A node that has seen one of them has seen a commit that the restart lost.
skipped = _table(
    "tao_skipped", _key("slot", SmallInteger), _value("low", BigInteger), _value("high", BigInteger)
)

edge_list = _table(
    "tao_list",
    _key("slot", SmallInteger),
    _key("assoc_type", Integer),
    _key("from_id", BigInteger),
    _value("edge_count", BigInteger),
    _value("version", BigInteger),
    _value("last_time", BigInteger),
)

EDGE_ORDER_INDEX = "tao_edge_by_time"
EDGE_RANK_INDEX = "tao_edge_by_rank"
edge = _table(
    "tao_edge",
    _key("slot", SmallInteger),
    _key("assoc_type", Integer),
    _key("from_id", BigInteger),
    _key("to_id", BigInteger),
    _value("time_ms", BigInteger),
    _value("seq", BigInteger, "0"),
    _value("id", BigInteger),
    _value("version", BigInteger, "1"),
    _value("edge_rank", Integer, "0"),
    _value("hidden", Boolean, "0"),
    _value("data", _BYTES),
    Index(EDGE_ORDER_INDEX, "slot", "assoc_type", "hidden", "from_id", "time_ms", "seq", "to_id"),
    Index(EDGE_RANK_INDEX, "slot", "assoc_type", "hidden", "from_id", "edge_rank", "time_ms", "seq", "to_id"),
)

OBJECT_TYPE_INDEX = "tao_object_by_type"
graph_object = _table(
    "tao_object",
    _key("slot", SmallInteger),
    _key("id", BigInteger),
    _value("object_type", Integer),
    _value("created_ms", BigInteger),
    _value("version", BigInteger),
    Column("expires_ms", BigInteger),
    _value("data", _BYTES),
    Index(OBJECT_TYPE_INDEX, "slot", "object_type", "id"),
    Index("tao_object_by_expiry", "expires_ms"),
)

# Edges, in their primary direction, whose inverse may not match them yet.
outbox = _table(
    "tao_outbox",
    _key("slot", SmallInteger),
    _key("assoc_type", Integer),
    _key("from_id", BigInteger),
    _key("to_id", BigInteger),
    _value("version", BigInteger),
)

# A row for each write transaction of the last half minute, or several rows if it is large. `term` is a random
# number for one leader's time in one database. `number` rises within a term, with gaps, and rows may commit
# slightly out of its order. `data` has the writes' ids and results.
write_log = _table(
    "tao_write_log",
    _key("term", BigInteger),
    _key("number", BigInteger),
    _value("first_slot", SmallInteger),
    _value("last_slot", SmallInteger),
    _value("time_ms", BigInteger),
    _value("data", _BYTES),
)

# The results of writes that had a caller's request id, each kept for a day. `place` can be negative.
request = _table(
    "tao_request",
    _key("slot", SmallInteger),
    _key("place", Integer),
    _key("key_high", BigInteger),
    _key("key_low", BigInteger),
    _value("expires_ms", BigInteger),
    _value("data", _BYTES),
    Index("tao_request_by_expiry", "expires_ms"),
)

# The transactions under way: an intent in each slot that has prepared, and a decision in the slot that has
# decided. tao/routing/transactions/records.py has the form of `data`.
transaction = _table(
    "tao_transaction",
    _key("slot", SmallInteger),
    _key("id_high", BigInteger),
    _key("id_low", BigInteger),
    _value("data", _BYTES),
)

# The latest time at which each edge was removed with `keep_newer`, kept for a week.
removal = _table(
    "tao_removal",
    _key("slot", SmallInteger),
    _key("assoc_type", Integer),
    _key("from_id", BigInteger),
    _key("to_id", BigInteger),
    _value("time_ms", BigInteger),
    _value("expires_ms", BigInteger),
    Index("tao_removal_by_expiry", "expires_ms"),
)

# The change feed: a row for each kept type that a transaction changed, or several if they are large. `number`
# rises within a stream, with gaps, and rows may commit slightly out of its order. When the row got its
# number, the rows up to `settled_number` had all been decided, and their sizes came to `settled_offset`.
feed = _table(
    "tao_feed",
    _key("stream", BigInteger),
    _key("number", BigInteger),
    _value("space", BigInteger),
    _value("time_ms", BigInteger),
    _value("change_count", Integer),
    _value("data_size", Integer),
    _value("settled_number", BigInteger),
    _value("settled_offset", BigInteger),
    _value("data", _BYTES),
    Index("tao_feed_by_age", "space", "time_ms"),
)

# The streams whose rows are in this database, and how far each has been deleted. `emptied_bytes` is the data
# that has been taken out of the rows that remain, because their types are kept for a shorter time.
feed_stream = _table(
    "tao_feed_stream",
    _key("stream", BigInteger),
    _value("trimmed_number", BigInteger),
    _value("trimmed_offset", BigInteger),
    _value("emptied_bytes", BigInteger),
)

# Which streams have the changes of this database's slots. tao/model/feed/claims.py explains the columns.
feed_claim = _table(
    "tao_feed_claim",
    _key("generation", BigInteger),
    _key("epoch", BigInteger),
    _key("attempt", BigInteger),
    _key("first_slot", SmallInteger),
    _key("last_slot", SmallInteger),
    _value("stream", BigInteger),
    _value("start_number", BigInteger),
    _value("is_first", Boolean),
    _value("time_ms", BigInteger),
    _value("database_name", _NAME),
    _value("known_number", BigInteger),
    _value("known_offset", BigInteger),
)

# What has been written in slots that are being copied to another database.
move_log = _table(
    "tao_move_log",
    _key("slot", SmallInteger),
    _key("kind", SmallInteger),
    _key("assoc_type", Integer),
    _key("from_id", BigInteger),
    _key("to_id", BigInteger),
    _value("version", BigInteger),
)

# One row, on a database with a replica: the last time that a node wrote here, and since when without a break.
pulse = _table(
    "tao_pulse", _key("one", SmallInteger), _value("first_ms", BigInteger), _value("last_ms", BigInteger)
)

# The catalog. One row; `version` rises with each change that nodes must hear of.
cluster = _table(
    "tao_cluster",
    _key("one", SmallInteger),
    _value("cluster_id", _NAME),
    _value("secret", _NAME),
    _value("version", BigInteger),
)

# A shard and its lease. A null holder means that the lease is free.
shard = _table(
    "tao_shard",
    _key("name", _NAME),
    Column("holder", _NAME),
    Column("address", _ADDRESS),
    _value("epoch", BigInteger, "0"),
    _value("expires_ms", BigInteger, "0"),
    Column("successor", _ADDRESS),
    _value("wanted_nodes", Integer, "1"),
)

# A null URL means the catalog's own database, which each node reaches by the URL that it was given.
database = _table("tao_database", _key("name", _NAME), Column("url", Text), Column("incarnation", BigInteger))

slot_range = _table(
    "tao_slot_range",
    _key("first_slot", SmallInteger),
    _value("last_slot", SmallInteger),
    _value("shard", _NAME),
    _value("database_name", _NAME),
    _value("generation", BigInteger),
)

# A heartbeat sets `revision_expires_ms` equal to `expires_ms`. An older node's heartbeat sets only
# `expires_ms`, so `revision` describes the node that is now at the address only while the two are equal.
node = _table(
    "tao_node",
    _key("address", _ADDRESS),
    _value("shard", _NAME),
    _value("host", _ADDRESS),
    Column("zone", _NAME),
    Column("region", _NAME),
    _value("expires_ms", BigInteger),
    Column("revision", String(32)),
    Column("revision_expires_ms", BigInteger),
)

move = _table(
    "tao_move",
    _key("id", BigInteger),
    _value("tier", _NAME),
    _value("first_slot", Integer),
    _value("last_slot", Integer),
    _value("shard", _NAME),
    _value("source", _NAME),
    _value("target", _NAME),
    _value("state", _NAME),
    _value("phase", _NAME),
    _value("attempt", BigInteger),
    _value("next_slot", Integer),
    _value("group_end", Integer),
    Column("rows_per_s", Integer),
    _value("warm", Boolean),
    _value("rows_copied", BigInteger),
    _value("created_ms", BigInteger),
    Column("note", Text),
)

edge_type = _table(
    "tao_type",
    _key("assoc_type", Integer),
    Column("name", _NAME),
    Column("inverse", Integer),
    _value("is_primary", Boolean),
    _value("phase", _NAME),
    _value("after_target", Boolean),
)

# The values of a unique field are edges of `entry_type`. The row stays after the field stops being unique, so
# that the type stays reserved.
unique_field = _table(
    "tao_unique_field",
    _key("entry_type", Integer),
    _value("object_type", Integer),
    _value("field", Text),
    _value("ignore_case", Boolean),
    _value("phase", _NAME),
)

# The types that the change feed keeps, as tao/model/feed/kept_types.py describes them.
feed_type = _table(
    "tao_feed_type",
    _key("space", BigInteger),
    _value("keep_ms", BigInteger),
    _value("since_version", BigInteger),
)

# An empty region is the primary one.
replica = _table("tao_replica", _key("database_name", _NAME), _key("region", _NAME), _value("url", Text))

token = _table(
    "tao_token",
    _key("name", _NAME),
    _value("digest", _NAME),
    _value("read_only", Boolean),
    Column("types", Text),
    Column("rate_per_s", Integer),
    _value("created_ms", BigInteger),
)

# Its `tao_token` row allows no type at all, so a node that knows no namespaces refuses it everything.
token_namespace = _table("tao_token_namespace", _key("token", _NAME), _value("namespace", _NAME))

namespace = _table(
    "tao_namespace",
    _key("name", _NAME),
    _value("types", Text),
    Column("quota_bytes", BigInteger),
    Column("quota_ppm", Integer),
)

# The plugins that are enabled. Their settings are a JSON object.
plugin = _table("tao_plugin", _key("name", _NAME), _value("settings", Text))

policy = _table("tao_policy", _key("name", _NAME), _value("choice", _NAME))

# The shard that `--shard auto` last gave to each address. Unlike a row of `tao_node`, it outlives the node.
assignment = _table(
    "tao_assignment",
    _key("address", _ADDRESS),
    _value("shard", _NAME),
    _value("host", _ADDRESS),
    Column("zone", _NAME),
    Column("region", _NAME),
    _value("assigned_ms", BigInteger),
)
