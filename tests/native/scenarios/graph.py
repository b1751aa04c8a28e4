"""A small random graph of extreme numbers, which answers fetches and makes changes as a leader would."""

from tao.cache.contents.snapshots import to_entry, to_snapshot
from tao.messages.peer import Change, Fetch, Snapshot, StoredObject
from tao.model.keys import is_object_key, list_key, object_key
from tao.model.packed import Row, pack
from tao.model.values import pack_fields
from tests.native.scenarios.damage import damaged
from tests.native.scenarios.values import blob, integer, real, text

_LAST_SEQUENCE = 2**63 - 1


class Graph:
    def __init__(self, rng, is_linked=False):
        """If it `is_linked`, most edges lead to ids that have lists."""
        self._rng = rng
        self.types = rng.sample([0, 1, -1, -(2**31), 2**31 - 1], 2)
        self.ids = [integer(rng) for _ in range(3)]
        self.to_ids = sorted({integer(rng) for _ in range(rng.choice([4, 40]))})
        if is_linked:
            self.ids = self.to_ids[:8]
        # Columns are as wide as their values need, so some graphs have only small ones.
        bits = rng.choice([8, 32, 64])
        self.times = [integer(rng, bits) for _ in range(6)]
        self.ranks = [integer(rng, min(bits, 32)) for _ in range(rng.choice([1, 4]))]
        self._sequence = rng.choice([1, 2**31 - 20, 2**32 - 20, _LAST_SEQUENCE - 10_000])
        self._lists = {list_key(space, id_): {} for space in self.types for id_ in self.ids}
        self._objects = dict.fromkeys(map(object_key, self.ids))
        self._versions = dict.fromkeys([*self._lists, *self._objects], 0)
        self.has_damage = rng.random() < 0.5
        for _ in range(60 if is_linked else 20):
            self.change()

    def change(self):
        key = self._rng.choice(list(self._versions))
        self._sequence += 1
        change = Change(key, self._versions[key], self._sequence)
        self._versions[key] = self._sequence
        if is_object_key(key):
            change.stored_object = self._objects[key] = self._new_object()
            return change
        rows, rng = self._lists[key], self._rng
        touched = rng.sample(self.to_ids, rng.randint(1, len(self.to_ids) // 2 + 1))
        change.removed = [to_id for to_id in touched if to_id in rows and rng.random() < 0.3]
        written = [self._new_row(to_id) for to_id in touched if to_id not in change.removed]
        rows.update({row.to_id: row for row in written})
        for to_id in change.removed:
            del rows[to_id]
        change.written = pack(row.without_large_data() for row in written)
        change.count = sum(not row.hidden for row in rows.values())
        return change

    def snapshot(self, fetch):
        """None for a page of hidden edges, which only a database can give."""
        key, version = fetch.key, self._versions.get(fetch.key, 0)
        if is_object_key(key):
            return Snapshot(version, self._sequence, stored_object=self._objects.get(key))
        rows = sorted(self._lists.get(key, {}).values(), key=lambda row: row.place, reverse=True)
        shown = [row for row in rows if not row.hidden]
        asked = [row for row in rows if row.to_id in (fetch.to_ids or ())]
        whole = Snapshot(version, self._sequence, len(shown), pack(shown), pack(asked))
        entry = to_entry(Fetch(key, len(shown) + 1, fetch.to_ids), whole)
        return to_snapshot(entry, fetch, self._sequence, 0.0)

    def _new_row(self, to_id):
        rng, seq = self._rng, self._sequence
        time, rank, data = rng.choice(self.times), rng.choice(self.ranks), rng.choice([b"", blob(rng)])
        return Row(to_id, time, rng.choice([1, seq]), integer(rng), seq, rank, rng.random() < 0.1, data)

    def _new_object(self):
        rng = self._rng
        if rng.random() < 0.1:
            return None
        makers = rng.choices([integer, integer, real, text, blob, _flag], k=rng.choice([0, 1, 3, 15, 16]))
        fields = pack_fields({f"{text(rng)}{index}": make(rng) for index, make in enumerate(makers)})
        if self.has_damage and rng.random() < 0.7:
            fields = damaged(rng, fields)
        return StoredObject(integer(rng, 32), integer(rng), fields, rng.choice([None, integer(rng)]))


def _flag(rng):
    return rng.random() < 0.5
