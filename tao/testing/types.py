"""Declaring a private server's types, from the test's own process."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from tao.admin.nodes import wait_for_layout
from tao.admin.session import admin_session
from tao.admin.types import fill_in_inverse, set_type
from tao.catalog.changes import commit_change
from tao.catalog.databases import Databases
from tao.catalog.setup import open_catalog
from tao.model.errors import InvalidArgument, SetupError, Unavailable
from tao.settings import Settings

_NODE_WAIT_S = 30.0


def declare_type(
    url: str, number: int, name: str | None, inverse: int | None, after_target: bool | None
) -> None:
    for each in (number, 0 if inverse is None else inverse):
        if not isinstance(each, int) or not -(2**31) <= each < 2**31:
            raise InvalidArgument(f"a type is a number that fits in 32 bits, not {each!r}")

    async def take_effect(databases: Databases) -> None:
        # Constructed, so that it reads no TAO_* variable.
        async with admin_session(Settings.model_construct(), databases) as session:
            await fill_in_inverse(session, number, lambda _: None)
            for reason in (await wait_for_layout(await session.fresh_view(), None, _NODE_WAIT_S)).values():
                raise Unavailable(f"the server did not take up type {number}: {reason}")

    # A thread, since the test may be running an event loop of its own.
    with closing(Databases(open_catalog(url))) as databases, ThreadPoolExecutor(1) as thread:
        try:
            commit_change(databases.catalog, lambda db: set_type(db, number, name, inverse, after_target))
        except SetupError as error:
            raise InvalidArgument(str(error)) from None
        thread.submit(asyncio.run, take_effect(databases)).result()
