"""An application's own modules may have any names, and neither it nor tao gets the other's."""

import os
import subprocess
import sys

import pytest

from tao import Client, Denied
from tests.support import ROOT, DevProcess, child_env, run_tao

NOT_FOR_TAO = "raise SystemExit(f'tao imported the {__name__} of the application')"
PLUGIN = """
from leader.rules import REASON
from tao.plugins import Plugin, Refuse

class Rules(Plugin):
    async def before_call(self, call, graph):
        raise Refuse(REASON)
"""
FILES = {
    "follower.py": PLUGIN,
    "leader/__init__.py": "",
    "leader/rules.py": "REASON = 'the application says no'",
    "rules-1.0.dist-info/METADATA": "Metadata-Version: 2.1\nName: rules\nVersion: 1.0\n",
    "rules-1.0.dist-info/entry_points.txt": "[tao.plugins]\nrules = follower:Rules\n",
    **{f"{name}/__init__.py": NOT_FOR_TAO for name in ("tests", "idl", "migrations", "alembic")},
}
# PYTHONPATH=. puts the application ahead of tao, as a working folder is.
APPLICATION_FIRST = {"PYTHONPATH": f".{os.pathsep}{ROOT}"}


def write_application(folder, more=()):
    for name, text in (FILES | dict.fromkeys(more, NOT_FOR_TAO)).items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)


def test_a_node_runs_in_its_folder_with_a_plugin_from_its_modules():
    node = DevProcess()
    write_application(node.folder, ["queue.py", "secrets.py", "typer.py"])
    with node, Client(node.address) as client:
        assert client.add_assoc(1, 2, 3)
        run_tao("plugin", "enable", "rules", "--timeout", 30, cwd=node.folder, env=APPLICATION_FIRST)
        with pytest.raises(Denied, match="the application says no"):
            client.add_assoc(1, 2, 4)


def test_it_can_use_a_private_server_and_fork_beside_it(tmp_path):
    write_application(tmp_path)
    code = """
import os, sys, follower, tao.testing
with tao.testing.PrivateServer() as server:
    if os.fork() == 0:
        sys.exit()
    os.wait()
    print(server.client(timeout_s=5).add_assoc(1, 2, 3), follower.REASON)
"""
    command = [sys.executable, "-c", code]
    done = subprocess.run(
        command, cwd=tmp_path, env=child_env(APPLICATION_FIRST), capture_output=True, text=True
    )
    assert done.stdout == "True the application says no\n", done.stderr
