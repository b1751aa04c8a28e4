"""The files in deploy/. Each passes its own tool, and their commands and queries are run on real nodes."""

import configparser
import json
import re
import subprocess
import sys
import tomllib
from contextlib import closing

import kubernetes_validate
import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from follower.api.call_stats import SAMPLE_EVERY
from tao import Client, InvalidArgument
from tao.node.workers.shares import divide
from tao.settings import Settings, load_settings
from tao.version import VERSION
from tests.node.monitoring.scraping import find_tool, get, promtool
from tests.support import ROOT, Child
from tests.support.commands import Commands
from tests.support.nodes import TAO

DEPLOY = ROOT / "deploy"
UNIT = (DEPLOY / "systemd" / "tao.service").read_text()
MANIFESTS = {
    (each["kind"], each["metadata"]["name"]): each
    for path in sorted(DEPLOY.glob("kubernetes/*.yaml"))
    for each in yaml.safe_load_all(path.read_text())
}
POD = MANIFESTS["StatefulSet", "tao"]["spec"]["template"]
JOB = MANIFESTS["Job", "tao-migrate"]["spec"]["template"]["spec"]
[CONTAINER] = POD["spec"]["containers"]
FLAGS = dict(each.removeprefix("--").split("=") for each in CONTAINER["args"][1:])
DASHBOARD = json.loads((DEPLOY / "grafana" / "tao.json").read_text())


def test_systemd_has_nothing_to_say_of_the_unit(tmp_path):
    def complaints(text):
        # It wants the program to exist, and exits with 0 after most mistakes.
        (path := tmp_path / "tao.service").write_text(text.replace("/opt/tao/bin/tao", sys.executable))
        done = subprocess.run([find_tool("systemd-analyze"), "verify", path], capture_output=True, text=True)
        return done.returncode, [line for line in done.stderr.splitlines() if "tao.service" in line]

    assert complaints(UNIT) == (0, [])
    assert complaints(UNIT.replace("KillMode", "KilMode"))[1]


def test_the_unit_runs_a_command_that_takes_its_settings_file(tmp_path):
    unit = configparser.ConfigParser()
    unit.read_string(UNIT)
    path = DEPLOY / "systemd" / "tao.toml"
    settings = Settings(**tomllib.loads(path.read_text()))
    assert settings.cache_file.startswith(f"/var/cache/{unit['Service']['CacheDirectory']}/")
    assert len(divide(settings, 16)) == 16
    *words, config = unit["Service"]["ExecStart"].split()[1:]
    assert config == f"/etc/tao/{path.name}"
    assert "--workers" in Commands()("", *words, path, "--help")


@pytest.mark.parametrize("version", ["1.30", "1.37"])
def test_the_manifests_fit_kubernetes_schemas(version):
    for manifest in MANIFESTS.values():
        kubernetes_validate.validate(manifest, version, strict=True)
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(
            MANIFESTS["Service", "tao"] | {"spec": {"prots": []}}, version, strict=True
        )


def test_the_manifests_agree_with_each_other():
    settings = load_settings(**{name.replace("-", "_"): value for name, value in FLAGS.items()})
    addresses = [*(each.listen for each in divide(settings, settings.workers)), settings.http]
    ports = {each["name"]: each["containerPort"] for each in CONTAINER["ports"]}
    assert addresses == [f"0.0.0.0:{port}" for port in ports.values()]
    services = [each["spec"] for (kind, _), each in MANIFESTS.items() if kind == "Service"]
    assert {each["targetPort"]: each["port"] for service in services for each in service["ports"]} == ports
    budget = MANIFESTS["PodDisruptionBudget", "tao"]["spec"]["selector"]["matchLabels"]
    assert all(each == POD["metadata"]["labels"] for each in (budget, *(one["selector"] for one in services)))
    name = MANIFESTS["StatefulSet", "tao"]["spec"]["serviceName"]
    assert MANIFESTS["Service", name]["spec"]["clusterIP"] == "None" and f".{name}." in settings.advertise
    assert {each["image"] for each in (CONTAINER, *JOB["initContainers"], *JOB["containers"])} == {
        f"tao:{VERSION}"
    }


