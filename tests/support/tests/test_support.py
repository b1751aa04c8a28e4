"""The harness's own promises, on which the fault tests rest."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pymysql
import pytest
from sqlalchemy import create_engine, inspect, make_url

from tao import Client
from tao.catalog.setup import init_cluster
from tests.support import Child, child_env, free_port, wait_until

RUN_WITH_A_CHILD = """
import signal, sys
from tests.support import Child

listener = "import signal, socket; s = socket.create_server(('127.0.0.1', 0))"
listener += "; print(s.getsockname()[1]); signal.pause()"
child = Child("listener", [sys.executable, "-uc", listener]).start()
port = child.wait_for(lambda: child.output.endswith("\\n") and child.output.strip(), "it listened")
child.pause()
print(port, child.folder, flush=True)
signal.pause()
"""


def is_free(port):
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return False
    return True


def test_children_and_their_folders_do_not_outlive_a_killed_run():
    with Child("run", [sys.executable, "-c", RUN_WITH_A_CHILD]) as run:
        run.wait_for(lambda: run.output.endswith("\n"), "it started a child")
        port, folder = run.output.split()
        assert not is_free(int(port))
        run.kill()
        wait_until(lambda: is_free(int(port)) and not Path(folder).exists())


def test_a_child_that_dies_is_reported_with_its_log():
    child = Child("doomed", [sys.executable, "-c", "exit('out of cheese')"])
    with child, pytest.raises(AssertionError, match=r"(?s)exited with 1.*out of cheese"):
        child.wait_for(lambda: False, "it was ready")


def test_children_do_not_inherit_settings(monkeypatch):
    monkeypatch.setenv("TAO_DB", "sqlite:///precious.db")
    env = child_env({"TAO_LEASE_S": 1})
    assert {name: value for name, value in env.items() if name.startswith("TAO_")} == {"TAO_LEASE_S": "1"}
    assert env["PATH"] == os.environ["PATH"]


on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


@on_linux
def test_a_free_port_is_held_but_refuses_connections_and_takes_a_server():
    address = "127.0.0.1", free_port()
    with socket.socket() as stranger, pytest.raises(OSError, match="in use"):
        stranger.bind(address)
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(address)
    with socket.create_server(address):
        socket.create_connection(address).close()


@on_linux
@pytest.mark.parametrize("env", [{}, {"PYTHONHASHSEED": 1}], ids=["forked", "new"])
def test_a_node_takes_faults_alike_whether_or_not_it_is_a_fork(sqlite_url, start_node, env):
    init_cluster(sqlite_url)
    node = start_node(sqlite_url, env=env, zone="east", lease_s=30)
    assert isinstance(node.process, subprocess.Popen) == bool(env) and os.getpgid(node.pid) == node.pid
    with Client(node.address) as client:
        wait_until(lambda: [each.zone for each in client.cluster_map().nodes] == ["east"])
    node.pause()
    assert "State:\tT" in Path(f"/proc/{node.pid}/status").read_text()
    with pytest.raises(subprocess.TimeoutExpired):
        node.wait(0)
    assert node.terminate() == 0 and "it is stopping" in node.log
    assert node.start().kill() == -signal.SIGKILL and not node.running


def test_a_database_starts_empty(db_url):
    engine = create_engine(db_url)
    assert inspect(engine).get_table_names() == []
    engine.dispose()


def test_a_private_server_freezes_and_keeps_commits_across_a_kill(start_mysql):
    server = start_mysql("--max-connections=77")
    table = f"{make_url(server.create_database()).database}.t"
    server.execute(f"CREATE TABLE {table} (n INT)")
    server.execute(f"INSERT INTO {table} VALUES (7)")

    server.freeze()
    with pytest.raises(pymysql.OperationalError, match="timed out"):
        pymysql.connect(host="127.0.0.1", port=server.port, user="root", read_timeout=0.2)
    server.thaw()
    assert server.execute("SELECT @@max_connections") == [(77,)]

    server.kill()
    server.restart()
    assert server.execute(f"SELECT n FROM {table}") == [(7,)]
    assert server.stop() == 0
