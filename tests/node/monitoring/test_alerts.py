"""The alerting rules, run by promtool."""

import json
import re

from tests.node.monitoring.scraping import promtool
from tests.support import ROOT

RULES = ROOT / "tao" / "node" / "monitoring" / "alerts.yml"
NAMES = re.findall(r"- alert: (\w+)", RULES.read_text())
# A value a minute, for twenty minutes. Faults begin after the fifth.
ONE, ZERO, ENDS, FALLS, RISES = "1x20", "0x20", "1x5 stale", "1x5 0x15", "0x5 1x15"


def series(name, node, job="tao", **labels):
    listed = ",".join(f'{key}="{value}"' for key, value in {"job": job, "instance": node, **labels}.items())
    return f"{name}{{{listed}}}"


def node(name, shard, *, job="tao", dies=False, s1=ONE, version=ONE):
    alive = ENDS if dies else ONE
    return {
        series("up", name, job): FALLS if dies else ONE,
        series("tao_node_info", name, job, shard=shard): alive,
        series("tao_map_version", name, job): ENDS if dies else version,
        series("tao_database_up", name, job, database="db1"): alive,
        series("tao_shard_has_leader", name, job, shard="s0"): alive,
        series("tao_shard_has_leader", name, job, shard="s1"): ENDS if dies else s1,
    }


def well_but(name, values, **labels):
    return node("a", "s0") | node("b", "s1") | {series(name, "a", **labels): values}


