"""Both Python clients behind AsyncClient's interface, so that one program can drive either."""

import asyncio
import inspect

import tao

KINDS = ("Client", "AsyncClient")


class AnyClient:
    """A method that iterates gives a list. `used` names the methods that were called."""

    def __init__(self, kind, addresses, **options):
        self._client = getattr(tao, kind)(addresses, timeout_s=40, **options)
        self.used = set()

    async def __aenter__(self):
        return self

    async def __aexit__(self, *_):
        await self.close()

    def __getattr__(self, name):
        method = getattr(self._client, name)
        self.used.add(name)
        if not callable(method):
            return method

        def call_blocking(*args, **kwargs):
            result = method(*args, **kwargs)
            return list(result) if hasattr(result, "__next__") else result

        async def call(*args, **kwargs):
            if isinstance(self._client, tao.Client):
                return await asyncio.to_thread(call_blocking, *args, **kwargs)
            result = method(*args, **kwargs)
            if hasattr(result, "__aiter__"):
                return [item async for item in result]
            return await result if inspect.isawaitable(result) else result

        return call
