"""Declaring a private server's types and unique fields, from the test's own process."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from tao.admin.declarations.feed import enable_feed
from tao.admin.declarations.indexes import add_index
from tao.admin.nodes import wait_for_layout
from tao.admin.session import AdminSession, admin_session
from tao.admin.types import fill_in_inverse, set_type
from tao.catalog.changes import commit_change
from tao.catalog.databases import Databases
from tao.catalog.setup import open_catalog
from tao.model.errors import InvalidArgument, SetupError, Unavailable
from tao.model.feed.kept_types import OBJECT_SPACES
from tao.settings import Settings

_NODE_WAIT_S = 30.0
_FEED_KEEP_MS = 86_400_000


def declare_type(
    url: str, number: int, name: str | None, inverse: int | None, after_target: bool | None
) -> None:
    _require_types(number, 0 if inverse is None else inverse)

    async def declare(session: AdminSession) -> None:
        commit_change(session.databases.catalog, lambda db: set_type(db, number, name, inverse, after_target))
        await fill_in_inverse(session, number, lambda _: None)

    _take_effect(url, declare, f"type {number}")


def declare_index(url: str, object_type: int, field: str, ignore_case: bool) -> None:
    _require_types(object_type)
    if not isinstance(field, str):
        raise InvalidArgument(f"a field's name is a str, not {field!r}")
    _take_effect(
        url,
        lambda session: add_index(session, object_type, field, bool(ignore_case), lambda _: None),
        f"unique field {field!r}",
    )


def declare_feed(url: str, assoc_types: Sequence[int], object_types: Sequence[int]) -> None:
    _require_types(*assoc_types, *object_types)
    spaces = [*assoc_types, *(each + OBJECT_SPACES for each in object_types)]
    _take_effect(url, lambda session: enable_feed(session, spaces, _FEED_KEEP_MS), "the change feed")


def _require_types(*numbers: int) -> None:
    for each in numbers:
        if not isinstance(each, int) or not -(2**31) <= each < 2**31:
            raise InvalidArgument(f"a type is a number that fits in 32 bits, not {each!r}")


def _take_effect(url: str, declare: Callable[[AdminSession], Awaitable[object]], what: str) -> None:
    async def run(databases: Databases) -> None:
        # Constructed, so that it reads no TAO_* variable.
        async with admin_session(Settings.model_construct(), databases) as session:
            await declare(session)
            for reason in (await wait_for_layout(await session.fresh_view(), None, _NODE_WAIT_S)).values():
                raise Unavailable(f"the server did not take up {what}: {reason}")

    # A thread, since the test may be running an event loop of its own.
    with closing(Databases(open_catalog(url))) as databases, ThreadPoolExecutor(1) as thread:
        try:
            thread.submit(asyncio.run, run(databases)).result()
        except SetupError as error:
            raise InvalidArgument(str(error)) from None
