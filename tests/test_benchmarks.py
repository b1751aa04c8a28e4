"""The benchmarks still run, and would notice a wrong answer. Nothing here judges speed."""

import json
import os
import shutil
import subprocess
import sys
import time
from collections import Counter
from statistics import mean

import pytest

from benchmarks import __main__ as command
from benchmarks.figures import Findings
from benchmarks.measuring.encoding import FRAMED_BINARY
from benchmarks.measuring.holds import WATCHED, longest_hold
from benchmarks.measuring.load import Target, run_round
from benchmarks.measuring.meters import WrongReply
from benchmarks.measuring.workers import run_scripts
from benchmarks.parts.cost import part as cost
from benchmarks.parts.cost.sides import LOG_TABLE, UNFINISHED_TABLES
from benchmarks.parts.transactions import part as transactions
from benchmarks.parts.transactions import plain
from benchmarks.parts.transactions.taobench_calls import MIXES, Keys
from benchmarks.parts.walks import part as walks
from benchmarks.reporting import report
from benchmarks.systems.baselines import find_baselines
from benchmarks.systems.builds import Build
from benchmarks.systems.servers import Lab, RedisServer
from benchmarks.systems.workloads import Graph
from tao.storage.statements import tables
from tests.support import ROOT, DevProcess, child_env
from tests.support.mysql import find_server
from tests.support.raw import idl

pytestmark = pytest.mark.skipif(
    sys.platform != "linux"
    or not shutil.which("cc")
    or not shutil.which(os.environ.get("REDIS_SERVER", "redis-server"))
    or not find_server(),
    reason="needs Linux, a C compiler, redis-server and a MySQL server",
)


@pytest.fixture
def docs(tmp_path):
    return tmp_path


@pytest.fixture
def redis():
    with RedisServer(find_baselines(install=False)[0]) as server:
        yield server


def figures(docs):
    return json.loads((docs / report.FIGURES).read_text("utf-8"))


@pytest.mark.mysql
@pytest.mark.slow
@pytest.mark.timeout(600)
def test_each_default_part_runs_and_writes_its_figures(docs):
    parts = command.DEFAULT_PARTS
    options = [*parts, "--rounds=1", "--scale=0.001", f"--docs={docs}"]
    subprocess.run([sys.executable, "-m", "benchmarks", *options], cwd=ROOT, env=child_env(), check=True)
    saved = figures(docs)
    for part in parts:
        assert "| --- |" in str(saved[part]["tables"]) and "--scale 0.001" in saved[part]["source"]
        assert saved[part]["verdicts"]
        for verdict in saved[part]["verdicts"]:
            assert verdict["measure"] in (docs / report.CHART).read_text()


@pytest.mark.mysql
@pytest.mark.slow
def test_the_cost_part_measures_two_builds():
    """This build stands in for the release, which would take a minute to compile."""
    lab = Lab(1, 0.001, ["lone miss", "object"])
    with lab.stack:
        findings = cost.compare(lab, Build("the same", ROOT))
    assert [
        (each.measure.removesuffix(", the same over ours"), each.target) for each in findings.verdicts
    ] == [
        ("An object, 64 connections: CPU of the nodes", "at least 2.5"),
        ("An object, 64 connections: CPU of MySQL", "at least 1.3"),
        ("A lone miss: CPU of the nodes", "at least 2.5"),
    ]


def test_the_cost_part_refuses_a_build_that_is_uncompiled_or_not_its_own(tmp_path):
    build = Build("the copy", tmp_path)
    with pytest.raises(RuntimeError, match="the copy would import"):
        cost.compare(Lab(1, 0.001), build)
    for package in ("tao", "follower", "leader"):
        shutil.copytree(ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("*.so"))
    with pytest.raises(RuntimeError, match=r"the copy is .*not compiled"):
        cost.compare(Lab(1, 0.001), build)


def test_the_cost_part_knows_the_name_of_the_log():
    """Under another name, the log would be trimmed at the expense of whichever build was being measured."""
    assert {LOG_TABLE, *UNFINISHED_TABLES} <= set(tables.fence.metadata.tables)


