"""The file of a saved cache: a mark, a header, blocks of entries, and an empty block.

Each block has its length and a checksum. Nothing is synced to disk, since a torn file is only a cold start.
"""

import os
import tempfile
import time
import zlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from io import BufferedReader
from pathlib import Path
from struct import Struct
from typing import BinaryIO

import msgspec

from tao.cache.entries import Entries
from tao.cache.saved.blocks import Blocks
from tao.model.errors import SetupError
from tao.model.limits import MIB
from tao.model.slots import SLOT_COUNT
from tao.native import memory

FORMAT = 1  # It must rise with any change to the bytes of an entry or a block.

_MARK = b"tao cache\n"
_WORD = Struct(">I")
_BLOCK_BYTES = MIB
_DAMAGED = "it is damaged"


class Origin(msgspec.Struct, frozen=True):
    """What the entries' versions and lifetimes depend on."""

    cluster_id: str
    incarnations: Mapping[str, int | None]
    ttl_s: float | None


class _Header(msgspec.Struct):
    origin: Origin
    namespaces: list[str | None]  # By the partition's number.
    length: int  # Of the table, as is the next.
    bytes: int
    saved_at: float
    saved_at_monotonic: float


class UnusableFile(Exception):
    pass


def checked_path(text: str) -> Path:
    """Raises SetupError now if a stop would be unable to save there."""
    path = Path(os.path.realpath(text))
    try:
        if path.exists() and not path.is_file():
            raise SetupError(f"cache_file {text} is not a plain file")
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise SetupError(f"cache_file {text} cannot be written: {error.strerror}") from None
    return path


def save_cache(entries: Entries, path: Path, origin: Origin, deadline: float) -> int:
    """Saves the most recently used first, until the deadline. Returns how many entries it saved."""
    partitions, blocks, block = entries.partitions.all, Blocks(entries), bytearray()
    header = _Header(
        origin,
        [each.name for each in partitions],
        entries.table.length,
        entries.table.bytes,
        time.time(),
        time.monotonic(),
    )
    unfinished = path.with_name(path.name + ".new")
    unfinished.unlink(missing_ok=True)
    try:
        with open(unfinished, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(_MARK + _WORD.pack(FORMAT))
            _write_block(file, msgspec.json.encode(header))
            walking = list(partitions)
            for each in walking:
                entries.table.begin_walk(each)
            while walking and time.monotonic() < deadline:
                if size := blocks.take(each := walking.pop(0), block, _BLOCK_BYTES):
                    with memoryview(block) as view:
                        _write_block(file, view[:size])
                    walking.append(each)
            _write_block(file, b"")
        _make_way(path)
        unfinished.rename(path)
    finally:
        unfinished.unlink(missing_ok=True)
    return blocks.count


def load_cache(entries: Entries, path: Path, origin: Origin, slots: Iterable[int]) -> None:
    """Fills an empty cache with these slots' entries. Raises UnusableFile before it has loaded any."""
    wanted = bytearray(SLOT_COUNT)
    for slot in slots:
        wanted[slot] = 1
    with path.open("rb") as file:
        header = _read_header(file)
        _require_same(header.origin, origin)
        starts, block = [file.tell()], bytearray()
        while _read_block(file, block):
            starts.append(file.tell())
        if file.read(1):
            raise UnusableFile(_DAMAGED)
        away_s = max(0, time.time() - header.saved_at)
        clock_shift_s = time.monotonic() - away_s - header.saved_at_monotonic
        partitions, blocks = [entries.partitions.named(name) for name in header.namespaces], Blocks(entries)
        room = min(1, entries.partitions.max_bytes / max(1, header.bytes))
        entries.table.expect(int(header.length * room))
        entries.distrust(0, SLOT_COUNT - 1, False)
        entries.restored_before = entries.trust_clock
        for start in reversed(starts):
            file.seek(start)
            blocks.put(block, _read_block(file, block), wanted, partitions, clock_shift_s)


def _make_way(path: Path) -> None:
    """A file without the mark may be one that was named by mistake, so it is kept under another name."""
    with suppress(FileNotFoundError), path.open("rb") as file:
        if _MARK.startswith(file.read(len(_MARK))):
            path.unlink()  # A rename over it would have ext4 write the new file out first.
        else:
            descriptor, name = tempfile.mkstemp(prefix=f"{path.name}.ignored-", dir=path.parent)
            os.close(descriptor)
            path.rename(name)


def _write_block(file: BinaryIO, block: bytes | memoryview) -> None:
    length = _WORD.pack(len(block))
    file.write(length + _WORD.pack(zlib.crc32(block, zlib.crc32(length))))
    file.write(block)


def _read_block(file: BufferedReader, block: bytearray) -> int:
    """Returns its size. The buffer is used again, since fresh memory costs more than the read."""
    length, checksum = file.read(_WORD.size), file.read(_WORD.size)
    if len(checksum) < _WORD.size or int.from_bytes(length) > os.fstat(file.fileno()).st_size - file.tell():
        raise UnusableFile(_DAMAGED)
    memory.reserve(block, size := int.from_bytes(length))
    with memoryview(block) as whole, whole[:size] as view:
        if file.readinto(view) < size or zlib.crc32(view, zlib.crc32(length)) != int.from_bytes(checksum):
            raise UnusableFile(_DAMAGED)
    return size


def _read_header(file: BufferedReader) -> _Header:
    if file.read(len(_MARK)) != _MARK:
        raise UnusableFile(f"{_DAMAGED}, or is not a saved cache")
    if (found := int.from_bytes(file.read(_WORD.size))) != FORMAT:
        raise UnusableFile(f"it is in format {found}, and this tao reads format {FORMAT}")
    size = _read_block(file, block := bytearray())
    try:
        return msgspec.json.decode(block[:size], type=_Header)
    except msgspec.DecodeError:
        raise UnusableFile(_DAMAGED) from None


def _require_same(saved: Origin, own: Origin) -> None:
    if saved.cluster_id != own.cluster_id:
        raise UnusableFile("it is from another cluster")
    for name in sorted({*saved.incarnations, *own.incarnations}):
        if name not in own.incarnations or saved.incarnations.get(name) != own.incarnations[name]:
            raise UnusableFile(f"database {name} has since been restored, promoted or removed")
    if saved.ttl_s != own.ttl_s:
        raise UnusableFile("it was saved with another cache_ttl_s")
