"""A list far longer than its cached prefix: repeats are hits, and a recent target needs no search."""

from contextlib import contextmanager

import pytest

import tao
from follower.reads.misses import CLOCK_SLACK_MS
from tao.messages.public import EdgeAction, EdgeWrite
from tests.support import NodeProcess, wait_until
from tests.support.commands import Commands

PLAIN, DATED = 1, 2
SIZE, PREFIX = 400, 100
STEP_MS = CLOCK_SLACK_MS  # Edge n is made at n steps.


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    url = f"sqlite:///{tmp_path_factory.mktemp('super') / 'tao.db'}"
    Commands("--db", url)("init")
    Commands("--db", url)(f"type set {DATED} --after-target")
    with NodeProcess(url, max_prefix=PREFIX, lease_s=30) as node, tao.Client(node.address) as client:
        wait_until(lambda: not client.node_stats().degraded, "the node to be current")
        yield client


def make_list(client, assoc_type, from_id):
    edges = [
        EdgeWrite(EdgeAction.PUT, assoc_type, from_id, n, time=n * STEP_MS, rank=n % 2) for n in range(SIZE)
    ]
    assert all(result.applied for result in client.write_batch(edges).edges)


@contextmanager
def fills(client, expected):
    before = client.node_stats().counters["fills"]
    yield
    assert client.node_stats().counters["fills"] - before == expected


def test_repeated_questions_are_hits_even_while_the_list_changes(client):
    def ask(count, newest, oldest_is_there):
        assert client.get_assoc_count(PLAIN, 1) == count
        assert client.list_assoc(PLAIN, 1, 0, 2) == newest
        assert [client.is_assoc(PLAIN, 1, to_id) for to_id in (0, 5, -1)] == [oldest_is_there, True, False]

    make_list(client, PLAIN, 1)
    ask(SIZE, [399, 398], True)
    client.list_assoc_by_rank(PLAIN, 1, 0, 0, 2)
    with fills(client, 0):
        assert client.list_assoc_by_rank(PLAIN, 1, 0, 0, 2) == [399, 397]
        ask(SIZE, [399, 398], True)
        client.add_assoc(PLAIN, 1, 1000)
        ask(SIZE + 1, [1000, 399], True)
        client.delete_assoc(PLAIN, 1, 0)
        ask(SIZE, [1000, 399], False)


@pytest.mark.parametrize(("assoc_type", "searches"), [(DATED, 0), (PLAIN, 3)])
def test_only_a_type_that_opts_in_answers_for_recent_targets_from_the_prefix(client, assoc_type, searches):
    make_list(client, assoc_type, 2)
    recent = [client.add_object(1, created_at=(SIZE - PREFIX + 5) * STEP_MS) for _ in range(5)]
    client.get_objects(recent)
    client.list_assoc(assoc_type, 2, 0, 1)
    assert not client.is_assoc(assoc_type, 2, recent[0])  # The prefix grows to reach it.
    with fills(client, searches):
        assert not client.is_assoc(assoc_type, 2, recent[1])
        assert client.get_assoc(assoc_type, 2, recent[2]) == 0
        assert client.filter_assoc(assoc_type, 2, recent[3:]) == set()


def test_edges_beyond_the_prefix_are_still_found(client):
    make_list(client, DATED, 3)
    old, skewed, unknown = 10, SIZE - PREFIX - 1, 20
    client.put_object(old, 1, {}, created_at=old * STEP_MS)
    client.put_object(skewed, 1, {}, created_at=skewed * STEP_MS + CLOCK_SLACK_MS)
    recent = client.add_object(1)
    client.list_assoc(DATED, 3, 0, PREFIX)
    assert client.filter_assoc(DATED, 3, [recent, old]) == {old}
    assert client.is_assoc(DATED, 3, skewed) and client.is_assoc(DATED, 3, unknown)
    assert client.filter_assoc(DATED, 3, []) == set()
