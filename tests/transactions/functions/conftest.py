"""One cluster of real nodes for all tests of `transaction(function)`. Each test takes its own ids."""

from contextlib import ExitStack, closing
from itertools import count
from types import SimpleNamespace

import pytest

from tao import Client
from tao.catalog.setup import init_cluster
from tests.support import NodeProcess, wait_until
from tests.support.layouts import add_second_database, declare
from tests.transactions.conftest import FOLLOWED_BY, FOLLOWS, FRIENDS, USER

UNIQUE_IN_THE_MANUAL = [(1, "name", True), (2, "uuid", False)]

_firsts = count(10**6, 10**5)


@pytest.fixture(scope="package")
def cluster(tmp_path_factory):
    """Two shards on two databases. The last of `nodes` is a follower of s0."""
    folder = tmp_path_factory.mktemp("functions")
    init_cluster(url := f"sqlite:///{folder / 'db0.db'}", 2)
    add_second_database(url, f"sqlite:///{folder / 'db1.db'}")
    unique = [(USER, "name", True), *UNIQUE_IN_THE_MANUAL]
    declare(url, inverses=[(FOLLOWS, FOLLOWED_BY), (FRIENDS, FRIENDS)], unique=unique)
    with ExitStack() as stack:
        nodes = [stack.enter_context(NodeProcess(url, shard=shard)) for shard in ("s0", "s1")]
        nodes.append(stack.enter_context(closing(NodeProcess(url, shard="s0"))).start(leader=False))
        wait_until(lambda: not any(node.stats().degraded for node in nodes), "the follower")
        yield SimpleNamespace(url=url, nodes=nodes, address=nodes[-1].address)


@pytest.fixture
def graph(cluster):
    with Client(cluster.address, timeout_s=30) as client:
        yield client


@pytest.fixture
def other(cluster):
    """A second client, for writes that get in a transaction's way."""
    with Client(cluster.address, timeout_s=30) as client:
        yield client


@pytest.fixture
def ids():
    """A hundred thousand that no other test uses."""
    first = next(_firsts)
    return range(first, first + 10**5)
