"""Nodes and catalogs of a release that knows no plugins."""

from contextlib import closing

import pytest

from tests.compatibility.builds import Build
from tests.compatibility.releases import RELEASES, unpack
from tests.support.commands import Commands


@pytest.mark.slow
def test_the_old_schema_is_refused_and_an_old_node_is_named(sqlite_url):
    tao = Commands("--db", sqlite_url)
    with closing(Build("the first release", unpack(next(iter(RELEASES.values()))))) as release:
        release.tao("init", db=sqlite_url)
        assert not any(each["enabled"] for each in tao.json("plugin list"))
        for words in ("enable list-cap --set 1=1", "disable list-cap"):
            assert "run `tao migrate`" in tao.error(f"plugin {words}")
        tao("migrate")
        with release.serve(sqlite_url) as old:
            warning = (
                f"node {old.address}: plugin list-cap does not run there, since its release has no plugins"
            )
            assert tao.json("plugin enable list-cap --set 1=1")["warnings"] == [warning]
            assert warning in tao.json("status")["warnings"]
