"""`tao serve --shard auto`, as real processes."""

import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import product

from tao.catalog.setup import init_cluster
from tests.admin.placement.kinds import slow_on_mysql
from tests.support import run_tao, wait_until
from tests.support.cluster import Cluster
from tests.support.rows import Rows

LEASE_S = 30  # No node drops out of the count on a busy machine.


@slow_on_mysql
def test_six_nodes_in_two_zones_give_three_shards_one_in_each(db_url):
    with Cluster(db_url, shards=3, nodes=0, lease_s=LEASE_S) as cluster:

        def shards():
            return {node.address: node.shard for node in cluster.view().nodes}

        with ThreadPoolExecutor(6) as pool:
            nodes = list(pool.map(lambda zone: cluster.add_nodes("auto", zone=zone)[0], "aaabbb"))
        wait_until(lambda: len(shards()) == 6, "six heartbeats")
        placed = sorted((node.shard, node.zone) for node in cluster.view().nodes)
        assert placed == list(product(["s0", "s1", "s2"], "ab"))

        # With two places free, a node that chose afresh would take the one that sorts first.
        before = shards()
        gone, back = (next(node for node in nodes[:3] if before[node.address] == s) for s in ("s0", "s1"))
        assert gone.terminate() == 0
        back.restart()
        assert back.stats().shard == "s1"
        assert f"joining shard s1, because {back.address} was in it before" in back.log
        (replacement,) = cluster.add_nodes("auto", zone="a")
        assert replacement.stats().shard == "s0"


def test_a_node_that_cannot_listen_leaves_no_claim(sqlite_url, tmp_path):
    init_cluster(sqlite_url)
    (config := tmp_path / "tao.toml").write_text('shard = "auto"')
    with socket.create_server(("127.0.0.1", 0)) as taken, closing(Rows(sqlite_url)) as rows:
        listen = f"127.0.0.1:{taken.getsockname()[1]}"
        done = run_tao("--config", config, "serve", "--db", sqlite_url, "--listen", listen, check=False)
        assert done.returncode == 1 and f"cannot listen on {listen}" in done.stderr
        assert "joining shard s0, because it has no node" in done.stderr
        assert rows("SELECT address FROM tao_assignment") == []
