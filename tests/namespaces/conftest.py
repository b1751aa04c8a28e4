from types import SimpleNamespace

import pytest

import tao
from tao.catalog.setup import init_cluster
from tests.support import wait_until
from tests.support.commands import Commands


@pytest.fixture
def teams(request, start_node):
    """Namespaces `red` and `blue`, on a leader and a follower. `at(node, name)` is a token's client."""
    init_cluster(url := request.getfixturevalue(getattr(request, "param", "sqlite_url")))
    admin = Commands("--db", url)
    admin("namespace set red --types 100-199")
    admin("namespace set blue --types 200-299")
    tokens = {name: admin(f"token create {name} --namespace {name}") for name in ("red", "blue", "default")}
    tokens["all"] = admin("token create all")
    clients = {}

    def at(node, name):
        if (node, name) not in clients:
            clients[node, name] = tao.Client(node.address, token=tokens[name], discover=False)
            request.addfinalizer(clients[node, name].close)
        return clients[node, name]

    nodes = []
    for _ in range(2):
        nodes.append(node := start_node(url, leader=False, cache_size="400KiB"))
        wait_until(lambda node=node: not at(node, "all").node_stats().degraded, "the node to be current")
    return SimpleNamespace(admin=admin, tokens=tokens, at=at, nodes=nodes, leader=nodes[0], follower=nodes[1])
