"""The examples of docs/transactions.md, and its recipes under contention."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from threading import Barrier

import pytest

from tests.support.manual import examples
from tests.transactions.conftest import FOLLOWED_BY, FOLLOWS
from tests.transactions.functions.conftest import UNIQUE_IN_THE_MANUAL

RACES = int(os.environ.get("BLOCK_RACES", "24"))


def definitions(heading):
    """The functions and constants of an example, without the lines that use them."""
    names = {}
    exec(examples("transactions.md", "python", heading)[0].split("\nwith ")[0], names)
    return names


def at_once(calls):
    start = Barrier(len(calls))
    with ThreadPoolExecutor(len(calls)) as pool:
        return list(pool.map(lambda call: (start.wait(), call())[1], calls))


def test_the_cluster_has_the_layout_that_the_page_asks_for():
    indexes = [
        f"tao index add {object_type} {field}{' --ignore-case' * ignore_case} --yes"
        for object_type, field, ignore_case in UNIQUE_IN_THE_MANUAL
    ]
    inverse = f"tao type set {FOLLOWS} --name follows --inverse {FOLLOWED_BY} --yes"
    assert examples("transactions.md", "sh")[0].splitlines() == [inverse, *indexes]


@pytest.mark.parametrize("example", examples("transactions.md", "python"), ids=lambda _: "example")
def test_an_example_runs(cluster, example):
    assert "assert " in example
    exec(example.replace("127.0.0.1:9090", cluster.address), {})


def test_of_many_who_sign_up_with_one_name_one_gets_it(graph):
    recipe = definitions("Signing up")
    users = at_once([partial(recipe["sign_up"], graph, name) for name in ["Hopper", "HOPPER", "hopper"] * 2])
    assert [user for user in users if user] == [graph.find_object(recipe["USER"], "name", "Hopper").id]


def test_stock_clients_that_race_never_overfill_the_group(cluster, graph, ids):
    recipe = definitions("From a stock Thrift client")
    recipe["GROUP"] = ids[0]

    def join(user):
        node = cluster.nodes[user % len(cluster.nodes)]
        with closing(
            recipe["make_client"](recipe["idl"].Tao, "127.0.0.1", node.port, timeout=30_000)
        ) as client:
            return recipe["join"](client, user)

    assert sum(at_once([partial(join, user) for user in range(6)])) == 2
    assert graph.get_assoc_count(recipe["MEMBER"], ids[0], strong=True) == 2


@pytest.mark.timeout(180 + RACES)
def test_no_blocked_user_follows(graph, other, ids):
    recipe, attempts = definitions("Blocking"), []

    def race(pair):
        star, fan = pair
        # Neither commits before both have read, so a commit that checked nothing would lose every race.
        both_have_read, waited = Barrier(2, timeout=60), set()

        def run(name, arguments, tx):
            attempts.append(name)
            recipe[name](tx, *arguments)
            if name not in waited:
                waited.add(name)
                both_have_read.wait()

        follow, block = partial(run, "follow", (fan, star)), partial(run, "block", (star, fan))
        at_once([partial(graph.transaction, follow), partial(other.transaction, block)])
        assert graph.is_assoc(recipe["BLOCKS"], star, fan, strong=True)
        assert not graph.is_assoc(FOLLOWS, fan, star, strong=True)
        assert not graph.is_assoc(FOLLOWED_BY, star, fan, strong=True)

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(race, zip(ids[: 2 * RACES : 2], ids[1::2], strict=False)))
    assert len(attempts) >= 3 * RACES  # In each race, one of the two had to start again.
    print(f"{RACES} races, {attempts.count('follow')} follows and {attempts.count('block')} blocks tried")
