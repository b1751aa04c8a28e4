"""On two shards, each read of each recipe in the manual is cached once it has been made."""

from collections.abc import Iterator
from contextlib import ExitStack, closing

import pytest

import tao
from tao.catalog.setup import init_cluster
from tests.support import NodeProcess, wait_until
from tests.support.commands import Commands
from tests.support.manual import examples

READS = [
    name
    for name in dir(tao.Client)
    if name.startswith(
        ("is_", "get_", "list_", "filter_", "multi_", "page_", "iter_", "intersect", "combine")
    )
] + ["query", "shortest_path"]
HEADINGS = ("A social graph", "A work queue", "Deleting an account")
RECIPES = [examples("clients.md", "python", heading)[0] for heading in HEADINGS]
RECIPES.append(examples("walks.md", "python")[0])
FOLLOWS, CELEBRITY = 1, 10**9


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    init_cluster(url := f"sqlite:///{tmp_path_factory.mktemp('recipes') / 'tao.db'}", 2)
    with ExitStack() as stack:
        started = [stack.enter_context(NodeProcess(url, shard=shard)) for shard in ("s0", "s1")]
        for command in examples("clients.md", "sh", "A social graph")[0].splitlines():
            Commands("--db", url)(command.removeprefix("tao "))
        for shard in ("s0", "s1"):
            started.append(stack.enter_context(closing(NodeProcess(url, shard=shard))).start(leader=False))
        wait_until(lambda: not any(node.stats().degraded for node in started), "the followers")
        yield started


class Repeating(tao.Client):
    """Makes each cached read twice, with a purge and a large batch before the first, and again between."""

    nodes = ()
    repeated = 0

    def disturb(self):
        fans = range(CELEBRITY + 1, CELEBRITY + 101)
        self.write_batch([tao.EdgeWrite(tao.EdgeAction.PUT, FOLLOWS, fan, CELEBRITY) for fan in fans])
        assert self.purge(CELEBRITY) == len(fans)

    def fills(self):
        return sum(node.counters().get("database_fills", 0) for node in self.nodes[:2])


def repeating(read):
    def once(client, args, options):
        result = read(client, *args, **options)
        return list(result) if isinstance(result, Iterator) else result

    def twice(client, *args, **options):
        first = once(client, args, options)
        if not options.get("strong"):
            client.disturb()
            before = client.fills()
            assert once(client, args, options) == first
            assert client.fills() == before, f"{read.__name__}{args} reached the database again"
            Repeating.repeated += 1
        return first

    return twice


for _name in READS:
    setattr(Repeating, _name, repeating(getattr(tao.Client, _name)))


@pytest.mark.parametrize("discover", [True, False], ids=["routed", "through one follower"])
def test_no_repeated_read_reaches_a_database(nodes, monkeypatch, discover):
    monkeypatch.setattr(Repeating, "nodes", nodes)
    monkeypatch.setattr(Repeating, "repeated", 0)
    monkeypatch.setattr(
        tao, "Client", lambda _address: Repeating(nodes[-1].address, discover=discover, spread_reads=True)
    )
    for recipe in RECIPES:
        exec(recipe, {})
    assert Repeating.repeated >= 11
