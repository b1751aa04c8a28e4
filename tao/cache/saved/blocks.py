"""Copies entries between a table and blocks of bytes.

A block runs from the most recently used, and is read from its end, so that plain insertion rebuilds the
order. So each entry is followed by its key, its partition's number and its size.
"""

from tao.cache.entries import Entries
from tao.cache.format.constants import ANSWERS
from tao.cache.format.entry import Entry
from tao.cache.tables.partitions import Partition
from tao.model.keys import slot_of_id
from tao.native import memory

_TRAILER = 18
_LOOK_AHEAD = 512


class Blocks:
    def __init__(self, entries: Entries) -> None:
        self.count = 0  # Of the entries that have been copied.
        self._entries = entries
        self._table = entries.table
        self._entry = Entry()

    def take(self, partition: Partition, block: bytearray, enough: int) -> int:
        """Fills the block with the next entries of the partition's walk. Returns its size, 0 at the end."""
        table, entry, at = self._table, self._entry, 0
        while at < enough and table.walk_on(partition):
            table.open_whole()
            entry.open(table.buffer, table.at)
            if table.space != ANSWERS and self._entries.is_kept(entry, table.id):
                memory.reserve(block, at + entry.size + _TRAILER)
                memory.copy(block, at, table.buffer, table.at, entry.size)
                at += entry.size
                memory.store(block, at, 5, table.space)
                memory.store(block, at + 5, 8, table.id)
                memory.store(block, at + 13, 1, partition.number)
                memory.store(block, at + 14, 4, entry.size)
                at += _TRAILER
                self.count += 1
        return at

    def put(
        self, block: bytearray, end: int, slots: bytearray, partitions: list[Partition], clock_shift_s: float
    ) -> None:
        """Keeps the entries of each slot whose byte is set. `partitions` go by the block's numbers."""
        entry, ahead = self._entry, end
        while end:
            while ahead and end - ahead < _LOOK_AHEAD:  # Waiting for each bucket was over half of a load.
                at = ahead - _TRAILER
                self._table.prefetch(memory.load(block, at, 5), memory.load(block, at + 5, 8))
                ahead = at - memory.load(block, at + 14, 4)
            at = end - _TRAILER
            space, id_ = memory.load(block, at, 5), memory.load(block, at + 5, 8)
            size = memory.load(block, at + 14, 4)
            end = at - size
            if memory.byte(slots, slot_of_id(id_)):
                payload = block[end:at]
                entry.open(payload, 0)
                entry.restore(clock_shift_s)
                asker = partitions[memory.byte(block, at + 13)]
                self._table.put_new(space, id_, payload, self._entries.partition_of(space, entry, asker))
                self.count += 1
