"""A namespace's part of the cache, on real nodes."""

import pytest

from tao import CountQuery, EdgeAction, EdgeWrite, ObjectAction, ObjectQuery, ObjectWrite, PageQuery
from tests.support import wait_until

RED, BLUE = 100, 200
QUOTA = 400 * 1024 // 4


def usage(teams, node):
    return {each.name: each.counters for each in teams.at(node, "all").node_stats().namespaces or ()}


@pytest.mark.parametrize("ask", [lambda id_: CountQuery(RED, id_), ObjectQuery], ids=["lists", "objects"])
def test_a_flood_in_a_namespace_with_a_quota_causes_no_miss_in_another(teams, ask):
    teams.admin("namespace set red --cache-quota 25%")
    kept = {"blue": [], "default": [ObjectQuery(-999)]}
    for name, type_, ids in [("blue", BLUE, range(-50, 0)), ("default", 1, range(-100, -50))]:
        writes = [EdgeWrite(EdgeAction.PUT, type_, id_, 1) for id_ in ids]
        teams.at(teams.leader, name).write_batch(
            writes, [ObjectWrite(ObjectAction.PUT, id_, type_) for id_ in ids]
        )
        kept[name] += [query for id_ in ids for query in (PageQuery(type_, id_, 9), ObjectQuery(id_))]

    def misses_of_the_others():
        for node in teams.nodes:
            for name, queries in kept.items():
                teams.at(node, name).read_batch(queries)
        return [usage(teams, node)[name]["cache_misses"] for node in teams.nodes for name in kept]

    wait_until(lambda: misses_of_the_others() == misses_of_the_others(), "their entries to be cached")
    before = misses_of_the_others()
    for start in range(0, 10_000, 1000):  # More than the whole cache holds.
        teams.at(teams.follower, "red").read_batch(map(ask, range(start, start + 1000)))
    assert misses_of_the_others() == before
    for node in teams.nodes:
        red = usage(teams, node)["red"]
        assert 0.9 * QUOTA < red["cache_bytes"] <= QUOTA and red["cache_evictions"] > 5000


def test_absent_targets_of_a_dated_lookup_count_for_the_namespace_that_asked(teams):
    teams.admin(f"type set {RED} --after-target")
    red = teams.at(teams.leader, "red")
    red.write_batch(EdgeWrite(EdgeAction.PUT, RED, 1, to_id) for to_id in range(1100))
    assert red.get_assoc_count(RED, 1) == 1100
    assert not any(red.is_assoc(RED, 1, to_id) for to_id in range(-20, 0))
    held = {name: each["cache_entries"] for name, each in usage(teams, teams.leader).items()}
    # The list, and for each lookup an absent object and a kept answer.
    assert held == {"default": 0, "blue": 0, "red": 1 + 20 + 20}


def test_a_running_node_follows_new_namespaces_and_quotas_and_stays_warm(teams):
    node, queries = teams.leader, [CountQuery(5, id_) for id_ in range(300)]
    client = teams.at(node, "all")
    client.read_batch(queries)
    teams.admin("namespace set green --types 5 --cache-quota 50%")
    wait_until(lambda: usage(teams, node)["green"]["cache_entries"] == 300, "the entries to be moved")
    client.read_batch(queries)
    assert (usage(teams, node)["green"]["cache_hits"], usage(teams, node)["default"]["cache_entries"]) == (
        300,
        0,
    )

    wait_until(lambda: usage(teams, node)["default"]["cache_bytes"] == 0, "its buckets to be released")
    teams.admin("namespace set green --cache-quota 4KiB")
    wait_until(lambda: 0 < usage(teams, node)["green"]["cache_bytes"] <= 4096, "the namespace to shrink")
    left = usage(teams, node)["green"]["cache_entries"]
    teams.admin("namespace remove green --yes")
    wait_until(lambda: usage(teams, node)["default"]["cache_entries"] == left, "the entries to be moved back")
    assert "green" not in usage(teams, node)

    teams.admin("namespace set red --cache-quota 1MiB")
    warnings = teams.admin.json("status")["warnings"]
    assert sum("quotas come to 1 MiB, and its cache_size is 400 KiB" in each for each in warnings) == 2


def test_status_counts_each_namespaces_calls_hits_and_memory(teams):
    for name in ("red", "all"):
        client = teams.at(teams.leader, name)
        client.add_assoc(RED, 1, 2)
        for _ in range(3):
            client.list_assoc(RED, 1, 0, 5)
    client.read_batch([CountQuery(RED, 1), CountQuery(BLUE, 1)])  # The fast path gives this up half-way.
    shown = {each["name"]: each for each in teams.admin.json("status")["namespaces"]}
    counts = {name: (each["calls"], each["cache_hits"], each["cache_misses"]) for name, each in shown.items()}
    assert counts == {"default": (0, 0, 0), "blue": (0, 0, 1), "red": (9, 6, 1)}
    assert shown["red"]["cache_bytes"] > shown["blue"]["cache_bytes"] > shown["default"]["cache_bytes"] == 0
    assert ["red", "100-199", "none"] in [line.split()[:3] for line in teams.admin("status").splitlines()]
