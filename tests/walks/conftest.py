import pytest

import tao
from tests.support.cluster import Cluster

TINY_CACHE = {"cache_size": 6000, "max_prefix": 6, "min_fill": 2, "max_points": 3}


@pytest.fixture
def graph(server):
    with tao.Client(server.address) as client:
        yield client


@pytest.fixture(scope="package")
def three_shards(tmp_path_factory):
    """Only s2 has a tiny cache, so a walk meets both kinds, whichever node takes it."""
    with Cluster(
        f"sqlite:///{tmp_path_factory.mktemp('shards') / 'tao.db'}", shards=3, nodes=0, lease_s=30
    ) as cluster:
        for shard in ("s0", "s1", "s2"):
            cluster.add_nodes(shard, **TINY_CACHE if shard == "s2" else {})
        cluster.settle()
        yield cluster


@pytest.fixture(scope="package")
def tiny_node(tmp_path_factory):
    with Cluster(
        f"sqlite:///{tmp_path_factory.mktemp('tiny') / 'tao.db'}", nodes=1, lease_s=30, **TINY_CACHE
    ) as cluster:
        yield cluster.nodes[0]
