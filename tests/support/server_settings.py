"""Changing a private server's defaults for a while."""

from contextlib import closing, contextmanager

import pymysql

# Defaults that could break a client that relied on the usual ones. Those that a server lacks are left out.
AWKWARD = {
    "autocommit": 0,
    "sql_mode": "ANSI,NO_BACKSLASH_ESCAPES,NO_UNSIGNED_SUBTRACTION,HIGH_NOT_PRECEDENCE",
    "completion_type": "RELEASE",
    "transaction_isolation": "READ-UNCOMMITTED",
    "tx_isolation": "READ-UNCOMMITTED",
    "transaction_read_only": 1,
    "tx_read_only": 1,
    "sql_safe_updates": 1,
    "sql_select_limit": 1,
    "max_join_size": 1,
    "sql_auto_is_null": 1,
    "sql_buffer_result": 1,
    "sql_quote_show_create": 0,
    "sql_require_primary_key": 1,
    "sql_generate_invisible_primary_key": 1,
    "unique_checks": 0,
    "foreign_key_checks": 0,
    "character_set_server": "binary",
    "time_zone": "+13:00",
    "wait_timeout": 1,
    "net_read_timeout": 1,
    "net_write_timeout": 1,
    "idle_transaction_timeout": 1,
    "lock_wait_timeout": 1,
    "innodb_lock_wait_timeout": 1,
    "innodb_snapshot_isolation": 1,
    "max_execution_time": 1,
    "max_statement_time": 0.05,  # Any less, and the login itself may be cut short.
    "default_storage_engine": "MyISAM",
    "alter_algorithm": "INSTANT",
    "group_concat_max_len": 4,
    "max_sort_length": 64,
    "div_precision_increment": 0,
    "auto_increment_increment": 7,
    "auto_increment_offset": 3,
    "range_optimizer_max_mem_size": 1,
    "in_predicate_conversion_threshold": 2,
    "binlog_format": "MIXED",
    "binlog_row_image": "MINIMAL",
    "max_allowed_packet": 4 << 20,
    # It is not run for root.
    "init_connect": "SET character_set_results = utf16; START TRANSACTION WITH CONSISTENT SNAPSHOT",
}


@contextmanager
def defaults(server, **settings):
    """Connections made inside the block get them. They are put back to the server's own at its end."""
    # Opened first, so that it keeps the usual defaults.
    root = pymysql.connect(unix_socket=str(server.socket), user="root", autocommit=True, ssl_disabled=True)
    with closing(root), root.cursor() as cursor:
        cursor.execute("SHOW GLOBAL VARIABLES")
        known = {name for name, _ in cursor.fetchall()}
        names = [name for name in settings if name in known]
        cursor.execute("SELECT " + ", ".join(f"@@GLOBAL.{name}" for name in names))
        before = cursor.fetchone()
        statement = "SET " + ", ".join(f"GLOBAL {name} = %s" for name in names)
        cursor.execute(statement, [settings[name] for name in names])
        try:
            yield
        finally:
            cursor.execute(statement, before)
