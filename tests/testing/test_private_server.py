"""`tao.testing`, as an application's tests use it."""

import asyncio
import os
import signal
import socket
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import pytest

import tao
from tao.testing import PrivateServer
from tests.support import ROOT, Child, child_env, wait_until
from tests.support.manual import examples

PLUGIN = "tao.testing.pytest_plugin"


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    """Where private servers put their folders."""
    (folder := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def run_pytest(folder, source):
    (folder / "test_application.py").write_text(source)
    (folder / "pytest.ini").write_text("[pytest]\nfilterwarnings = error\n")
    command = [sys.executable, "-m", "pytest", "-q", "-p", PLUGIN]
    env = child_env({"PYTEST_DISABLE_PLUGIN_AUTOLOAD": 1, "PYTEST_ADDOPTS": None})
    return subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True).stdout


def test_it_ignores_the_developers_settings_and_leaves_nothing(temporary, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, value in {"TAO_DB": "sqlite:///mine.db", "TAO_CONFIG": "absent", "tao_lease_s": "bad"}.items():
        monkeypatch.setenv(name, value)

    async def declare_late(server):
        server.set_type(3, inverse=4)
        async with server.async_client() as graph:
            return await graph.list_assoc(4, 20, 0, 5)

    with PrivateServer(names={1: "follows"}, inverses={1: 2}, max_limit=5) as server:
        graph = server.client()
        graph.add_assoc(1, 10, 20)
        graph.add_assoc(3, 11, 20)
        assert graph.list_assoc(2, 20, 0, 5) == [10] and asyncio.run(declare_late(server)) == [11]
        assert "follows" in [each.name for each in graph.cluster_map().types]
        with pytest.raises(tao.InvalidArgument, match="limit"):
            graph.list_assoc(1, 10, 0, 6)
        with pytest.raises(tao.InvalidArgument, match="already has the inverse"):
            server.set_type(5, inverse=1)
    assert not listens(server.port) and list(tmp_path.rglob("*")) == [temporary]
    assert "leader" in server.log
    with pytest.raises(RuntimeError, match="not running"):
        server.client()


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"cache_sise": 1}, "cache_sise: there is no such setting"), ({"start_timeout_s": 0}, "within 0 s")],
)
def test_a_failure_to_start_shows_the_log(temporary, options, cause):
    with pytest.raises(RuntimeError, match=cause), PrivateServer(**options):
        pass
    assert list(temporary.iterdir()) == []


def test_it_cannot_be_pointed_at_a_database():
    with pytest.raises(ValueError, match="its own db"):
        PrivateServer(db="sqlite:///mine.db")


@pytest.mark.slow
def test_it_cleans_up_after_a_parent_whose_group_is_killed(tmp_path):
    code = (
        "import signal, tao.testing\n"
        "with tao.testing.PrivateServer() as server: print(server.port, flush=True); signal.pause()"
    )
    with Child("application", [sys.executable, "-c", code], env={"TMPDIR": tmp_path}) as parent:
        port = int(parent.wait_for(lambda: parent.output, "its server started", timeout=60))
        assert listens(port) and list(tmp_path.iterdir())
        os.killpg(parent.pid, signal.SIGKILL)
        wait_until(lambda: not listens(port) and not list(tmp_path.iterdir()), "the clean-up")


@pytest.mark.slow
def test_the_manuals_tests_pass_in_another_project(tmp_path):
    source = "\n".join(block for block in examples("clients.md", "python") if "def test_" in block)
    assert "2 passed" in run_pytest(tmp_path, source)


def test_a_project_that_does_not_use_it_loads_next_to_nothing(tmp_path):
    source = """
import signal, sys

def test_it(request):
    loaded = {name for name in sys.modules if name.split(".")[0] in ("tao", "msgspec", "sqlalchemy")}
    assert loaded == {"tao", "tao.testing", "tao.testing.server", "tao.testing.pytest_plugin"}
    assert signal.getsignal(signal.SIGINT) in (signal.default_int_handler, signal.SIG_IGN)
    assert not [name for name in request.fixturenames if "tao" in name]
"""
    assert "1 passed" in run_pytest(tmp_path, source)


def test_the_plugin_is_an_entry_point():
    project = tomllib.loads(Path(ROOT, "pyproject.toml").read_text())["project"]
    assert project["entry-points"]["pytest11"] == {PLUGIN: PLUGIN}
