import asyncio
import threading

import pytest

from tao.admin.plugins import disable_plugin, enable_plugin
from tao.catalog.setup import open_catalog
from tests.plugins.samples import Scripted

ENTRY_POINTS = """
[tao.plugins]
first = tests.plugins.samples:Scripted
second = tests.plugins.samples:Scripted
exits = tests.plugins.samples:Exits
idle = tests.plugins.samples:Idle
hooks-peers = tests.plugins.samples:HooksPeers
no-class = tests.plugins.samples:sys
exits-on-import = exits_on_import:Anything
"""


@pytest.fixture
def package(tmp_path, monkeypatch):
    """Installs the samples for this process alone. Gives the file that lists their entry points."""
    info = tmp_path / "site" / "samples-1.0.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: samples\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(ENTRY_POINTS)
    (info.parent / "exits_on_import.py").write_text("raise SystemExit(3)")
    monkeypatch.syspath_prepend(info.parent)
    return info / "entry_points.txt"


@pytest.fixture
def gate():
    """For a hook to block on, until the test opens it or ends."""
    yield (event := threading.Event())
    event.set()


class Operator:
    """Changes a lab's plugins, and returns once the nodes that it is given have followed."""

    def __init__(self, url):
        self._url = url

    async def enable(self, name, settings, *nodes, required=False, timeout_s=30):
        with open_catalog(self._url) as catalog:
            enable_plugin(catalog, name, settings, required=required, timeout_s=timeout_s)
        await self.reach(*nodes)

    async def script(self, kind, *nodes, name="first", **options):
        Scripted.scripts[str(id(kind))] = kind
        await self.enable(name, {"script": str(id(kind))}, *nodes, **options)

    async def disable(self, name, *nodes):
        with open_catalog(self._url) as catalog:
            disable_plugin(catalog, name)
        await self.reach(*nodes)

    async def reach(self, *nodes):
        assert all(await asyncio.gather(*(node.watcher.refresh(30) for node in nodes)))
        for node in nodes:
            await node.hooks.wait_until_loaded(30)


@pytest.fixture
def operator(lab, package):
    return Operator(lab.url)
