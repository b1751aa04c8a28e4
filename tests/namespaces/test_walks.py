"""Tokens, namespaces and rates apply to every list and object that a walk touches, on any shard."""

from contextlib import ExitStack, closing

import pytest

from tao import Client, CountQuery, Denied, Overloaded, PathQuery, each, walk
from tao.catalog.setup import init_cluster
from tao.model.slots import SLOT_COUNT, id_in_slot
from tests.support import NodeProcess, wait_until
from tests.support.commands import Commands
from tests.support.layouts import declare
from tests.walks.graphs import store

RED, RED_INVERSE, BLUE = 100, 101, 200
NEAR, FAR = id_in_slot(0, 1), id_in_slot(SLOT_COUNT - 1, 1)


@pytest.fixture(scope="module")
def clients(tmp_path_factory):
    """For each token, a client of the node of s0, which has NEAR."""
    init_cluster(url := f"sqlite:///{tmp_path_factory.mktemp('walks') / 'tao.db'}", 2)
    declare(url, inverses=[(RED, RED_INVERSE)])
    admin = Commands("--db", url)
    admin("namespace set red --types 100-199")
    admin("namespace set blue --types 200-299")
    flags = {"all": "", "red": "--namespace red", "one": f"--type {RED}", "slow": "--rate 1"}
    tokens = {name: admin(f"token create {name} {more}") for name, more in flags.items()}
    with ExitStack() as stack:
        nodes = [
            stack.enter_context(closing(NodeProcess(url, shard=shard))).start(leader=False)
            for shard in ("s1", "s0")
        ]
        made = {
            name: stack.enter_context(
                Client(nodes[1].address, token=token, discover=False, timeout_s=3 if name == "slow" else 30)
            )
            for name, token in tokens.items()
        }
        wait_until(lambda: sum(each.leader for each in made["all"].cluster_map().nodes) == 2, "two leaders")
        store(made["all"], [(RED, 1, NEAR, 1), (RED, 2, FAR, 1), (RED, FAR, 3, 1)])
        for id_ in (NEAR, FAR):
            made["all"].put_object(id_, BLUE, {"secret": 1})
        made["all"].put_object(3, RED, {})
        yield made


@pytest.mark.parametrize("token", ["red", "one"])
def test_every_type_that_it_names_is_checked(clients, token):
    start = walk(2).out(RED)
    assert [row.id for row in clients[token].query(start.out(RED).newest(1)).items] == [3]
    assert clients[token].shortest_path(RED, 2, 3) == [2, FAR, 3]
    for query in [
        start.out(BLUE).newest(1),
        start.only_in(BLUE, 1).newest(1),
        start.not_in(BLUE, 1).newest(1),
        start.newest(1).with_count(BLUE),
        start.newest(1).with_edge_to(BLUE, 1),
        start.newest(0).with_rows("a", each().out(BLUE).newest(1)),
    ]:
        with pytest.raises(Denied, match=f"type {BLUE}"):
            clients[token].query(query)
        with pytest.raises(Denied, match=f"type {BLUE}"):
            clients[token].read_batch([CountQuery(RED, 2), start.newest(1), query])
    with pytest.raises(Denied, match=f"type {BLUE}"):
        clients[token].shortest_path(BLUE, 1, 1)
    for batch in ([CountQuery(RED, 2), PathQuery(BLUE, 1, 1)], [start.newest(1), CountQuery(BLUE, 2)]):
        with pytest.raises(Denied, match=f"type {BLUE}"):
            clients[token].read_batch(batch)


def test_anothers_object_is_denied_as_a_miss_and_as_a_hit(clients):
    for start in (1, 1, 2, 2):
        with pytest.raises(Denied, match="in another namespace"):
            clients["red"].query(walk(start).out(RED).newest(1).with_object())
    assert clients["red"].query(walk(FAR).out(RED).newest(1).with_object()).items[0].object.id == 3
    with pytest.raises(Denied, match="objects"):
        clients["one"].query(walk(3).with_object())
    [red] = [each for each in clients["all"].node_stats().namespaces if each.name == "red"]
    assert red.counters["cache_hits"] and red.counters["calls"]


def test_a_rate_counts_each_list(clients):
    assert len(clients["slow"].query(walk(*range(1000)).with_count(RED)).items) == 1000
    with pytest.raises(Overloaded):  # One operation's worth would have come back within its timeout.
        clients["slow"].query(walk(1))
