import asyncio
import inspect
from contextlib import ExitStack, closing

import pytest

from tao import AsyncClient, Client
from tests.client.scripted import ScriptedNode

WITH_OLD_NODES = "asyncio, old nodes"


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


@pytest.fixture(params=["blocking", "asyncio", WITH_OLD_NODES])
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


# For tests of what old nodes cannot do.
with_new_nodes = pytest.mark.parametrize("connect", ["blocking", "asyncio"], indirect=True)


@pytest.fixture
def scripted(request):
    """Makes scripted nodes."""
    is_old = (
        hasattr(request.node, "callspec") and request.node.callspec.params.get("connect") == WITH_OLD_NODES
    )
    with ExitStack() as stack:
        yield lambda: stack.enter_context(closing(ScriptedNode(is_old)))


@pytest.fixture
def fake(scripted):
    return scripted()
