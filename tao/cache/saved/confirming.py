"""Checks the versions of restored entries in the background, so that their first reads are hits."""

import asyncio
from collections.abc import Callable
from time import monotonic

from tao.cache.entries import Entries
from tao.cache.fill import Filled
from tao.cache.format.entry import Entry
from tao.concurrency.background import result_of
from tao.concurrency.promises import Promise
from tao.messages.peer import Fetch
from tao.model.keys import join_key

_BATCH = 256
_RETRY_S = 0.1
_AFTER_FAILURE_S = 1.0
_ATTEMPTS = 3  # An entry that is left is checked when it is first read.


class Confirming:
    def __init__(
        self, entries: Entries, start_fill: Callable[[Fetch], Promise], is_current: Callable[[], bool]
    ) -> None:
        self._entries = entries
        self._start_fill = start_fill
        self._is_current = is_current
        self._entry = Entry()

    async def run(self) -> None:
        place = 0
        while True:
            keys, place = self._entries.table.keys_from(place)
            for start in range(0, len(keys), _BATCH):
                await self._confirm(keys[start : start + _BATCH])
            if not place:
                return

    async def _confirm(self, keys: list[tuple[int, int]]) -> None:
        for _ in range(_ATTEMPTS):
            while not self._is_current():
                await asyncio.sleep(_RETRY_S)
            began = monotonic()
            fills = [self._start_fill(Fetch(join_key(*key))) for key in keys if self._is_restored(*key)]
            for fill in fills:
                await result_of(fill)
            await asyncio.sleep(min(_RETRY_S, monotonic() - began))  # Callers get at least half of the time.
            if all(isinstance(each.result(), Filled) for each in fills):
                return
            await asyncio.sleep(_AFTER_FAILURE_S)

    def _is_restored(self, space: int, id_: int) -> bool:
        table = self._entries.table
        if not table.find(space, id_, False):
            return False
        self._entry.open(table.buffer, table.at)
        return self._entries.is_restored(self._entry)
