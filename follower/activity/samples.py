"""A bounded, weighted sample of one measure of the last few seconds' calls, such as their writes.

This is threshold sampling. An amount of at least `step` is kept as it is. A smaller amount is kept with the
chance amount / step, and then weighs `step`. So the weights of any chosen samples add up to a fair estimate,
and one sample serves for keys, types and clients. The step follows the load: a quiet node keeps nearly
everything, and a busy node takes a few hundred samples a second, however many calls it answers.
"""

from collections.abc import Iterator
from struct import iter_unpack
from typing import NamedTuple

from follower.activity.subjects import Subject
from tao.native import memory

MAX_SAMPLES = 4096  # In one window.

_MAX_SAMPLES = MAX_SAMPLES
_MULTIPLIER = 0x5851F42D4C957F2D
_NO_SPACE = -(2**32)
_SAMPLE_BYTES = 32  # Four words: the weight, the space, the id, and whether there is an id.


class Caller(NamedTuple):
    token: str  # Its name.
    host: str
    namespace: str | None


class Samples:
    def __init__(self, least_step: int) -> None:
        self.step = self._least_step = least_step
        self._random = 1
        self._words = bytearray()
        self._callers: list[Caller] = []
        self._earlier: tuple[bytes, list[Caller]] = b"", []  # Those of the window before.

    def below(self, bound: int) -> int:
        """A random number from 0 up to the bound, which must be under 2**39."""
        self._random = memory.multiply(self._random, _MULTIPLIER)
        return (self._random >> 40 & 0xFFFFFF) * bound >> 24

    def draw(self, amount: int) -> int:
        """The weight with which to keep this amount, or 0 if it is not kept."""
        if amount >= self.step:
            return amount
        return self.step if self.below(self.step) < amount else 0

    def add(self, weight: int, space: int | None, id_: int | None, caller: Caller) -> None:
        at = 4 * len(self._callers)
        memory.reserve(self._words, 8 * at + _SAMPLE_BYTES)
        memory.set_word(self._words, at, weight)
        memory.set_word(self._words, at + 1, _NO_SPACE if space is None else space)
        memory.set_word(self._words, at + 2, id_ or 0)
        memory.set_word(self._words, at + 3, id_ is not None)
        self._callers.append(caller)
        while len(self._callers) >= _MAX_SAMPLES:
            self._thin()

    def begin_window(self) -> None:
        """Forgets the window before last. The new step would have half filled the window just ended."""
        total = 0
        for index in range(len(self._callers)):
            total += memory.word(self._words, 4 * index)
        self.step = max(self._least_step, 2 * total // _MAX_SAMPLES)
        self._earlier, self._callers = self._latest(), []

    def recent(self) -> Iterator[tuple[int, Subject, Caller]]:
        """Each sample of the two windows, with its weight. Samples may be added while this is in use."""
        return _unpacked([self._earlier, self._latest()])

    def _latest(self) -> tuple[bytes, list[Caller]]:
        return memory.to_bytes(self._words, 0, _SAMPLE_BYTES * len(self._callers)), list(self._callers)

    def _thin(self) -> None:
        """Doubles the step, and draws each sample again."""
        self.step *= 2
        words, kept = self._words, 0
        for index in range(len(self._callers)):
            weight = self.draw(memory.word(words, 4 * index))
            if weight:
                memory.copy(words, _SAMPLE_BYTES * kept, words, _SAMPLE_BYTES * index, _SAMPLE_BYTES)
                memory.set_word(words, 4 * kept, weight)
                self._callers[kept] = self._callers[index]
                kept += 1
        del self._callers[kept:]


def _unpacked(windows: list[tuple[bytes, list[Caller]]]) -> Iterator[tuple[int, Subject, Caller]]:
    for words, callers in windows:
        for (weight, space, id_, has_id), caller in zip(iter_unpack("4q", words), callers, strict=True):
            yield weight, Subject(None if space == _NO_SPACE else space, id_ if has_id else None), caller
