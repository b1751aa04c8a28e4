"""A write that was held up until its time had passed must not undo what was done meanwhile.

Each test holds up adds until their callers give up, deletes the edges by another way, and lets the adds go.
"""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

import pytest
from thriftpy2.thrift import TException

from tao import Client, TaoError
from tests.support import wait_until
from tests.support.cluster import Cluster
from tests.support.proxy import Proxy

pytestmark = [pytest.mark.mysql, pytest.mark.slow]

TYPE = 1
LATE = "an add that comes too late"
# The client's time is the shortest, so that a node which went by its own setting would be found out.
CLIENT_TIMEOUT_S, REQUEST_TIMEOUT_S, STOCK_TIMEOUT_S = 1, 2, 3
FAILURES = TaoError, TException, TimeoutError


@pytest.fixture(scope="module")
def shared_cluster(start_module_mysql):
    url = start_module_mysql().create_database()
    with Cluster(url, proxied=True, request_timeout_s=REQUEST_TIMEOUT_S) as cluster:
        yield cluster


@pytest.fixture
def cluster(shared_cluster):
    shared_cluster.settle()
    yield shared_cluster
    for node in shared_cluster.nodes:
        node.resume()
        node.peer_link.heal()


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def eventually(call):
    return wait_until(lambda: [call()], "a call to succeed", ignoring=FAILURES)[0]


def tao_client(stack, address, from_id):
    """Its add, on a connection that has already carried a write."""
    client = stack.enter_context(Client(address, discover=False, timeout_s=CLIENT_TIMEOUT_S))
    eventually(partial(client.delete_assoc, TYPE, from_id, 0))
    return client.add_assoc


def stock_client(stack, node, from_id):
    client = stack.enter_context(node.thrift(STOCK_TIMEOUT_S))
    eventually(partial(client.deleteAssoc, TYPE, from_id, 0))
    return client.addAssoc


def add_on_a_new_connection(node, *args):
    with node.thrift(STOCK_TIMEOUT_S) as client:
        client.addAssoc(*args)


def fail_and_delete(adds, from_id, other_node):
    """Each of `adds`, by its client's name, writes an edge of its own."""
    with ThreadPoolExecutor(len(adds)) as pool:
        calls = [pool.submit(add, TYPE, from_id, to_id, LATE) for to_id, add in enumerate(adds.values())]
    assert all(isinstance(call.exception(), FAILURES) for call in calls), calls
    with Client(other_node.address, discover=False) as client:
        for to_id in range(len(adds)):
            eventually(partial(client.delete_assoc, TYPE, from_id, to_id))


def landed(adds, from_id, node):
    """The names of the clients whose edges came back. Later writes to the list flush out the held ones."""
    with Client(node.address, discover=False) as client:
        for _ in range(3):
            eventually(partial(client.add_assoc, TYPE, from_id, -1))
        return [name for to_id, name in enumerate(adds) if client.is_assoc(TYPE, from_id, to_id, strong=True)]


@pytest.mark.parametrize(("role", "from_id"), [("follower", 1), ("leader", 2)])
def test_a_paused_node_drops_the_writes_that_waited_for_it(cluster, stack, role, from_id):
    leader, (follower,) = cluster.leader(), cluster.followers()
    paused, other = (leader, follower) if role == "leader" else (follower, leader)
    adds = {
        "tao.Client": tao_client(stack, paused.address, from_id),
        "a stock client": stock_client(stack, paused, from_id),
        "a stock client that connects during the pause": partial(add_on_a_new_connection, paused),
    }
    paused.pause()
    fail_and_delete(adds, from_id, other)
    paused.resume()
    cluster.settle()
    assert landed(adds, from_id, paused) == []


def test_a_node_drops_a_write_that_was_held_on_its_way_from_the_client(cluster, stack):
    from_id, leader, (follower,) = 3, cluster.leader(), cluster.followers()
    link = stack.enter_context(Proxy(follower.port))
    adds = {"tao.Client": tao_client(stack, link.address, from_id)}
    link.cut(only=LATE.encode())
    fail_and_delete(adds, from_id, leader)
    let_go(link)
    assert landed(adds, from_id, follower) == []


@pytest.mark.parametrize(("name", "from_id"), [("tao.Client", 4), ("a stock client", 5)])
def test_a_leader_drops_a_write_that_was_held_on_its_way_from_a_follower(cluster, stack, name, from_id):
    leader, (follower,) = cluster.leader(), cluster.followers()
    if name == "tao.Client":
        adds = {name: tao_client(stack, follower.address, from_id)}
    else:
        adds = {name: stock_client(stack, follower, from_id)}
    leader.peer_link.cut(only=LATE.encode())
    fail_and_delete(adds, from_id, leader)
    let_go(leader.peer_link)
    assert landed(adds, from_id, follower) == []


def let_go(link):
    assert link.waiting, "the link holds no write"
    link.heal()
    wait_until(lambda: not link.waiting, "the held bytes to go on")
