"""`import tao`, the commands, the settings and the HTTP routes keep all that the release's have."""

import re
import shutil
from contextlib import closing
from functools import cache
from http.client import HTTPConnection
from tempfile import TemporaryDirectory

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tao import InvalidArgument
from tests.compatibility.builds import Build, connect
from tests.compatibility.programs.surface import Surface
from tests.support import DevProcess

# For the first release: a file, a text in it, its replacement, and what that breaks.
EDITS = [
    ("tao/__init__.py", '    "merge_tickets",\n', "", "lost: tao.merge_tickets"),
    ("tao/errors.py", "Denied(TaoError)", "Denied(Exception)", "lost: tao.Denied is a TaoError"),
    ("tao/client/methods.py", "def hot_keys(", "def hottest(", "lost: tao.AsyncClient.hot_keys"),
    (
        "tao/client/methods.py",
        "node_stats(self, address: str | None = None",
        "node_stats(self, *, address: str | None",
        "lost: tao.Client.node_stats takes address at position 0",
    ),
    ("tao/values.py", "def to_values(", "def to_values(strict, ", "tao.to_values now requires strict"),
    ("tao/cli/main.py", 'command("top"', 'command("hot"', "lost: tao top"),
    ("tao/cli/tokens.py", '"--read-only"', '"--readonly"', "lost: tao token create --read-only"),
    (
        "tao/cli/schema.py",
        "migrate_command(",
        "migrate_command(to: str, ",
        "tao migrate now requires argument 0",
    ),
    ("tao/cli/common.py", '"TAO_SERVER"', '"TAO_NODE"', "lost: tao export --server is read from TAO_SERVER"),
    ("tao/settings.py", "    server: str", "    nodes: str", "lost: setting server is read from TAO_SERVER"),
    ("tao/settings.py", '["text", "json"]', '["text"]', "lost: setting log_format may be json"),
    ("tao/cli/monitor.py", '== "/readyz"', '== "/ready"', "lost: GET /readyz gives 200"),
]
# Changed on purpose: the default time went up to 10 s, to outlast a failover.
CHANGED = [f"lost: tao.{name} defaults timeout_s to 6.0" for name in ("AsyncClient", "Client")]


@cache
def code_surface(build):
    return Surface(**build.run("surface"))


@cache
def node_surface(build, release):
    """What a running node gives on the routes that the release documents, and the names of its counters."""
    paths = re.findall(r"^\| `(/\w*)` \|", (release.tree / "docs" / "operations.md").read_text(), re.M)
    surface = Surface()
    with (
        TemporaryDirectory() as folder,
        closing(DevProcess(data=folder, program=build.command_line("tao"), http="127.0.0.1:0")) as node,
        connect(node.start()) as client,
    ):
        client.add_assoc(1, 2, 3)
        client.list_assoc(1, 2, 0, 9)
        with pytest.raises(InvalidArgument):  # So that the metric of errors has labels.
            client.list_assoc(1, 2, 0, 10**6)
        surface.offer("counter", *client.node_stats().counters)
        address = re.search(r"status page is at http://([\d.:]+)", node.log)[1]
        for method, path in ((method, path) for method in ("GET", "HEAD") for path in paths):
            with closing(HTTPConnection(address, timeout=30)) as connection:
                connection.request(method, path)
                response = connection.getresponse()
                body = response.read().decode()
            kind = response.headers.get_content_type()
            surface.offer(f"{method} {path}", f"gives {response.status}", f"gives {kind}")
            if path == "/metrics":
                for family in text_string_to_metric_families(body):
                    labels = {f"has label {label}" for each in family.samples for label in each.labels}
                    surface.offer(f"metric {family.name}", f"is a {family.type}", *labels)
    return surface


def test_exports_commands_and_settings_are_supersets_of_the_releases(release, current):
    released = code_surface(release)
    assert {"tao.Client.add_assoc", "tao db replica add --region", "setting lease_s"} <= released.offers
    assert released.broken_by(code_surface(current)) == CHANGED


def test_routes_metrics_and_counters_are_supersets_of_the_releases(release, current):
    released = node_surface(release, release)
    assert {"GET / gives text/html", "metric tao_leader", "counter commits"} <= released.offers
    assert released.broken_by(node_surface(current, release)) == []


def test_a_settings_file_is_found_by_the_same_variable(release, current, sqlite_url, tmp_path):
    (config := tmp_path / "tao.toml").write_text(f'db = "{sqlite_url}"\ncache_size = "64MiB"\n')
    assert release.tao("init", config=config)["created"]
    current.tao("migrate", config=config)
    assert not current.tao("init", config=config)["created"]


def test_breaking_edits_are_reported(first_release, tmp_path):
    tree = shutil.copytree(first_release.tree, tmp_path / "tree")
    for name, old, new, _ in EDITS:
        text = (tree / name).read_text()
        assert old in text
        (tree / name).write_text(text.replace(old, new, 1))
    edited = Build("the edited release", tree)
    reported = code_surface(first_release).broken_by(code_surface(edited))
    reported += node_surface(first_release, first_release).broken_by(node_surface(edited, first_release))
    assert [expected for *_, expected in EDITS if expected not in reported] == []