@pytest.mark.mysql
@pytest.mark.slow
@pytest.mark.long
@pytest.mark.timeout(300)
def test_the_transactions_part_judges_each_target(monkeypatch):
    """This build stands in for the one before transactions."""
    monkeypatch.setenv("EARLIER_BUILD", str(ROOT))
    lab = Lab(1, 0.001)
    with lab.stack:
        findings = transactions.run(lab)
    assert Counter(each.target for each in findings.verdicts) == {
        "at most 1.3": 4,
        "at least 99": 2,
        "at most 3": 2,
        "at least 490": 1,
        "at most 2.5": 1,
        "at least 1": 1,
        "none": 2,
        "at least 0.97": 3,
        "at least 6": 2,
        "at least 1.5": 2,
    }


def test_the_transactions_part_says_that_it_lacks_the_earlier_build(monkeypatch):
    monkeypatch.setenv("EARLIER_BUILD", "0" * 40)
    findings = Findings()
    plain.measure(Lab(1, 0.001), findings)
    assert not findings.verdicts and "were not measured" in findings.blocks[0]


@pytest.mark.mysql
@pytest.mark.slow
@pytest.mark.long
def test_the_workers_part_judges_each_target():
    lab = Lab(rounds=1, scale=0.005)
    with lab.stack:
        *costs, kills = command.PARTS["workers"](lab).verdicts
    assert len(costs) == 2 and all(float(each.measured) > 0 for each in costs) and kills.met


@pytest.mark.mysql
@pytest.mark.slow
@pytest.mark.long
def test_the_feed_part_judges_each_target():
    lab = Lab(rounds=1, scale=0.005)
    with lab.stack:
        targets = [each.target for each in command.PARTS["feed"](lab).verdicts]
    assert targets == ["at most 2", "at most 1.25", "at least 5", "at least 5", "at most 1.5"]


@pytest.mark.mysql
@pytest.mark.slow
def test_the_walks_part_gets_right_answers_from_every_side_and_judges_each_target():
    lab = Lab(1, 0.001)
    with lab.stack:
        findings = walks.run(lab)
    assert Counter(each.target for each in findings.verdicts) == {
        "at least 5": 1,
        "at least 10": 1,
        "at least 3": 1,
        "at most 2": 4,
        "at most 1.5": 1,
        "at most 10": 1,
    }


def test_taobench_calls_are_as_the_docs_say():
    steps = [step for script in Keys(800).scripts(MIXES["A"], 40_000) for step in script]
    arguments = {method: [each for name, each, _ in steps if name == method] for method in MIXES["A"]}
    assert {method: len(each) / 400 for method, each in arguments.items()} == pytest.approx(
        MIXES["A"], abs=0.6
    )
    assert mean(len(keys) for (keys,) in arguments["read_all"]) == pytest.approx(19, abs=0.5)
    assert mean(len(changes) for (changes,) in arguments["write_all"]) == pytest.approx(5, abs=0.5)
    assert mean(len(key) == 1 for (key,) in arguments["read"]) == pytest.approx(0.5, abs=0.02)
    assert mean(action == "update" for action, _, _ in arguments["write"]) > 0.85


def test_a_target_of_none_is_missed_by_one():
    findings = Findings()
    for count in (0, 1):
        findings.none("failures", count)
    assert [each.met for each in findings.verdicts] == [True, False]


