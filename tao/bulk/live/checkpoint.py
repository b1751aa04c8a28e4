"""How far a copy has got, in a file of the user's, so that the same command goes on from there."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

import msgspec

from tao.bulk.live.edges import Pair
from tao.bulk.live.table import Key


class Position(msgspec.Struct):
    after: Key | None = None
    rows: int = 0
    unchecked: list[Pair] = []  # They may have been written, and the table has not been read since.


class Checkpoint:
    def __init__(self, *identity: object) -> None:
        """`identity` is all that makes two copies the same one."""
        folder = Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state"))
        name = hashlib.sha256(ascii(identity).encode()).hexdigest()[:32]
        self._path = folder / "tao" / "imports" / name
        self.failure: str | None = None  # Why it cannot be saved. A copy is still worth making.

    def load(self) -> Position:
        try:
            return msgspec.msgpack.decode(self._path.read_bytes(), type=Position)
        except (OSError, msgspec.DecodeError):
            return Position()

    def save(self, position: Position) -> None:
        if position.after is not None:  # SQL reads a date or a decimal back from its text.
            position.after = tuple(
                each if isinstance(each, int | bytes) else str(each) for each in position.after
            )
        try:
            self._path.parent.mkdir(0o700, parents=True, exist_ok=True)
            (unfinished := self._path.with_suffix(f".{os.getpid()}")).write_bytes(
                msgspec.msgpack.encode(position)
            )
            unfinished.replace(self._path)
        except OSError as error:
            self.failure = f"{self._path.parent} cannot be written ({error.strerror})"

    def rewind(self) -> None:
        self.save(Position(unchecked=self.load().unchecked))

    def remove(self) -> None:
        with suppress(OSError):
            self._path.unlink()
