"""Which keys are read most, estimated from a sample of the reads of the last few seconds."""

import random
from collections import Counter
from collections.abc import Callable

from tao.model.keys import join_key
from tao.native import memory

SAMPLE_EVERY = 32
WINDOW_S = 5.0
MAX_KEYS = 4096

_EVERY = SAMPLE_EVERY
_MULTIPLIER = 0x5851F42D4C957F2D


class HotKeys:
    def __init__(self, clock: Callable[[], float], seed: int | None = None) -> None:
        self._skip = 1  # Reads left until the next sample.
        self._now = clock
        self._random = random.Random(seed).getrandbits(62) | 1
        self._key = bytearray(13)
        self._samples: dict[bytes, int] = {}
        self._earlier: dict[bytes, int] = {}  # Those of the window before.
        self._began = self._earlier_began = clock()

    def count(self, space: int, id_: int) -> None:
        self._skip -= 1
        if not self._skip:
            self.sample(space, id_)

    def sample(self, space: int, id_: int) -> None:
        # At random, or callers that go round a cycle could always be caught at the same key.
        self._random = memory.multiply(self._random, _MULTIPLIER)
        self._skip = 1 + (self._random >> 40 & 0xFFFFFF) % (2 * _EVERY - 1)
        self._advance()
        key = self._name(space, id_)
        seen = self._samples.get(key, 0)
        if not seen and len(self._samples) >= MAX_KEYS:
            # Misra and Gries: every key loses one, so a key that is truly hot keeps nearly all it has.
            self._samples = {each: times - 1 for each, times in self._samples.items() if times > 1}
        else:
            self._samples[key] = seen + 1

    def reads_per_s(self, space: int, id_: int) -> float:
        per_sample, key = self._advance(), self._name(space, id_)
        return (self._samples.get(key, 0) + self._earlier.get(key, 0)) * per_sample

    def hottest(self, limit: int) -> list[tuple[bytes, float]]:
        """Keys, and their reads a second."""
        per_sample = self._advance()
        return [
            (
                join_key(int.from_bytes(key[:5], signed=True), int.from_bytes(key[5:], signed=True)),
                seen * per_sample,
            )
            for key, seen in (Counter(self._samples) + Counter(self._earlier)).most_common(limit)
        ]

    def _name(self, space: int, id_: int) -> bytes:
        memory.store(self._key, 0, 5, space)
        memory.store(self._key, 5, 8, id_)
        return memory.to_bytes(self._key, 0, 13)

    def _advance(self) -> float:
        """Forgets what is too old. Returns the reads a second that one sample stands for."""
        now = self._now()
        if now - self._began >= WINDOW_S:
            windows = int((now - self._began) / WINDOW_S)
            self._earlier = self._samples if windows == 1 else {}
            self._samples = {}
            self._began += windows * WINDOW_S
            self._earlier_began = self._began - WINDOW_S
        return _EVERY / max(1.0, now - self._earlier_began)
