"""Plugins during an upgrade, while nodes of the last release still serve."""

from contextlib import closing

import pytest

from tao import Denied
from tests.compatibility.builds import Build, connect
from tests.compatibility.releases import LAST, RELEASES, unpack
from tests.support.commands import Commands


@pytest.mark.slow
def test_an_old_node_runs_a_plugin_that_this_build_enables(sqlite_url):
    tao = Commands("--db", sqlite_url)
    with closing(Build("the last release", unpack(RELEASES[LAST]))) as release:
        release.tao("init", db=sqlite_url)
        tao("migrate")
        with release.serve(sqlite_url) as old, connect(old) as client:
            assert tao.json("plugin enable list-cap --set 1=1")["warnings"] == []
            assert client.add_assoc(1, 2, 3)
            with pytest.raises(Denied):
                client.add_assoc(1, 2, 4)
            tao("plugin disable list-cap")
            assert client.add_assoc(1, 2, 4)
