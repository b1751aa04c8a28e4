"""The stored form of an entry's changes: a MessagePack array, with an array for each change."""

from msgspec import msgpack

UPDATED, CREATED, REMOVED = 0, 1, 2

# What happened; from_id, to_id, id, time, rank, version, hidden and data.
EdgeChange = tuple[int, int, int, int, int, int, int, bool, bytes]
# What happened; id, created_at, version, expires_at and the packed fields.
ObjectChange = tuple[int, int, int, int, int | None, bytes]

pack_changes = msgpack.encode
unpack_edge_changes = msgpack.Decoder(list[EdgeChange]).decode
unpack_object_changes = msgpack.Decoder(list[ObjectChange]).decode
