"""A cached object, or the knowledge that there is none."""

from msgspec.structs import replace

from tao.cache.entry import BaseEntry, Bounds
from tao.wire.peer_messages import Change, Fetch, Snapshot, StoredObject


class ObjectEntry(BaseEntry, gc=False):
    stored: StoredObject | None

    def size_in_bytes(self) -> int:
        return 0 if self.stored is None else 170 + len(self.stored.fields)

    def changed(self, change: Change, bounds: Bounds) -> "ObjectEntry | None":
        """A change carries the whole object, so it applies to any earlier version."""
        version = 0 if change.stored_object is None else change.after
        return replace(self, version=version, as_of=change.after, stored=change.stored_object)

    def trimmed(self, bounds: Bounds) -> "ObjectEntry":
        return self

    def extract(self, fetch: Fetch, as_of: int, now: float) -> Snapshot:
        life_ms = None if self.expires_at is None else max(0, int((self.expires_at - now) * 1000))
        return Snapshot(version=self.version, as_of=as_of, stored_object=self.stored, life_ms=life_ms)
