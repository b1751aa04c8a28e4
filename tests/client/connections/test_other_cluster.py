"""A client keeps to the cluster that it first reached, whoever takes over the address."""

import pytest

import tao
from tao.catalog.setup import init_cluster
from tests.support import wait_until


def test_another_clusters_node_at_the_address_is_sent_nothing(connect, start_node, tmp_path):
    urls = [f"sqlite:///{tmp_path}/{name}.db" for name in ("ours", "theirs")]
    for url in urls:
        init_cluster(url)
    ours = start_node(urls[0])
    client = connect(ours, timeout_s=1)
    assert wait_until(lambda: client.add_assoc(1, 1, 1), ignoring=tao.TaoError)
    ours.kill()
    theirs = start_node(urls[1], port=ours.port)
    with pytest.raises(tao.Unavailable, match="another cluster"):
        client.add_assoc(1, 1, 2)
    with theirs.thrift() as stock:
        assert stock.getAssocCount(1, 1) == 0
    theirs.kill()
    ours.start()
    assert wait_until(lambda: client.list_assoc(1, 1, 0, 9), ignoring=tao.TaoError) == [1]
