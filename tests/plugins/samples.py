"""Plugins for the tests. On a lab's nodes they run in the test's process, which gives them their hooks."""

import sys
from typing import ClassVar

from tao.plugins import Plugin


class Scripted(Plugin):
    """Its setting names one of `scripts`, a subclass that it then becomes."""

    scripts: ClassVar[dict] = {}

    def __new__(cls, settings):
        return cls.scripts[settings["script"]]({})


class Exits(Plugin):
    def __init__(self, settings):
        sys.exit("no licence")


class Idle(Plugin):
    pass


class HooksPeers(Plugin):
    calls = ("peerCommit",)

    async def before_call(self, call, graph):
        pass
