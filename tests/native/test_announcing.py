"""Nobody runs the slow build without being told."""

import subprocess

from tao.catalog.setup import init_cluster
from tao.cli.common.builds import is_compiled
from tests.native.uncompiled import UNCOMPILED_TAO
from tests.support import child_env, run_tao


def test_the_version_names_the_build():
    assert run_tao("--version").stdout.endswith(" (compiled)\n") == is_compiled()
    slow = subprocess.check_output([*UNCOMPILED_TAO, "--version"], env=child_env(), text=True)
    assert "not compiled" in slow and "the slow one" in slow and "install a C compiler" in slow


def test_only_an_uncompiled_node_warns(server, sqlite_url, start_node):
    assert ("not compiled" in server.log) != is_compiled()
    init_cluster(sqlite_url)
    node = start_node(sqlite_url, program=UNCOMPILED_TAO, leader=False)
    assert "WARNING tao.cli.run.node_process: tao is not compiled: this build is the slow one" in node.log
