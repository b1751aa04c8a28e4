import shutil
from types import SimpleNamespace

import pytest

from tao.catalog.setup import init_cluster
from tests.support.lab import until
from tests.support.layouts import add_second_database, declare
from tests.support.rows import Rows

FOLLOWS, FOLLOWED_BY, FRIENDS, LIKES = 1, 2, 3, 4
USER, POST = 10, 11


@pytest.fixture(scope="session")
def _files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two-by-two")
    init_cluster(url := f"sqlite:///{folder / 'db0.db'}", 2)
    add_second_database(url, f"sqlite:///{folder / 'db1.db'}")
    unique = [(USER, "name", True), (USER, "number", False)]
    declare(url, inverses=[(FOLLOWS, FOLLOWED_BY), (FRIENDS, FRIENDS)], unique=unique)
    return folder


@pytest.fixture
def two_by_two(lab, _files, tmp_path):
    """Starts two shards on two databases: `grid = await two_by_two()`.

    `grid.leaders` and `grid.followers` have a node for each shard, and `grid.graph` talks to s0's follower.
    """
    urls = [f"sqlite:///{shutil.copy(_files / name, tmp_path / name)}" for name in ("db0.db", "db1.db")]
    databases = [Rows(url) for url in urls]
    databases[0](f"UPDATE tao_database SET url = '{urls[1]}' WHERE name = 'db1'")

    def rows(statement):
        found = [database(statement) for database in databases]
        return found[0] + found[1]

    async def start(**settings):
        nodes = [await lab.node(db=urls[0], shard=shard, **settings) for shard in ("s0", "s1", "s0", "s1")]

        async def refresh():
            for node in nodes:
                await node.watcher.refresh(30)

        async def fail_over(shard):
            await nodes[shard].crash()
            databases[0](f"UPDATE tao_shard SET holder = NULL, expires_ms = 0 WHERE name = 's{shard}'")
            await until(lambda: nodes[2 + shard].watcher.poll_soon() or nodes[2 + shard].term, "a new leader")

        await refresh()
        return SimpleNamespace(
            url=urls[0],
            leaders=nodes[:2],
            followers=nodes[2:],
            graph=nodes[2].client,
            rows=rows,
            databases=databases,
            refresh=refresh,
            fail_over=fail_over,
            total=lambda name: sum(node.counter(name) for node in nodes),
        )

    yield start
    for database in databases:
        database.close()
