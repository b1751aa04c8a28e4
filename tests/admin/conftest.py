import asyncio

import pytest

from tests.support.commands import Commands

# Short enough that nodes see a change of the catalog soon, and long enough to survive a busy machine.
LEASE_S = 6


class Operator:
    """The cluster commands, on a thread, so that the nodes on this event loop go on."""

    def __init__(self, lab):
        self._lab = lab
        self._commands = Commands("--db", lab.url)

    async def __call__(self, words, *more):
        return await asyncio.to_thread(self._commands, words, *more)

    async def json(self, words, *more):
        return await asyncio.to_thread(self._commands.json, words, *more)

    async def error(self, words, *more):
        return await asyncio.to_thread(self._commands.error, words, *more)

    async def run(self, words, *more):
        return await asyncio.to_thread(self._commands.run, words, *more)

    async def node(self, shard="s0", **settings):
        return await self._lab.node(shard=shard, lease_s=LEASE_S, **settings)

    async def slots(self, tier):
        return {each["name"]: each["slots"] for each in (await self.json("status"))[tier]}


@pytest.fixture
def tao(lab):
    return Operator(lab)


@pytest.fixture
def second_url(tmp_path):
    return f"sqlite:///{tmp_path / 'second.db'}"
