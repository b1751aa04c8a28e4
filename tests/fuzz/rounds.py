"""The fuzzer's process. It prints each round's seed first, since a sanitizer's finding ends it at once."""

import faulthandler
import sys
from collections import Counter
from itertools import count
from random import Random
from time import monotonic

from tests.native.scenarios import SCENARIOS

_HANG_S = 120


def main(first_seed, seconds):
    deadline, seen = monotonic() + seconds, {name: Counter() for name in SCENARIOS}
    for seed in count(first_seed):
        print(seed, flush=True)
        faulthandler.dump_traceback_later(_HANG_S, exit=True)
        for name, run in SCENARIOS.items():
            seen[name].update(label for label, *_ in run(Random(seed)))
        if monotonic() >= deadline:
            break
    for name, outcomes in seen.items():
        print(f"{name}: {', '.join(f'{n} {label}' for label, n in outcomes.most_common())}", file=sys.stderr)


if __name__ == "__main__":
    main(int(sys.argv[1]), float(sys.argv[2]))
