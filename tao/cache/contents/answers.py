"""Answers that a list's own entry does not hold: pages past its prefix, and lookups beyond its points.

Each answer is a record of its own, under a hash of the list, its version and the query. So a change never has
to find or rewrite answers: they stop matching, and the LRU order evicts them. An answer is trusted exactly as
far as its list's entry is.
"""

import secrets

from tao.cache.entries import Entries
from tao.cache.format.constants import ANSWERS, LOOKUP
from tao.cache.format.entry import Entry
from tao.cache.query import CacheQuery
from tao.cache.tables.partitions import Partition
from tao.model.keys import slot_of_id
from tao.model.slots import SLOT_COUNT
from tao.native import memory

_HEAD_WORDS = 6
_SEEN_PLACES = 65_536
_RECORD_OVERHEAD = 4096  # The table grows by pages.


class Answers:
    def __init__(self, entries: Entries) -> None:
        self._entries = entries
        self._table = entries.table
        self._message = bytearray(8 * _HEAD_WORDS)
        self._secret = secrets.randbits(63)  # So that no caller can choose queries that collide.
        self._salts = bytearray(8 * SLOT_COUNT)
        self._seen = bytearray(2 * _SEEN_PLACES)

    def select(self, query: CacheQuery, entry: Entry, view: Entry) -> Entry | None:
        """Selects the query's rows from `entry`, or else from a kept answer, at which it points `view`.

        Returns whichever has the rows, or None. `view` may be `entry` itself, but then `entry` cannot be used
        after a result of None.
        """
        if query.select(entry):
            return entry
        as_of, trusted_at = entry.as_of, entry.trusted_at
        if not self.open(query, entry.version, view):
            return None
        view.as_of, view.trusted_at = as_of, trusted_at
        return view if query.select(view) else None

    def open(self, query: CacheQuery, version: int, view: Entry) -> bool:
        if not self._table.find(ANSWERS, self._hash(query, version), True):
            return False
        view.open(self._table.buffer, self._table.at)
        return view.version == version and self._entries.is_kept(view, query.id)

    def keep(self, query: CacheQuery, answer: Entry, partition: Partition) -> None:
        """Most answers are never asked for again, so one that would evict is kept only the second time."""
        number, partitions = self._hash(query, answer.version), self._entries.partitions
        if partitions.used(partition) + answer.size + _RECORD_OVERHEAD > partitions.limit(partition):
            at, mark = 2 * (number & _SEEN_PLACES - 1), number >> 48
            if memory.load(self._seen, at, 2) != mark:
                memory.store(self._seen, at, 2, mark)
                return
        self._table.put(ANSWERS, number, answer.buffer, partition)

    def forget_slot(self, slot: int) -> None:
        """For rows that may have changed though their list's version has not."""
        memory.set_word(self._salts, slot, memory.word(self._salts, slot) + 1)

    def _hash(self, query: CacheQuery, version: int) -> int:
        """Python hashes bytes with SipHash, to 64 bits."""
        words = self._message
        memory.reserve(words, 8 * (_HEAD_WORDS + query.id_count))
        memory.set_word(words, 0, self._secret)
        memory.set_word(words, 1, memory.word(self._salts, slot_of_id(query.id)))
        memory.set_word(words, 2, query.space)
        memory.set_word(words, 3, query.id)
        memory.set_word(words, 4, version)
        memory.set_word(words, 5, 0 if query.kind == LOOKUP else hash(query.signature()))
        for place in range(query.id_count):
            memory.set_word(words, _HEAD_WORDS + place, query.to_id(place))
        return hash(memory.to_bytes(words, 0, 8 * (_HEAD_WORDS + query.id_count)))