def test_a_part_that_fails_or_is_not_run_keeps_its_figures(docs, monkeypatch):
    def finding(name, value):
        findings = Findings([f"{name} found {value}"])
        findings.at_least(f"{name} above", [value, 0, 9], 2)
        findings.at_most(f"{name} below", [value], 2)
        return lambda _lab: findings

    def run(**parts):
        monkeypatch.setattr(command, "PARTS", command.PARTS | parts)
        monkeypatch.setattr(sys, "argv", ["benchmarks", *parts, "--scale=0.001", f"--docs={docs}"])
        command.main()

    run(calls=finding("calls", 3), writes=finding("writes", 3))
    with pytest.raises(SystemExit, match="as they were: calls"):
        run(calls=lambda _lab: 1 / 0, writes=finding("writes", 1))
    saved = figures(docs)
    assert {name: each["tables"] for name, each in saved.items()} == {
        "calls": [["calls found 3"]],
        "writes": [["writes found 1"]],
    }
    assert [(each["measure"], each["met"]) for part in saved.values() for each in part["verdicts"]] == [
        ("calls above", True),
        ("calls below", False),
        ("writes above", False),
        ("writes below", True),
    ]


@pytest.mark.parametrize("depth", [1, 16])
def test_the_generator_counts_the_requests_that_the_server_does(redis, depth):
    target = Target("Redis", redis.port, [redis.pid], [(b"PING\r\n", b"+PONG\r\n")])
    sent = run_round(target, 32, 0.05, depth)["requests"]
    with redis.connect() as client:
        assert client.info("commandstats")["cmdstat_ping"]["calls"] == sent >= 32 * depth


@pytest.mark.parametrize("depth", [1, 16])
def test_the_generator_notices_one_wrong_reply_among_right_ones(redis, depth):
    exchanges = [(b"PING\r\n", b"+PONG\r\n")] * 47 + [(b"PING\r\n", b"+PING\r\n")]
    with pytest.raises(WrongReply, match=r"Redis sent .*PONG.*, not .*PING"):
        run_round(Target("Redis", redis.port, [redis.pid], exchanges), 2, depth=depth)


def test_the_generator_can_compare_only_the_start_of_each_frame(server, assoc_type):
    def run(reply):
        target = Target("tao", server.port, [server.pid], [(request, reply)] * 8, only_reply_starts=True)
        return run_round(target, 2)["requests"]

    # The reply is too long for one read, so its end must not be taken for the next reply's start.
    with server.thrift() as client:
        client.addAssoc(assoc_type, 1, 2, "x" * 60_000)
    query = idl().Query(lookup=idl().LookupQuery(assoc_type, 1, [2]))
    request = FRAMED_BINARY.request("readBatch", (idl().ReadRequest([query] * 10),))
    start = bytes(4) + b"\x80\x01\x00\x02\x00\x00\x00\x09readBatch"
    assert run(start) == 8
    with pytest.raises(WrongReply, match=r"tao sent .*readBatch.*, not .*readBotch"):
        run(start.replace(b"Batch", b"Botch"))


def test_a_python_client_notices_a_wrong_reply(redis):
    with pytest.raises(WrongReply, match="gave b'said', not b'heard'"):
        run_scripts(redis.connect, [[("echo", ("said",), b"heard")]], [redis.pid])


def test_a_loop_that_stood_still_is_reported_as_held():
    with DevProcess(program=WATCHED) as node:
        longest_hold(node)
        node.pause()
        time.sleep(0.5)
        node.resume()
        assert longest_hold(node).held_ms > 50


def test_only_chooses_cases_by_whole_words():
    titles = ["listAssoc of 50, 16 deep", "listAssocByRank of 50, 16 deep", "isAssoc, one in flight"]
    assert Lab(1, 1, ["deep listassoc", "flight"]).choose(titles) == [titles[0], titles[2]]
    with pytest.raises(SystemExit, match="isAssoc, one in flight"):
        Lab(1, 1, ["list"]).choose(titles)


def test_the_report_says_whether_tao_was_compiled():
    versions = ["tao 1 (compiled)", "tao 1 (not compiled)", "tao 1"]
    assert list(map(report.describe_build, versions)) == ["tao compiled", *["tao not compiled"] * 2]


def test_degrees_are_as_the_docs_say():
    degrees = [len(to_ids) for to_ids in Graph(10_000, []).lists().values()]
    shares = [sum(degree <= most for degree in degrees) / len(degrees) for most in (0, 1, 10)]
    assert shares == pytest.approx([0.45, 0.78, 0.98], abs=0.015)
