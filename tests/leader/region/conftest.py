from contextlib import ExitStack

import pytest
from sqlalchemy import make_url

from tao import Client, CountQuery, Query
from tao.catalog.setup import init_cluster
from tests.support import wait_until
from tests.support.commands import Commands


class Replicated:
    """A database on a primary, and its copy on a read-only replica."""

    def __init__(self, start_mysql):
        # MariaDB takes no such options: its GTIDs are always on.
        gtids = ("--loose-gtid-mode=ON", "--loose-enforce-gtid-consistency=ON")
        self.primary = start_mysql("--log-bin=binlog", *gtids)
        self.replica = start_mysql("--read-only", *gtids)
        address = ["HOST='127.0.0.1'", f"PORT={self.primary.port}", "USER='root'"]
        if self.replica.is_mariadb:
            change, word, options = "MASTER", "MASTER", [*address, "USE_GTID=slave_pos"]
        else:
            change, word, options = "REPLICATION SOURCE", "SOURCE", [*address, "AUTO_POSITION=1"]
        self.replica.execute(f"CHANGE {change} TO " + ", ".join(f"{word}_{option}" for option in options))
        self.url = self.primary.create_database()
        self.replica_url = make_url(self.url).set(port=self.replica.port).render_as_string()
        self.resume()

    def resume(self):
        self.replica.execute("START REPLICA")

    def stop(self):
        """Once the replica has everything so far."""
        self.catch_up()
        self.replica.execute("STOP REPLICA")

    def catch_up(self):
        if self.primary.is_mariadb:
            executed, wait = "gtid_binlog_pos", "MASTER_GTID_WAIT"
        else:
            executed, wait = "gtid_executed", "WAIT_FOR_EXECUTED_GTID_SET"
        [position] = self.primary.execute(f"SELECT @@GLOBAL.{executed}")
        wait_until(
            lambda: self.replica.execute(f"SELECT {wait}(%s, 1)", tuple(position)) == [(0,)],
            "the replica",
            timeout=60,
        )

    def promote(self):
        self.primary.kill()
        self.replica.execute("SET GLOBAL read_only = 0")


@pytest.fixture
def pair(start_mysql):
    return Replicated(start_mysql)


@pytest.fixture
def tao(pair):
    """The commands of a cluster whose catalog is replicated."""
    init_cluster(pair.url)
    pair.catch_up()
    return Commands("--db", pair.url)


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def through(stack):
    """A new client of one node, which has no ticket and so no help in reading its writes."""
    return lambda node: stack.enter_context(Client(node.address, discover=False))


def counted(client, from_id):
    """The list's count, and whether the node said that it may be stale."""
    reply = client.read_batch([Query(count=CountQuery(1, from_id))])
    return reply.results[0].count, reply.degraded
