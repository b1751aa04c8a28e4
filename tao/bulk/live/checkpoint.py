"""How far a copy has got, in a file of the user's, so that the same command goes on from there."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

import msgspec

from tao.bulk.live.edges import Pair, Tally
from tao.bulk.live.table import Key

_MAX_MARKS = 200


class Position(msgspec.Struct):
    after: Key | None = None
    rows: int = 0
    unchecked: list[Pair] = []  # They may have been written, and the table has not been read since.
    tally: Tally = msgspec.field(default_factory=Tally)
    marks: list[Key] = []  # Keys spread evenly up to `after`, at which the copy can be checked.
    ranges: int = 0
    ranges_per_mark: int = 1

    def advance(self, last: Key, rows: int, tally: Tally) -> None:
        """Past one more range, which ends at `last`."""
        # SQL reads a date or a decimal back from its text.
        self.after = tuple(each if isinstance(each, int | bytes | None) else str(each) for each in last)
        self.rows, self.tally, self.unchecked = rows, tally, []
        self.ranges += 1
        if self.ranges % self.ranges_per_mark == 0:
            self.marks.append(self.after)
        if len(self.marks) == _MAX_MARKS:
            self.marks, self.ranges_per_mark = self.marks[1::2], 2 * self.ranges_per_mark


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
