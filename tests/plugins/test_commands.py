"""`tao plugin`, on real processes."""

import itertools
import re
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tao import Client, Denied
from tao.catalog.setup import init_cluster
from tests.support import ROOT, wait_until
from tests.support.commands import Commands

WRITERS = 3
ON_MYSQL = [pytest.mark.mysql, pytest.mark.slow]


@pytest.fixture
def tao(sqlite_url, package):
    init_cluster(sqlite_url)
    return Commands("--db", sqlite_url)


@pytest.mark.parametrize("db_url", ["sqlite", pytest.param("mysql", marks=ON_MYSQL)], indirect=True)
def test_a_plugin_is_enabled_refuses_a_write_and_is_disabled_under_load(cluster_url, start_node):
    tao, stop = Commands("--db", cluster_url), threading.Event()
    settings = {"request_timeout_s": 30, "lease_s": 6}
    nodes = [start_node(cluster_url, **settings), start_node(cluster_url, leader=False, **settings)]
    added, refused = [[] for _ in range(WRITERS)], [[] for _ in range(WRITERS)]

    def load(writer):
        with Client(nodes[writer % 2].address, discover=False, timeout_s=60) as client:
            for to_id in itertools.takewhile(lambda _: not stop.is_set(), itertools.count()):
                assert client.add_assoc(2, writer, to_id)
                try:
                    client.add_assoc(1, writer, to_id)
                    added[writer].append(to_id)
                except Denied:
                    refused[writer].append(to_id)
                assert client.get_assoc_count(1, writer) == len(added[writer])

    def wait_for_more(lists):
        goals = [len(each) + 5 for each in lists]
        wait_until(
            lambda: (
                all(len(each) >= goal for each, goal in zip(lists, goals, strict=True))
                or [each.result() for each in running if each.done()]
            )
        )

    with ThreadPoolExecutor(WRITERS) as pool:
        running = [pool.submit(load, writer) for writer in range(WRITERS)]
        try:
            wait_for_more(added)
            report = tao.json("plugin enable list-cap --set 1=3 --timeout 30")
            assert (report["unconfirmed_nodes"], report["warnings"]) == ([], [])
            wait_for_more(refused)
            lengths = list(map(len, added))
            wait_for_more(refused)
            assert list(map(len, added)) == lengths
            assert tao.json("plugin disable list-cap")["unconfirmed_nodes"] == []
            wait_for_more(added)
        finally:
            stop.set()
    with Client(nodes[0].address) as client:
        for writer, each in enumerate(running):
            each.result()
            assert [edge.to_id for edge in client.iter_assocs(1, writer)] == added[writer][::-1]
            assert client.get_assoc_count(2, writer) == len(added[writer]) + len(refused[writer])
    assert sum(node.counters()["plugin_refusals"] for node in nodes) == sum(map(len, refused))


def test_the_manuals_plugin_works_and_a_node_without_it_is_named(tao, package, sqlite_url, start_node):
    page = (ROOT / "docs" / "plugins.md").read_text()
    site = package.parents[1]
    (site / "no_loops.py").write_text(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1])
    package.write_text("[tao.plugins]\nno-loops = no_loops:NoLoops\n")
    having = start_node(sqlite_url, env={"PYTHONPATH": f"{ROOT}:{site}"})
    lacking = start_node(sqlite_url, leader=False)
    wait_until(lambda: len(tao.json("status")["nodes"]) == 2)
    done = tao.run("plugin enable no-loops --set type=1 --timeout 30")
    warning = f"node {lacking.address}: plugin no-loops is not installed, so the calls that it checks go on"
    assert (done.status, done.err) == (0, f"Warning: {warning} unchecked\n")
    assert "may not hold on every node" in done.out
    assert f"{warning} unchecked" in tao.json("status")["warnings"]
    with Client(having.address, discover=False) as client, pytest.raises(Denied, match="itself"):
        client.add_assoc(1, 5, 5)
    with Client(lacking.address, discover=False) as client:
        assert client.add_assoc(1, 5, 5)
    assert having.terminate() == 0


def test_list_shows_what_is_installed_and_what_is_enabled(tao):
    def cap():
        return next(each for each in tao.json("plugin list") if each["name"] == "list-cap")

    assert not cap()["enabled"]
    assert tao("plugin enable list-cap --set 1=5 --set 2=6") == "Plugin list-cap is enabled."
    tao("plugin enable list-cap --set 1=7 --required")
    assert (cap()["settings"], cap()["required"], cap()["hooks"]) == ({"1": "7"}, True, ["before_call"])
    assert re.search(r"list-cap +required +tao \S+ +before_call +1=7", tao("plugin list"))
    for _ in range(2):
        assert tao("plugin disable list-cap") == "Plugin list-cap is disabled."
    assert not cap()["enabled"]


def test_bad_input_is_named_and_changes_nothing(tao):
    for words, cause in {
        "enable nothing": "is not installed here",
        "disable nothing": "there is no plugin 'nothing'",
        "enable list-cap": "needs a cap for at least one type",
        "enable list-cap --set follows=5": "'follows' is not a type's number",
        "enable list-cap --set 1=-5": "must be a whole number",
        "enable list-cap --set 1": "takes KEY=VALUE",
        "enable list-cap --set 1=2 --set 1=3": "gives '1' twice",
        "enable list-cap --set 1=2 --timeout nan": "--timeout must be from",
        "enable exits": "cannot be set up: SystemExit: no licence",
        "enable exits-on-import": "cannot be imported: SystemExit: 3",
        "enable no-class": "not a subclass of tao.plugins.Plugin",
        "enable idle": "defines none of",
        "enable idle --set a=b": "takes no settings",
        "enable hooks-peers": "cannot be hooked: peerCommit",
    }.items():
        assert cause in tao.error(f"plugin {words}")
    assert not any(each["enabled"] for each in tao.json("plugin list"))
