"""The writes that an attempt keeps for its commit, and what each of them does to an edge or an object."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import time_ns
from typing import Any, NamedTuple, TypeVar

from msgspec.structs import replace

from tao.messages.public import EdgeWrite, ObjectWrite, WriteResult
from tao.model.errors import InvalidArgument

W = TypeVar("W", EdgeWrite, ObjectWrite)

# Provisional ids, versions and tie-breakers count up from here, above any that a node has given.
PROVISIONAL = 2**62


class Stamp(NamedTuple):
    """What stands in for the version and the time that a leader will give a write."""

    number: int
    now_ms: int


class Effect(NamedTuple):
    number: int
    apply: Callable[[Any], Any]  # Maps the edge or object before the write, or None, to its state after.
    removed_at: int | None = None  # The time of a removal that has one.


class WriteLog:
    def __init__(self) -> None:
        # Each write with the result that the function was given. A write without a result is a check.
        self.edges: list[tuple[EdgeWrite, WriteResult | None]] = []
        self.objects: list[tuple[ObjectWrite, WriteResult | None]] = []
        self._last = Stamp(PROVISIONAL, 0)
        self._appended_to: list[list[Any]] = []

    def stamp(self) -> Stamp:
        self._last = Stamp(self._last.number + 1, max(self._last.now_ms, time_ns() // 1_000_000))
        return self._last

    def append(self, items: list[Any], item: object) -> None:
        """Every change that a write makes goes through here, so that `all_or_none` can undo it."""
        items.append(item)
        self._appended_to.append(items)

    @contextmanager
    def all_or_none(self) -> Iterator[None]:
        before = len(self._appended_to)
        try:
            yield
        except BaseException:
            while len(self._appended_to) > before:
                self._appended_to.pop().pop()
            raise


def has_condition(write: EdgeWrite | ObjectWrite) -> bool:
    if write.if_version is not None and write.if_version < 0:
        raise InvalidArgument("if_version must not be negative")
    return write.if_version is not None or bool(write.if_exists)


def unconditional(write: W) -> W:
    """The write as it is sent. Its conditions were judged by reads that the commit checks."""
    return replace(write, if_version=None, if_exists=None)