@pytest.fixture(scope="module")
def pod(tmp_path_factory):
    """The job's commands, twice, and then the pod's. Only its addresses are changed, to loopback."""
    url = f"sqlite:///{tmp_path_factory.mktemp('pod') / 'tao.db'}"
    for container in [*JOB["initContainers"], *JOB["containers"]] * 2:
        Commands("--db", url)("", *container["args"])
    args = [
        re.sub(r"0\.0\.0\.0:\d+", "127.0.0.1:0", each)
        for each in CONTAINER["args"]
        if "advertise" not in each
    ]
    with Child("pod", [*TAO, *args], env={"TAO_DB": url}) as running:
        running.address = running.wait_for(
            lambda: re.search(r"serving on (\S+)", running.output), "it served"
        )[1]
        running.wait_for(
            lambda: get(running, CONTAINER["readinessProbe"]["httpGet"]["path"]).status == 200, "ready"
        )
        yield running


@pytest.mark.slow
def test_a_pod_passes_its_probes_with_a_worker_in_each_shard(pod):
    for probe in ("startupProbe", "livenessProbe"):
        assert get(pod, CONTAINER[probe]["httpGet"]["path"]).status == 200
    assert sorted(re.findall(r"shard (\w+) has a node", pod.output)) == ["s0", "s1", "s2", "s3"]


def scrape(pod):
    return {
        sample.name + json.dumps(sample.labels | {"job": "tao", "instance": "pod"}): sample.value
        for family in text_string_to_metric_families(get(pod, "/metrics").text)
        for sample in family.samples
    }


@pytest.mark.slow
def test_each_query_of_the_dashboard_finds_numbers_in_real_metrics(pod, tmp_path):
    scrapes = []
    with closing(Client(pod.address, discover=False)) as graph:
        for to_id in (1, 2):
            graph.add_assoc(1, 2, to_id)
            for _ in range(2 * SAMPLE_EVERY):
                graph.list_assoc(1, 2, 0, 9)
            with pytest.raises(InvalidArgument):
                graph.list_assoc(1, 2, 0, 10**6)
            scrapes.append(scrape(pod))
    series = [
        {"series": re.sub(r'"(\w+)": ', r"\1=", name), "values": f"{scrapes[0].get(name, 0):f} {value:f}"}
        for name, value in scrapes[1].items()
    ]

    def check(query, labels):
        for name, value in {"$job": "tao", "$instance": ".+", "$__rate_interval": "5m"}.items():
            query = query.replace(name, value)
        query = f"({query}) >= 0"  # Which NaN is not.
        for label in labels:  # Keeps the series that have it.
            query = f"({query}) unless on ({label}) vector(0)"
        return {
            "expr": f"count({query}) > bool 0",
            "eval_time": "1m",
            "exp_samples": [{"labels": "{}", "value": 1}],
        }

    def run(checks):
        test = {"interval": "1m", "input_series": series, "promql_expr_test": checks}
        (path := tmp_path / "tests.yml").write_text(json.dumps({"tests": [test]}))
        return promtool("test", "rules", path)

    targets = [each for panel in DASHBOARD["panels"] for each in panel["targets"]]
    checks = [check(each["expr"], re.findall(r"\{\{(\w+)}}", each["legendFormat"])) for each in targets]
    for variable in DASHBOARD["templating"]["list"][1:]:
        query, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
        checks.append(check(query, [label]))
    assert len(checks) > 20 and "SUCCESS" in run(checks)
    with pytest.raises(AssertionError, match=r"(?s)tao_no_such_metric.*no_such_label"):
        run([check("tao_no_such_metric", []), check("tao_leader", ["no_such_label"])])
