"""Telling old nodes from new ones, and the point of no return. Old nodes are played by their SQL."""

import asyncio
from contextlib import asynccontextmanager, closing
from time import monotonic

import pytest

from tao.admin.databases import add_database
from tao.admin.status.description import describe
from tao.catalog import leases, records
from tao.catalog.databases import Databases
from tao.catalog.setup import migrate_cluster, open_catalog
from tao.catalog.upgrade import UpgradeGate
from tao.catalog.view import Lease, NodeRecord
from tao.catalog.watcher import CatalogWatcher
from tao.model.errors import InvalidArgument, Unavailable
from tao.storage.connections.purposes import Purpose
from tests.support.lab import TIMEOUT_S, until
from tests.support.rows import Rows

NEVER = 2**62
OLD_HOLDER = f"{'a' * 32}:3000"


def add_old_node(rows, expires_ms=NEVER):
    rows(f"INSERT INTO tao_node (address, shard, host, expires_ms) VALUES ('old:1', 's0', 'h', {expires_ms})")


def oldest_code(url):
    with closing(Rows(url)) as rows:
        return rows("SELECT version_num FROM tao_alembic_version")[0][0]


def soon():
    return monotonic() + TIMEOUT_S


@asynccontextmanager
async def gate_of(url, lease_s=60):
    with closing(Databases(open_catalog(url))) as databases:
        watcher = CatalogWatcher(databases.catalog, databases.catalog.read(records.read_view), lease_s)
        watching = asyncio.create_task(watcher.run())
        try:
            with closing(UpgradeGate(watcher, databases)) as gate:
                yield gate, watcher
        finally:
            watching.cancel()


def test_a_holders_id_says_whether_it_keeps_the_log():
    def lease(holder):
        return Lease("s0", holder, "a", 1, False, None, 1)

    holder = leases.new_holder_id(86_400_000)
    assert len(f"tao:{holder}") <= 64
    assert holder.partition(":")[2] == "86400000"  # As the last release reads it.
    assert lease(holder).keeps_log and lease(holder).period_s == 86_400
    assert not any(lease(each).keeps_log for each in (OLD_HOLDER, "a" * 32, None))


def test_an_old_node_is_known_even_at_a_new_nodes_former_address(cluster_url, rows):
    with open_catalog(cluster_url) as catalog:

        def beat():
            node = NodeRecord("old:1", "s0", "h", None, None)
            catalog.run(Purpose.STATEMENT, lambda db: records.record_heartbeat(db, node, 60_000))

        def old_nodes():
            return catalog.read(records.read_view).old_nodes

        beat()
        assert old_nodes() == ()
        rows("UPDATE tao_node SET expires_ms = expires_ms + 1")
        assert old_nodes() == ("old:1",)
        beat()
        assert old_nodes() == ()
        rows("DELETE FROM tao_node")
        add_old_node(rows)
        assert old_nodes() == ("old:1",)
        rows("UPDATE tao_node SET expires_ms = 1")
        assert old_nodes() == ()


def test_the_gate_opens_only_once_the_last_old_node_has_left(cluster_url, rows):
    async def check():
        async with gate_of(cluster_url) as (gate, watcher):
            version = watcher.view.layout.version
            add_old_node(rows)
            rows("UPDATE tao_shard SET holder = :holder, address = 'old:2'", holder=OLD_HOLDER)
            for address, leave in [
                ("old:1", "DELETE FROM tao_node"),
                ("old:2", "UPDATE tao_shard SET holder = NULL"),
            ]:
                with pytest.raises(InvalidArgument, match=f"node {address} .* must be upgraded first"):
                    await gate.open(soon())
                assert not gate.is_open and oldest_code(cluster_url) == "0002"
                rows(leave)

            await asyncio.gather(*(gate.open(soon()) for _ in range(20)))
            assert gate.is_open and oldest_code(cluster_url) == "0004"
            assert watcher.view.layout.version == version + 1
            await gate.open(0)

            add_old_node(rows)  # One that was paused meanwhile.
            assert await watcher.refresh(TIMEOUT_S)
            assert any("old:1 is of an older release" in each for each in describe(watcher.view)["warnings"])

    asyncio.run(check())


async def test_every_database_comes_to_refuse_old_code(lab, tmp_path):
    first, later = (f"sqlite:///{tmp_path / name}" for name in ("first.db", "later.db"))
    async with gate_of(lab.url) as (gate, watcher):
        add_database(watcher.catalog, "first", first)
        assert oldest_code(first) == "0002"
        await gate.open(soon())
        await until(lambda: oldest_code(first) == "0004")
        add_database(watcher.catalog, "later", later)
        assert oldest_code(later) == "0004"

    with closing(Rows(first)) as rows:  # As a restore would.
        rows("UPDATE tao_alembic_version SET version_num = '0002'")
    list(migrate_cluster(lab.url))
    assert oldest_code(first) == "0004"


async def test_a_silent_old_node_counts_until_the_catalog_has_answered_for_a_lease(lab):
    add_old_node(lab.rows, expires_ms=1)
    async with gate_of(lab.url) as (gate, watcher):
        with pytest.raises(Unavailable, match="too soon to tell whether the older node old:1"):
            await gate.open(soon())
        watcher.reachable_since -= watcher.lease_s
        await gate.open(soon())


async def test_the_gate_needs_the_catalog(lab):
    async with gate_of(lab.url) as (gate, watcher):
        lab.rows("CREATE TRIGGER refuse BEFORE INSERT ON tao_policy BEGIN SELECT RAISE(ABORT, 'no'); END")
        with pytest.raises(Unavailable, match="needs the catalog"):
            await gate.open(soon())
        lab.rows("ALTER TABLE tao_shard RENAME TO away")
        with pytest.raises(Unavailable, match="needs the catalog"):
            await gate.open(monotonic() + 0.05)
        await until(lambda: watcher.failures.reason)
        with pytest.raises(Unavailable, match="needs the catalog: database db0"):
            await gate.open(soon())
        assert not gate.is_open and oldest_code(lab.url) == "0002"
