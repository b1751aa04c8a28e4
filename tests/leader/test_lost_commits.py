"""A database that comes back without its last commits, as the same server."""

import shutil
import time
from contextlib import closing
from functools import partial

import pytest

from tao import Client, EdgeAction, EdgeWrite
from tao.catalog.setup import init_cluster
from tao.storage.connections.database import Database
from tao.storage.rows.fences import read_fences
from tao.storage.rows.promotion import take_into_use
from tests.node.monitoring.scraping import metrics
from tests.support import wait_until
from tests.support.commands import Commands
from tests.support.lab import until

KEPT, LOST = range(5), range(100, 130)
TABLES = ("tao_fence", "tao_list", "tao_edge", "tao_write_log")


def add(node, to_ids):
    with Client(node.address, discover=False, timeout_s=30) as client:
        reply = client.write_batch([EdgeWrite(EdgeAction.PUT, 1, 7, to_id) for to_id in to_ids])
    assert all(each.applied for each in reply.edges), reply
    return reply


def ids(node):
    with node.thrift() as stock:
        return sorted(stock.listAssoc(1, 7, 0, 1000))


def losses(url):
    return [each for each in Commands("--db", url).json("status")["warnings"] if "lost acknowledged" in each]


def assert_unused(reply, lost):
    [result] = reply.edges
    assert result.version > max(each.version for each in lost.edges)
    assert result.id not in {each.id for each in lost.edges}


def take_snapshot(server):
    server.stop()
    shutil.copytree(server.folder / "data", server.folder / "snapshot")
    server.start()


def restore_snapshot(server):
    server.kill()
    shutil.rmtree(server.folder / "data")
    (server.folder / "snapshot").rename(server.folder / "data")
    server.start()


@pytest.mark.slow
def test_a_restart_raises_no_alarm_and_a_restored_disk_does(start_mysql, start_node):
    server = start_mysql()
    init_cluster(url := server.create_database())
    nodes = leader, follower = start_node(url), start_node(url, leader=False, http="127.0.0.1:0")
    add(follower, KEPT)
    take_snapshot(server)
    lost = add(follower, LOST)
    assert [ids(each) for each in nodes] == [[*KEPT, *LOST]] * 2
    assert losses(url) == [] and leader.counters()["elections_won"] == 1

    restore_snapshot(server)
    wait_until(lambda: [ids(each) for each in nodes] == [[*KEPT]] * 2, "the lost edges to go")
    assert_unused(add(follower, [200]), lost)
    assert [ids(each) for each in nodes] == [[*KEPT, 200]] * 2
    assert losses(url)[0].startswith("database db0 has lost")
    wait_until(lambda: ("tao_database_lost_commits_timestamp_seconds", "db0") in metrics(follower))


@pytest.mark.slow
def test_nothing_is_reused_even_if_no_node_is_left_that_saw_the_lost_commits(start_mysql, start_node):
    server = start_mysql()
    init_cluster(url := server.create_database())
    take_snapshot(server)
    with closing(start_node(url)) as node:
        lost = add(node, LOST)
    restore_snapshot(server)
    node = start_node(url)
    with Client(node.address) as client:
        assert client.get_assoc_count(1, 7, ticket=lost.ticket) == 0
    assert_unused(add(node, [200]), lost)


def copy_tables(lab):
    for table in TABLES:
        lab.rows(f"CREATE TABLE old_{table} AS SELECT * FROM {table}")


def put_tables_back(lab):
    """With no restart and no broken connection, as behind a proxy. The fences go back last."""
    for table in TABLES[1:]:
        lab.rows(f"DELETE FROM {table}")
        lab.rows(f"INSERT INTO {table} SELECT * FROM old_{table}")
    lab.rows("REPLACE INTO tao_fence SELECT * FROM old_tao_fence")


def lost_at(lab):
    return lab.rows("SELECT lost_commits_ms FROM tao_identity")[0][0]


@pytest.mark.parametrize("witness", ["a write", "an idle leader", "the next leader"])
async def test_rows_that_go_back_under_running_nodes_are_noticed(lab, witness):
    leader, follower = await lab.nodes(2)
    await follower.client.add_assoc(1, 7, 1)
    copy_tables(lab)
    lost = await follower.client.write_batch([EdgeWrite(EdgeAction.PUT, 1, 7, 2)])
    assert await follower.client.list_assoc(1, 7, 0, 10) == [2, 1]
    if witness == "the next leader":
        await leader.crash()
    put_tables_back(lab)
    if witness == "the next leader":
        lab.free_the_lease()
    if witness != "a write":
        await until(lambda: follower.watcher.poll_soon() or lost_at(lab), "the loss to be recorded")
    assert_unused(await follower.client.write_batch([EdgeWrite(EdgeAction.PUT, 1, 7, 3)]), lost)
    assert await follower.call_basic("listAssoc", 1, 7, 0, 10) == [3, 1] and lost_at(lab)


@pytest.mark.parametrize("counter", ["tao_cluster SET version = version", "tao_shard SET epoch = epoch"])
async def test_a_catalog_that_goes_back_jumps_ahead(lab, counter):
    node = await lab.node()
    await until(lambda: node.watcher.poll_soon() or node.watcher.view.leases["s0"].epoch)
    before = node.watcher.view
    lab.rows(f"UPDATE {counter} - 1")
    await until(lambda: node.watcher.poll_soon() or node.watcher.view.layout != before.layout)
    after = node.watcher.view
    assert after.layout.version > before.layout.version + 1 and lost_at(lab)
    assert after.leases["s0"].epoch > before.leases["s0"].epoch + 1


async def test_a_follower_reports_a_loss_that_the_leader_never_saw(lab):
    first, follower = await lab.nodes(2)
    copy_tables(lab)
    await follower.client.add_assoc(1, 7, 1)
    for _ in range(8):
        await follower.audit.check(0)
    assert not lost_at(lab)
    await first.crash()
    put_tables_back(lab)
    leader = await lab.node(listen=first.address)  # At the same address, it takes the lease at once.
    assert leader.term and not lost_at(lab)

    async def is_reported():
        await follower.audit.check(0)
        return lost_at(lab)

    await until(lambda: follower.watcher.poll_soon() or is_reported(), "the follower to report it")


def test_a_backup_that_is_restored_twice_jumps_to_two_places(mysql_url):
    init_cluster(mysql_url)

    def restore_at(now_s):
        def restore(connection):
            connection.exec_driver_sql(f"SET timestamp = {now_s}")
            take_into_use(connection, "db0", force=True)
            jumped = read_fences(connection, [0])[0]
            connection.rollback()
            return jumped.last_sequence, jumped.last_edge_number

        return database.write(restore)

    with Database("db0", mysql_url) as database:
        database.write(partial(take_into_use, name="db0", force=True))  # So the counters lead the clock.
        one, other = (restore_at(int(time.time()) + later) for later in (10, 20))
    assert one[0] != other[0] and one[1] != other[1]
