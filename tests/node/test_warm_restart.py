"""A node that starts from its saved cache."""

import asyncio

import pytest

from tao import Client, EdgeAction, EdgeWrite, ObjectQuery, PageQuery
from tao.catalog.setup import init_cluster
from tests.support import run_tao, wait_until
from tests.support.lab import until

IDS = range(600)
QUERIES = [*(PageQuery(1, id_, 9, ids_only=True) for id_ in IDS), *map(ObjectQuery, range(3))]


def read(node, **freshness):
    with Client(node.address, discover=False) as client:
        return client.read_batch(QUERIES, **freshness).results


def test_writes_made_while_it_was_down_are_seen_and_the_rest_are_hits(cluster_url, start_node, tmp_path):
    node = start_node(cluster_url, args=["--cache-file", path := tmp_path / "cache"])
    with Client(node.address) as client:
        client.write_batch(EdgeWrite(EdgeAction.PUT, 1, id_, 7) for id_ in IDS[1:])
        for id_ in (1, 2):
            client.put_object(id_, 1, {"n": 1})
    before = read(node)
    node.terminate()
    assert path.stat().st_mode & 0o777 == 0o600

    other = start_node(cluster_url)
    with Client(other.address) as client:
        client.add_assoc(1, 0, 8)
        client.add_assoc(1, 1, 8)
        client.delete_assoc(1, 2, 7)
        client.put_object(0, 1, {})
        client.put_object(1, 1, {"n": 2})
        client.delete_object(2)
    after = read(other, strong=True)
    other.terminate()
    assert sum(old != new for old, new in zip(before, after, strict=True)) == 6

    node.start(leader=False)
    assert read(node) == after and not path.exists()  # At once, before it leads or has checked anything.
    node.wait_for(node.leads, "it led its shard")
    assert read(node) == after
    node.terminate()
    node.start()
    wait_until(lambda: not node.counters()["cache_confirming"], "the entries to be checked")
    assert node.counters()["fills"] == len(QUERIES)
    assert read(node) == after and node.counters()["cache_misses"] == 0


async def test_an_entry_from_the_file_is_never_a_fallback_for_a_slow_check(lab, tmp_path):
    settings = {"cache_file": str(tmp_path / "cache"), "check_wait_s": 0.001}
    leader, node = await lab.node(), await lab.node(**settings)
    assert await node.client.list_assoc(1, 1, 0, 9) == []
    await node.stop()
    await leader.client.add_assoc(1, 1, 2)

    node = await lab.node(hold_fetches=True, **settings)
    await node.fetched.holding()
    reading = asyncio.create_task(node.client.list_assoc(1, 1, 0, 9))
    await until(lambda: node.counter("cache_misses"))
    for _ in range(20):  # Each takes longer than the node would wait for a check.
        await asyncio.sleep(0.001)
    assert not reading.done()
    node.fetched.release()
    assert await reading == [2]


def test_a_file_that_cannot_be_used_costs_one_log_line(sqlite_url, start_node, tmp_path):
    init_cluster(sqlite_url)
    init_cluster(other_url := f"sqlite:///{tmp_path / 'other.db'}")
    node = start_node(other_url, cache_file=(path := tmp_path / "cache"))
    for reason in ("from another cluster", "damaged"):
        read(node)
        node.terminate()
        if reason == "damaged":
            path.write_bytes(path.read_bytes()[:-1000])
        node = start_node(sqlite_url, cache_file=path)
        [line] = [line for line in node.log.splitlines() if str(path) in line]
        assert "ignoring" in line and reason in line and node.counters()["cache_entries"] == 0


@pytest.mark.parametrize(("name", "reason"), [(".", "not a plain file"), ("no/cache", "cannot be written")])
def test_a_path_that_could_not_be_saved_to_stops_the_start(sqlite_url, tmp_path, name, reason):
    init_cluster(sqlite_url)
    arguments = ("--db", sqlite_url, "--listen", "127.0.0.1:0", "--cache-file", tmp_path / name)
    [line] = run_tao("serve", *arguments, check=False).stderr.splitlines()
    assert reason in line
