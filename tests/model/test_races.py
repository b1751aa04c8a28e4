"""What one caller at a time cannot show: racing writes, and a crash in the middle of them."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from thriftpy2.transport import TTransportException

from tests.support import wait_until

TYPE, FROM = 1, 7


def test_racing_deletes_of_one_edge_lower_the_count_by_one(node):
    racers, edges = 32, 10
    start = threading.Barrier(racers, timeout=30)

    def delete(client, to_id):
        start.wait()
        return client.deleteAssoc(TYPE, FROM, to_id)

    with ExitStack() as stack, ThreadPoolExecutor(racers) as pool:
        clients = [stack.enter_context(node.thrift()) for _ in range(racers)]
        reader = clients[0]
        for to_id in range(edges):
            reader.addAssoc(TYPE, FROM, to_id, "")
        for to_id in range(edges - 1):
            assert reader.getAssocCount(TYPE, FROM) == edges - to_id
            assert sorted(pool.map(delete, clients, [to_id] * racers)) == [False] * (racers - 1) + [True]
        assert reader.getAssocCount(TYPE, FROM) == 1

    # A cold node shows the stored count. `invalid` would recount, and so hide a wrong one.
    node.restart()
    with node.thrift() as reader:
        assert reader.getAssocCount(TYPE, FROM) == 1
        assert reader.listAssoc(TYPE, FROM, 0, edges) == [edges - 1]


class Writer:
    """Adds edges to a list of its own and deletes every third, until the node dies."""

    def __init__(self, from_id):
        self.from_id = from_id
        self.acknowledged = []  # In list order.
        self.in_doubt = None  # What the list is instead, if the last write was committed.

    def run(self, node):
        with node.thrift() as client:
            try:
                for to_id in range(5000):
                    self._write([to_id, *self.acknowledged], client.addAssoc, to_id, f"data {to_id}")
                    if to_id % 3 == 0:
                        self._write(self.acknowledged[1:], client.deleteAssoc, to_id)
            except (TTransportException, OSError):
                return
        raise AssertionError("the node outlived the writes")

    def _write(self, outcome, call, *arguments):
        self.in_doubt = outcome
        assert call(TYPE, self.from_id, *arguments)
        self.acknowledged = outcome


def test_acknowledged_writes_survive_a_kill(cluster_url, start_node):
    node = start_node(cluster_url)
    writers = [Writer(from_id) for from_id in range(8)]
    with ThreadPoolExecutor(len(writers)) as pool:
        runs = [pool.submit(writer.run, node) for writer in writers]
        try:
            wait_until(lambda: all(len(writer.acknowledged) >= 20 for writer in writers), "some writes")
        finally:
            node.kill()
        for run in runs:
            run.result()

    node.restart()
    with node.thrift() as client:
        for writer in writers:
            stored = client.listAssoc(TYPE, writer.from_id, 0, 10_000)
            assert stored in (writer.acknowledged, writer.in_doubt)
            assert client.getAssocCount(TYPE, writer.from_id) == len(stored)
            for to_id in stored:
                assert client.getAssocData(TYPE, writer.from_id, to_id) == f"data {to_id}"
