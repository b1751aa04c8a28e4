"""`tao top` on two real shards, with tokens of several kinds."""

import json
from contextlib import ExitStack
from types import SimpleNamespace
from unittest.mock import patch

import pytest

import tao
from tao import TopGroup, TopMeasure
from tao.model.slots import id_in_slot
from tests.support import wait_until
from tests.support.cluster import Cluster
from tests.support.commands import Commands

RED, BLUE = 100, 200
NEAR, FAR = id_in_slot(0, 1), id_in_slot(16_383, 1)  # In the first shard, and in the second.
TOKENS = {"all": "", "red": "--namespace red", "red2": "--namespace red", "blue": "--namespace blue"}
TOKENS["narrow"] = f"--type {BLUE}"


@pytest.fixture(scope="module")
def busy(tmp_path_factory):
    """`rows(words)` makes the same few calls, all through the first shard's node, and then runs `tao top`."""
    url = f"sqlite:///{tmp_path_factory.mktemp('top') / 'tao.db'}"
    with Cluster(url, shards=2, nodes=1) as cluster, ExitStack() as stack:
        admin, address = Commands("--db", url), cluster.leader("s0").address
        admin("namespace set red --types 100-199")
        admin("namespace set blue --types 200-299")
        admin(f"type set {RED} --name follows")
        tokens = {name: admin(f"token create {name} {flags}") for name, flags in TOKENS.items()}
        at = {
            name: stack.enter_context(tao.Client(address, token=token, discover=False))
            for name, token in tokens.items()
        }

        def knows_every_token(node):
            with tao.Client(node.address, token=tokens["narrow"], discover=False) as last:
                try:
                    return last.node_stats()
                except tao.Denied:
                    return False

        wait_until(lambda: all(map(knows_every_token, cluster.nodes)))

        def work():
            puts = [tao.EdgeWrite(tao.EdgeAction.PUT, RED, FAR, to_id) for to_id in range(20)]
            at["red"].write_batch(puts)
            at["red2"].put_object(7, RED, {})
            at["blue"].put_object(8, BLUE, {})
            at["narrow"].pop_assocs(BLUE, NEAR)
            at["all"].add_assoc(RED + 1, NEAR, 1)
            for _ in range(3):
                at["blue"].multi_get_count(BLUE, [NEAR] * 100 + [FAR] * 300)
                at["red"].multi_get_count(RED, [NEAR] * 40)
                at["red"].get_object(7, strong=True)

        def top(words, token="all"):
            work()
            with patch.dict("os.environ", TAO_TOKEN=tokens[token]):
                return Commands("--server", address).run(f"top {words}")

        def rows(words, token="all"):
            found = json.loads(top(f"{words} --json", token).out)
            assert found.pop("unanswered") == {}
            return found.popitem()[1]

        yield SimpleNamespace(top=top, rows=rows, at=at, address=address, other=cluster.leader("s1").address)


def named(rows, *fields):
    return [tuple(row[field] for field in fields) for row in rows]


def test_a_write_counts_once_on_the_node_that_took_it(busy):
    first, *others = busy.rows("--by writes")
    assert (first["type"], first["id"], first["nodes"]) == (RED, FAR, [busy.address])
    assert set(named(others, "type", "id")) == {(None, 7), (None, 8), (BLUE, NEAR), (RED + 1, NEAR)}
    assert first["writes_per_s"] > 5 * others[0]["writes_per_s"] > 0
    assert named(busy.rows("clients --by writes --limit 1"), "token", "host") == [("red", "127.0.0.1")]
    heading, first, second, *_ = busy.top("types --by writes").out.splitlines()
    assert [each.split()[0] for each in (heading, first, second)] == ["Type", "follows", "(objects)"]


def test_reads_count_whether_they_hit_or_are_passed_on(busy):
    blue, red, *_ = busy.rows("clients")
    assert (blue["token"], red["token"], blue["nodes"]) == ("blue", "red", [busy.address])
    assert blue["reads_per_s"] > 3 * red["reads_per_s"] > 0
    assert named(busy.rows("types --limit 2"), "type") == [(BLUE,), (RED,)]
    [hottest] = busy.rows("--limit 1")
    assert hottest.keys() == {"type", "id", "reads_per_s", "hot", "nodes"} and hottest["id"] == FAR


def test_hits_of_a_caller_that_goes_round_a_cycle_are_shared_fairly(busy):
    ids = [id_in_slot(2, number) for number in range(8)]
    for _ in range(100):
        busy.at["all"].multi_get_count(9, ids * 10)
    rows = busy.at["all"].top(TopMeasure.READS, limit=99)
    rates = [row.per_s for row in rows if row.assoc_type == 9]
    assert len(rates) == 8 and max(rates) < 2 * min(rates)


def test_a_miss_counts_on_the_node_that_lacked_the_key(busy):
    unread = id_in_slot(16_383, 2)
    busy.at["blue"].get_assoc_count(BLUE, unread)
    nodes = {row["id"]: row["nodes"] for row in busy.rows("--by misses")}
    assert (nodes[unread], nodes[7]) == ([busy.other], [busy.address])
    assert {("red",), ("(peer)",)} <= set(named(busy.rows("clients --by misses"), "token"))


def test_a_walks_misses_count_for_the_lists_that_it_reached(busy):
    start, reached = id_in_slot(3, 1), id_in_slot(3, 2)
    busy.at["all"].add_assoc(6, start, reached)
    busy.at["all"].query(tao.walk(start).out(6).out(7).newest(5))
    assert (7, reached) in [
        (row.assoc_type, row.id) for row in busy.at["all"].top(TopMeasure.MISSES, limit=99)
    ]


def test_time_goes_to_the_key_that_missed(busy):
    unread = id_in_slot(1, 2)
    busy.at["all"].get_assoc_count(RED, NEAR)
    busy.at["all"].read_batch([tao.CountQuery(RED, NEAR)] * 500 + [tao.CountQuery(5, unread)])
    rows = busy.rows("--by time --limit 99")
    assert {(5, unread), (RED, FAR)} <= set(named(rows, "type", "id")) and rows[0]["ms_per_s"] > 0


def test_a_limited_token_sees_its_own_types_objects_and_clients(busy):
    def seen(words, token, *fields):
        return set(named(busy.rows(words, token), *fields))

    assert seen("--by writes", "red", "type", "id") == {(RED, FAR), (RED + 1, NEAR), (None, 7)}
    assert seen("--by writes", "narrow", "type", "id") == {(BLUE, NEAR)}
    assert seen("clients --by time", "red2", "token") == {("red",), ("red2",)}
    assert seen("clients --by writes", "narrow", "token") == {("narrow",)}
    assert seen("types --by writes", "blue", "type") == {(BLUE,), (None,)}
    assert seen("", "narrow", "type") == {(BLUE,)}


def test_bad_input_is_refused(busy):
    assert "'reads', 'writes', 'misses', 'time'" in busy.top("--by size").err
    assert "'keys', 'types', 'clients'" in busy.top("hosts").err
    with pytest.raises(tao.InvalidArgument, match="limit"):
        busy.at["all"].top(TopMeasure.READS, TopGroup.KEYS, -1)
    with pytest.raises(tao.InvalidArgument, match="measure"):
        busy.at["all"].top("reads")
