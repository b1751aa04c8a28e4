"""Samples the reads, writes, misses and time of a node's recent calls, with their keys and their callers.

A read, a write or a call's time counts on the node that the client called. A miss counts on the node whose
cache lacked the key. So the figures of a cluster's nodes add up.
"""

from itertools import islice
from typing import Any

from follower.activity.samples import Caller, Samples
from follower.activity.subjects import find_subjects, subject_of
from follower.questions.arguments import ReadArguments
from tao.cache.hot import WINDOW_S

# A sample costs as much as a pipelined hit, so even a quiet node keeps only some of its reads.
_LEAST_READS = 8
_LEAST_TIME_US = 100
_MAX_SUBJECTS = 64
_MAX_PICKS = 256  # Of one call. Sampling each key of a large call would hold up the event loop.


class Activity:
    def __init__(self, now: float) -> None:
        self.reads, self.writes, self.misses = Samples(_LEAST_READS), Samples(1), Samples(1)
        self.time_us = Samples(_LEAST_TIME_US)
        self._began = self.since = now  # When this window began, and when the one before it did.
        self.reads_to_skip = _LEAST_READS  # Hits only count this down, and call `count_hit` once it is spent.

    def advance(self, now: float) -> None:
        """Call it several times a second. Calls then need not look at the clock."""
        if now - self._began >= WINDOW_S:
            self.since, self._began = self._began, now
            for samples in (self.reads, self.writes, self.misses, self.time_us):
                samples.begin_window()
            self.reads_to_skip = 1 + self.reads.below(self.reads.step)

    def count_hit(self, read: ReadArguments, caller: Caller) -> None:
        """The gaps between samples are random, or a caller that cycles could always be sampled at one key."""
        weight = 0
        while self.reads_to_skip <= 0:
            weight += self.reads.step
            self.reads_to_skip += 1 + self.reads.below(2 * self.reads.step - 1)
        self._share(self.reads, weight, read, read.count, caller)

    def count_read(self, read: ReadArguments, took_s: float, caller: Caller) -> None:
        self._sample(self.reads, read.count, read, read.count, caller)
        self.count_read_time(read, took_s, caller)

    def count_read_time(self, read: ReadArguments, took_s: float, caller: Caller) -> None:
        """The time counts for the keys that missed, if any did."""
        if read.missed is None:
            self._sample(self.time_us, int(1e6 * took_s), read, read.count, caller)
        else:
            self._sample(self.time_us, int(1e6 * took_s), read.missed, len(read.missed), caller)

    def count_misses(self, keys: list[bytes], caller: Caller) -> None:
        self._sample(self.misses, len(keys), keys, len(keys), caller)

    def count_writes(self, writes: list[Any], took_s: float, caller: Caller) -> None:
        self._sample(self.writes, len(writes), writes, len(writes), caller)
        self._sample(self.time_us, int(1e6 * took_s), writes, len(writes), caller)

    def count_other(self, method: str, args: object, is_write: bool, took_s: float, caller: Caller) -> None:
        """The call counts as one read or write, if it is about the graph at all."""
        subjects = [found[0] for found in islice(find_subjects(method, args), _MAX_SUBJECTS)]
        self._sample(self.writes if is_write else self.reads, 1, subjects, len(subjects), caller)
        self._sample(self.time_us, int(1e6 * took_s), subjects, len(subjects), caller)

    def _sample(self, samples: Samples, amount: int, items: Any, count: int, caller: Caller) -> None:
        """`items` are those of one call: the questions of a read, or a list for `subject_of`."""
        weight = samples.draw(amount) if count else 0
        if weight:
            self._share(samples, weight, items, count, caller)

    def _share(self, samples: Samples, weight: int, items: Any, count: int, caller: Caller) -> None:
        """Gives equal parts of the weight to evenly spaced items."""
        picks, offset = min(count, weight // samples.step, _MAX_PICKS), samples.below(count)
        for pick in range(picks):
            index = (offset + pick * count) // picks
            share = weight * (pick + 1) // picks - weight * pick // picks
            if isinstance(items, list):
                space, id_ = subject_of(items[index])
                samples.add(share, space, id_, caller)
            else:
                self._add_question(samples, share, items, index, caller)

    def _add_question(
        self, samples: Samples, weight: int, read: ReadArguments, index: int, caller: Caller
    ) -> None:
        question = read.question
        read.load(index, question)
        if question.is_combination():
            keys = question.keys()
            space, id_ = subject_of(keys[samples.below(len(keys))])
            samples.add(weight, space, id_, caller)
        else:
            samples.add(weight, question.query.space, question.query.id, caller)
