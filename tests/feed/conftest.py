from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest

import tao
from tao.catalog.setup import init_cluster
from tests.support import NodeProcess, wait_until
from tests.support.layouts import add_second_database, declare, keep_in_feed

FOLLOWS, FOLLOWED_BY, LIKES, SAVED, NOT_KEPT = 1, 2, 3, 4, 5
USER, POST = 10, 11
# Those of the manual are kept too.
EDGE_TYPES, OBJECT_TYPES = (FOLLOWS, FOLLOWED_BY, LIKES, SAVED, 30), (USER, POST, 31)


@pytest.fixture(scope="session")
def grid(tmp_path_factory):
    """Two shards on two databases. `address` is that of a follower."""
    folder = tmp_path_factory.mktemp("feed")
    init_cluster(url := f"sqlite:///{folder / 'db0.db'}", 2)
    add_second_database(url, f"sqlite:///{folder / 'db1.db'}")
    declare(url, inverses=[(FOLLOWS, FOLLOWED_BY)])
    keep_in_feed(url, EDGE_TYPES, OBJECT_TYPES)
    with ExitStack() as stack:
        options = {"lease_s": 30, "sweep_interval_s": 0.2}
        nodes = [
            stack.enter_context(closing(NodeProcess(url, shard=each, **options)))
            for each in ("s0", "s1", "s0")
        ]
        for node in nodes:
            node.start(leader=node is not nodes[2])
        wait_until(lambda: not nodes[2].stats().degraded, "the follower to catch up")
        yield SimpleNamespace(url=url, nodes=nodes, address=nodes[2].address)


@pytest.fixture
def graph(grid):
    with tao.Client(grid.address, discover=False, timeout_s=30) as client:
        yield client


class Reader:
    """`reader()` gives the changes since it was last called."""

    def __init__(self, graph, assoc_types=EDGE_TYPES, object_types=OBJECT_TYPES, **options):
        self._graph, self._types, self._options = graph, (assoc_types, object_types), options
        self.cursor = None if options.get("snapshot") else graph.watch_page(*self._types, **options).cursor

    def __call__(self):
        changes = []
        while True:
            page = self._graph.watch_page(*self._types, self.cursor, **self._options)
            changes, self.cursor = changes + page.items, page.cursor
            if page.caught_up:
                return changes


def told(changes):
    """Each as ("+", "=" or "-", its type, its toId or id)."""
    return [
        (
            "-" if each.kind == tao.ChangeKind.REMOVE else "+" if each.created else "=",
            *(
                (each.edge.assoc_type, each.edge.to_id)
                if each.edge
                else (each.object.object_type, each.object.id)
            ),
        )
        for each in changes
    ]


def put(assoc_type, from_id, to_id, **details):
    return tao.EdgeWrite(tao.EdgeAction.PUT, assoc_type, from_id, to_id, **details)
