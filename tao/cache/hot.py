"""Which keys are read most, estimated from a sample of the reads of the last few seconds."""

import random
from collections import Counter
from collections.abc import Callable

SAMPLE_EVERY = 32
WINDOW_S = 5.0
MAX_KEYS = 4096


class HotKeys:
    def __init__(self, clock: Callable[[], float], seed: int | None = None) -> None:
        # Reads left until the next sample. The fast path counts this down itself, to save a call.
        self.skip = 1
        self._now = clock
        self._random = random.Random(seed).random
        self._samples: Counter[bytes] = Counter()
        self._earlier: Counter[bytes] = Counter()  # Those of the window before.
        self._began = self._earlier_began = clock()

    def count(self, key: bytes) -> None:
        self.skip -= 1
        if not self.skip:
            self.sample(key)

    def sample(self, key: bytes) -> None:
        # At random, or callers that go round a cycle could always be caught at the same key.
        self.skip = 1 + int(self._random() * (2 * SAMPLE_EVERY - 1))
        self._advance()
        if len(self._samples) >= MAX_KEYS and key not in self._samples:
            # Misra and Gries: every key loses one, so a key that is truly hot keeps nearly all it has.
            self._samples = Counter({each: seen - 1 for each, seen in self._samples.items() if seen > 1})
        else:
            self._samples[key] = self._samples.get(key, 0) + 1

    def reads_per_s(self, key: bytes) -> float:
        per_sample = self._advance()
        return (self._samples.get(key, 0) + self._earlier.get(key, 0)) * per_sample

    def hottest(self, limit: int) -> list[tuple[bytes, float]]:
        """Keys, and their reads a second."""
        per_sample = self._advance()
        return [(key, seen * per_sample) for key, seen in (self._samples + self._earlier).most_common(limit)]

    def _advance(self) -> float:
        """Forgets what is too old. Returns the reads a second that one sample stands for."""
        now = self._now()
        if windows := int((now - self._began) / WINDOW_S):
            self._earlier = self._samples if windows == 1 else Counter()
            self._samples = Counter()
            self._began += windows * WINDOW_S
            self._earlier_began = self._began - WINDOW_S
        return SAMPLE_EVERY / max(1.0, now - self._earlier_began)