DEAD = node("a", "s0", dies=True) | node("b", "s1", dies=True)
NEW_MAP = "1x5 2x15"
OF_A = 'job="tao",instance="a"'
# The series of each case, and every alert that fires a quarter of an hour in.
CASES = {
    "all is well": (well_but("tao_replica_lag_seconds", "2x20", database="db1"), {}),
    "one shard's nodes are all dead": (
        node("a", "s0", s1=FALLS) | node("b", "s1", dies=True),
        {"TaoShardHasNoLeader": 'job="tao",shard="s1"', "TaoNodeDown": 'job="tao",instance="b",shard="s1"'},
    ),
    "a shard never had a node": (node("a", "s0", s1=ZERO), {"TaoShardHasNoLeader": 'job="tao",shard="s1"'}),
    "a failover is quick": (node("a", "s0", s1="1x14 0 1x4"), {}),
    "only one node misses the leader": (node("a", "s0", s1=FALLS) | node("b", "s1"), {}),
    "the cluster is dead": (DEAD, {"TaoClusterDown": 'job="tao"'}),
    "one cluster of two is dead": (DEAD | node("c", "s0", job="other"), {"TaoClusterDown": 'job="tao"'}),
    "no node was ever seen": ({series("up", "a"): ZERO}, {"TaoClusterDown": ""}),
    "a shard is removed": (node("a", "s0", s1=ENDS, version=NEW_MAP) | node("b", "s1", dies=True), {}),
    "a node has not heard of the removal": (
        node("a", "s0", s1=ENDS, version=NEW_MAP) | node("c", "s0", s1=FALLS),
        {},
    ),
    "a worker has not heard of the removal, and its neighbour has": (
        node("c", "s0", s1=ENDS, version=NEW_MAP)
        | {
            series("tao_map_version", "a", worker=0): NEW_MAP,
            series("tao_map_version", "a", worker=1): ONE,
            series("tao_shard_has_leader", "a", worker=1, shard="s1"): FALLS,
        },
        {},
    ),
    "a worker stays away": (
        well_but("tao_worker_up", FALLS, worker=1),
        {"TaoWorkerDown": f'{OF_A},worker="1"'},
    ),
    "a worker keeps ending": (
        well_but("tao_worker_restarts_total", "0+1x20", worker=1),
        {"TaoWorkerKeepsEnding": f'{OF_A},worker="1"'},
    ),
    "a worker ends once": (well_but("tao_worker_restarts_total", RISES, worker=1), {}),
    "a renewal has failed": (well_but("tao_certificates_refused", RISES), {"TaoCertificatesRefused": OF_A}),
    "a database is down": (
        well_but("tao_database_up", FALLS, database="db1")
        | {series("tao_degraded", "a"): RISES, series("tao_cache_unconfirmed", "a"): ZERO},
        {"TaoDatabaseDown": 'job="tao",database="db1"'},
    ),
    "a database has lost commits": (
        well_but("tao_database_lost_commits_timestamp_seconds", "_x5 300x15", database="db1"),
        {"TaoDatabaseLostCommits": 'job="tao",database="db1"'},
    ),
    "it lost them hours ago": (
        well_but("tao_database_lost_commits_timestamp_seconds", "-9000x20", database="db1"),
        {},
    ),
    "an audit finds a difference": (
        well_but("tao_audit_mismatches_total", RISES),
        {"TaoCacheDiffered": OF_A},
    ),
    "a replica is down": (
        well_but("tao_replica_up", FALLS, database="db1", region="eu"),
        {"TaoReplicaDown": 'job="tao",database="db1",region="eu"'},
    ),
    "a replica has stopped": (
        well_but("tao_replica_lag_seconds", "0x5 60+60x15", database="db1"),
        {"TaoReplicaLagging": 'job="tao",database="db1"'},
    ),
    "a node is cut off": (well_but("tao_cache_unconfirmed", RISES), {"TaoCacheUnconfirmed": OF_A}),
    "the catalog is away": (well_but("tao_catalog_up", FALLS), {"TaoCatalogUnreachable": OF_A}),
    "calls fail": (
        well_but("tao_call_errors_total", "0+9x20", code="UNAVAILABLE"),
        {"TaoCallsFailing": OF_A},
    ),
    "callers make mistakes": (well_but("tao_call_errors_total", "0+9x20", code="INVALID_ARGUMENT"), {}),
    "load is shed": (well_but("tao_call_errors_total", "0+9x20", code="OVERLOADED"), {"TaoOverloaded": OF_A}),
    "leaders keep changing": (well_but("tao_lease_epoch", "1+1x20"), {"TaoLeadersKeepChanging": OF_A}),
    "a promotion raises the epoch": (well_but("tao_lease_epoch", "1x5 7000000000x15"), {}),
    "writes pile up": (well_but("tao_queued_writes", "20000x20"), {"TaoWritesQueued": OF_A}),
    "a transaction stays in doubt": (
        well_but("tao_transactions_in_doubt", RISES),
        {"TaoTransactionsInDoubt": OF_A},
    ),
    "a transaction is recovered": (well_but("tao_transactions_in_doubt", "0x14 1 0x4"), {}),
}


def test_the_rules_are_valid():
    assert f"{len(NAMES)} rules found" in promtool("check", "rules", RULES)


def test_each_fault_fires_its_alerts_and_no_other(tmp_path):
    def case(name, inputs, alerts):
        firing = [
            {"labels": f'{{alertname="{alert}",{labels}}}', "value": 1} for alert, labels in alerts.items()
        ]
        query = 'count without (alertstate, severity) (ALERTS{alertstate="firing"})'
        return {
            "name": name,
            "interval": "1m",
            "input_series": [{"series": key, "values": values} for key, values in inputs.items()],
            "promql_expr_test": [{"expr": query, "eval_time": "15m", "exp_samples": firing}],
        }

    tests = [case(name, *each) for name, each in CASES.items()]
    (path := tmp_path / "tests.yml").write_text(json.dumps({"rule_files": [str(RULES)], "tests": tests}))
    assert "SUCCESS" in promtool("test", "rules", path)


def test_every_alert_has_a_case_and_a_row_in_the_manual():
    assert {alert for _inputs, alerts in CASES.values() for alert in alerts} == set(NAMES)
    assert re.findall(r"^\| `(Tao\w+)`", (ROOT / "docs" / "monitoring.md").read_text(), re.MULTILINE) == NAMES
