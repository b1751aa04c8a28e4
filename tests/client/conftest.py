import asyncio
import inspect
from contextlib import ExitStack, closing

import pytest

from tao import AsyncClient, Client
from tests.client.scripted import ScriptedNode


class Awaited:
    """An AsyncClient that tests can use as they do a Client. Its loop runs only during calls."""

    def __init__(self, runner, client):
        self._runner = runner
        self._client = client

    def __getattr__(self, name):
        async def collect(items):
            return [item async for item in items]

        def call(*args, **kwargs):
            result = getattr(self._client, name)(*args, **kwargs)
            if inspect.isasyncgen(result):
                result = collect(result)
            return self._runner.run(result) if inspect.iscoroutine(result) else result

        return call


@pytest.fixture(params=["blocking", "asyncio"])
def connect(request):
    """Makes clients, of each kind in turn, for nodes or addresses."""
    with ExitStack() as stack:
        runner = stack.enter_context(asyncio.Runner()) if request.param != "blocking" else None

        def make(*nodes, **options):
            addresses = [getattr(node, "address", node) for node in nodes]
            client = (
                Awaited(runner, AsyncClient(addresses, **options)) if runner else Client(addresses, **options)
            )
            return stack.enter_context(closing(client))

        yield make


@pytest.fixture
def scripted():
    """Makes scripted nodes."""
    with ExitStack() as stack:
        yield lambda: stack.enter_context(closing(ScriptedNode()))


@pytest.fixture
def fake(scripted):
    return scripted()
