from contextlib import closing

import pytest

import tao as sdk
from tao.catalog.setup import init_cluster
from tao.model.slots import slot_of
from tests.leader.region.conftest import counted
from tests.support import wait_until
from tests.support.commands import Commands
from tests.support.proxy import Proxy
from tests.support.rows import Rows

pytestmark = pytest.mark.slow


def eventually_writes(client, from_id, to_id):
    return wait_until(
        lambda: client.put_assoc(1, from_id, to_id), "a write", timeout=60, ignoring=sdk.TaoError
    )


def test_misses_come_from_the_replica_while_the_primary_is_down(pair, tao, start_node, through):
    assert "is the primary of db0" in tao.error("db replica add db0", pair.url)
    assert "already database db0" in tao.error("db add db1", pair.replica_url)
    tao("db replica add db0", pair.replica_url)
    assert "already has a replica" in tao.error("db replica add db0", pair.replica_url)
    opted_in = start_node(pair.url, replica_reads=True)
    strict = start_node(pair.url, leader=False, request_timeout_s=0.5)
    writer = through(opted_in)
    for owner in (1, 2):
        writer.put_assoc(1, owner, 100)
    pair.stop()
    for owner in (1, 2):
        writer.put_assoc(1, owner, 101)
    reader = through(opted_in)
    assert counted(reader, 1) == (2, False)
    pair.primary.kill()

    assert counted(reader, 2) == (1, True)
    assert reader.page_assocs(1, 1).degraded  # From the replica, which must not displace the newer count.
    assert counted(reader, 1)[0] == 2
    with strict.thrift() as client, pytest.raises(Exception, match="UNAVAILABLE"):
        client.getAssocCount(1, 2)
    with pytest.raises(sdk.Unavailable):
        through(opted_in).get_assoc_count(1, 2, ticket=writer.ticket())

    late = start_node(pair.url, leader=False, replica_reads=True, catalog_replica=pair.replica_url)
    assert counted(through(late), 2) == (1, True)

    pair.primary.start()
    for client in (reader, through(late)):
        wait_until(lambda client=client: counted(client, 2) == (2, False), "the primary's answer")
    tao("check")
    tao("db replica remove db0 --yes")
    assert tao.json("status")["replicas"] == []


def lose_a_write(pair, nodes, through):
    """Leaves every node with a write in its cache that the promoted replica lacks."""
    writer = through(nodes[0])
    writer.put_assoc(1, 1, 100)
    pair.stop()
    lost = writer.put_assoc(1, 1, 101)
    for node in nodes:
        wait_until(lambda node=node: through(node).list_assoc(1, 1, 0, 10) == [101, 100], "the write")
    pair.promote()
    return lost


def assert_goes_on(nodes, through, lost):
    for node in nodes:
        client = through(node)
        wait_until(
            lambda client=client: client.list_assoc(1, 1, 0, 10) == [100],
            "the loss to show",
            timeout=60,
            ignoring=sdk.TaoError,
        )
    added = eventually_writes(through(nodes[-1]), 1, 102)
    assert added.version > lost.version and added.id > lost.id
    for node in nodes:
        client = through(node)
        wait_until(lambda client=client: client.list_assoc(1, 1, 0, 10) == [102, 100], "the new write")


def test_nodes_notice_that_another_server_answers(pair, tao, start_node, through, stack):
    address = stack.enter_context(Proxy.to_database(pair.url))
    nodes = [start_node(address.url), start_node(address.url, leader=False)]
    lost = lose_a_write(pair, nodes, through)
    address.target_port = pair.replica.port
    assert_goes_on(nodes, through, lost)
    Commands("--db", address.url)("check")


def test_one_command_moves_nodes_to_a_promoted_catalog(pair, tao, start_node, through):
    promoted = Commands("--db", pair.replica_url)
    assert "read-only" in promoted.error("db promoted db0")
    nodes = [start_node(pair.url, leader=first, catalog_replica=pair.replica_url) for first in (True, False)]
    lost = lose_a_write(pair, nodes, through)
    promoted("db promoted db0")
    assert_goes_on(nodes, through, lost)
    promoted("check")


def test_one_command_moves_nodes_to_a_promoted_database(pair, mysql_url, start_node, through):
    init_cluster(mysql_url)
    tao = Commands("--db", mysql_url)
    nodes = [start_node(mysql_url), start_node(mysql_url, leader=False)]
    tao("db add db1", pair.url)
    tao(f"db move --to db1 --slots {slot_of(1)} --yes")
    pair.catch_up()
    tao("db replica add db1", pair.replica_url)
    lost = lose_a_write(pair, nodes, through)
    tao("db promoted db1 --url", pair.replica_url)
    assert_goes_on(nodes, through, lost)
    assert tao.json("status")["replicas"] == []
    tao("check")


def test_nothing_is_written_to_a_former_primary_that_lives_on(pair, tao, start_node, through, stack):
    address = stack.enter_context(Proxy.to_database(pair.url))
    client = through(start_node(address.url))
    client.put_assoc(1, 1, 100)
    assert client.list_assoc(1, 1, 0, 10) == [100]
    pair.primary.execute("SET GLOBAL read_only = 1")  # Which does not stop root, as whom the node connects.
    pair.stop()
    pair.replica.execute("SET GLOBAL read_only = 0")
    address.target_port = pair.replica.port
    eventually_writes(client, 1, 101)
    assert client.list_assoc(1, 1, 0, 10, strong=True) == [101, 100]
    with closing(Rows(pair.url)) as rows:
        assert rows("SELECT to_id FROM tao_edge") == [(100,)]
