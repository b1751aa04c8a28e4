"""The migrations make exactly the tables that the code expects, from wherever they start."""

import subprocess
import sys

import pytest
from alembic import command
from alembic.autogenerate import compare_metadata
from alembic.config import Config
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import inspect

from tao import Client
from tao.catalog.setup import init_cluster, migrate_cluster, open_catalog
from tao.model.errors import SetupError
from tao.storage.connections import schema
from tao.storage.connections.database import Database
from tao.storage.connections.engines import Purpose
from tao.storage.statements.tables import REVISION, VERSION_TABLE, metadata, oldest_code
from tests.support import ROOT, child_env, run_tao

SCRIPTS = ScriptDirectory(schema.migrations_folder())


def upgrade_to(url, revision):
    def migrate(connection):
        config = Config(ROOT / "alembic.ini", attributes={"connection": connection})
        command.upgrade(config, revision)

    with Database("db0", url) as database:
        database.run(Purpose.ADMIN, migrate)


def assert_current(url):
    def compare(connection):
        options = {"version_table": VERSION_TABLE, "compare_server_default": True}
        assert compare_metadata(MigrationContext.configure(connection, opts=options), metadata) == []
        for table in metadata.tables.values():  # Alembic does not compare these.
            stored = inspect(connection).get_pk_constraint(table.name)["constrained_columns"]
            assert stored == table.primary_key.columns.keys()

    with open_catalog(url) as database:
        database.read(compare)


def test_the_code_is_at_the_only_head():
    assert SCRIPTS.get_heads() == [REVISION]


def test_plain_alembic_makes_the_tables_that_the_code_expects(db_url):
    alembic = [sys.executable, "-m", "alembic", "upgrade", "head"]
    subprocess.run(alembic, cwd=ROOT, env=child_env({"TAO_DB": db_url}), check=True)
    assert_current(db_url)
    assert init_cluster(db_url)
    assert not init_cluster(db_url)


def test_a_half_run_migration_can_run_again(db_url, rows):
    """MySQL commits each statement of a migration, so a crash leaves some done and the old revision."""
    for script in reversed(list(SCRIPTS.walk_revisions())):
        upgrade_to(db_url, script.revision)
        if script.down_revision is None:
            rows(f"DELETE FROM {VERSION_TABLE}")
            rows("DROP TABLE tao_node")
            rows("DROP INDEX tao_edge_by_rank" + ("" if "sqlite" in db_url else " ON tao_edge"))
        else:
            rows(f"UPDATE {VERSION_TABLE} SET version_num = :old", old=script.down_revision)
        upgrade_to(db_url, script.revision)
    assert_current(db_url)


def test_a_cluster_at_the_first_schema_keeps_its_data(db_url, rows, start_node):
    upgrade_to(db_url, "0001")
    rows(f"ALTER TABLE {VERSION_TABLE} RENAME TO {oldest_code.name}")  # As the code of that time left it.
    fences = ",".join(f"({slot}, 1, 1, 0, 0, 9, 1)" for slot in range(16384))
    for values in [
        "tao_identity VALUES (1, 'cluster', 'db0', 1)",
        "tao_cluster VALUES (1, 'cluster', 'secret', 1)",
        "tao_database VALUES ('db0', NULL)",
        "tao_shard (name, epoch) VALUES ('s0', 1)",
        "tao_slot_range VALUES (0, 16383, 's0', 'db0', 1)",
        f"tao_fence VALUES {fences}",
        "tao_list VALUES (10125, 5, 1, 1, 9, 1000)",
        "tao_edge VALUES (10125, 5, 1, 2, 1000, 9, 26509, 9, 3, 0, x'ff00')",
    ]:
        rows(f"INSERT INTO {values}")
    for use in (open_catalog, init_cluster):
        with pytest.raises(SetupError, match=r"is at schema 0001.*run `tao migrate`"):
            use(db_url)

    assert run_tao("migrate", "--db", db_url).stdout == f"db0: migrated to schema {REVISION}\n"
    assert list(migrate_cluster(db_url)) == [("db0", REVISION)]
    assert_current(db_url)
    with Client(start_node(db_url).address) as client:
        client.add_assoc(5, 1, 3)
        new, old = client.iter_assocs(5, 1)
        assert (old.to_id, old.id, old.time, old.rank, old.data) == (2, 26509, 1000, 3, b"\xff\x00")
        assert new.version > old.version and new.id != old.id
        assert client.get_assoc_count(5, 1) == 2


def test_a_backup_of_the_first_schema_over_a_migrated_database_is_migrated_again(cluster_url, rows):
    rows(f"UPDATE {oldest_code.name} SET version_num = '0001'")
    rows("ALTER TABLE tao_identity DROP COLUMN server_id")
    assert run_tao("migrate", "--db", cluster_url).stdout == f"db0: migrated to schema {REVISION}\n"
    assert_current(cluster_url)


def test_a_later_schema_is_refused_only_if_it_needs_later_code(cluster_url, rows):
    rows(f"UPDATE {VERSION_TABLE} SET version_num = '9999'")
    open_catalog(cluster_url).close()
    assert run_tao("migrate", "--db", cluster_url).stdout == "db0: already at schema 9999\n"

    rows(f"UPDATE {oldest_code.name} SET version_num = '9999'")
    refused = run_tao("serve", "--db", cluster_url, "--listen", "127.0.0.1:0", check=False, timeout=60)
    [line] = refused.stderr.splitlines()
    assert refused.returncode == 1 and "'9999'" in line and "upgrade tao" in line
    with pytest.raises(SetupError, match="upgrade tao"):
        list(migrate_cluster(cluster_url))


def test_a_database_without_a_cluster_says_to_run_init(db_url, tmp_path):
    with pytest.raises(SetupError, match="run `tao init`"):
        open_catalog(db_url)
    assert not list(tmp_path.iterdir())
