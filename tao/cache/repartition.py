"""Brings a cache into line with namespaces that have changed, in steps short enough to serve between."""

from collections.abc import Iterator

from tao.cache.entries import Entries
from tao.cache.format.entry import Entry

_EVICTIONS_PER_STEP = 500


def move_misplaced(entries: Entries) -> Iterator[None]:
    """Moves each entry whose type has gone to another namespace."""
    table, partitions, entry, place = entries.table, entries.partitions, Entry(), 0
    while True:
        keys, place = table.keys_from(place)
        for space, id_ in keys:
            if table.find(space, id_, False):
                entry.open(table.buffer, table.at)
                current = partitions.all[table.partition_number]
                proper = entries.partition_of(space, entry, partitions.named(current.name))
                if proper is not current:
                    table.put(space, id_, table.buffer[table.at : table.at + entry.size], proper)
            yield
        if not place:
            return


def evict_excess(entries: Entries) -> Iterator[None]:
    while entries.table.evict_excess(_EVICTIONS_PER_STEP):
        yield
