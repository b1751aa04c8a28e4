"""`python -m tests.faults.soak`: every fault, in random order and over again, until the time is up.

A seed fixes the order of faults and the clients' choices, though not their timing.
"""

import argparse
import re
import secrets
import sys
import traceback
from itertools import count
from random import Random
from time import monotonic

from tests.faults.scenarios import SCENARIOS, SharedRun, standard_run

# A history is judged whole after each fault, so it must not grow for ever.
_FAULTS_PER_CLUSTER = 20


def soak(names, seed, seconds, keep_going):
    """Returns how many scenarios failed."""
    random, clusters = Random(seed), count()
    shared = SharedRun(lambda: standard_run(f"{seed}.{next(clusters)}"))
    deadline, failures, queue = monotonic() + seconds, 0, []
    try:
        for number in count(1):
            queue = queue or random.sample(names, len(names))
            name, shard, began = queue.pop(), random.choice(["s0", "s1"]), monotonic()
            print(f"{number:4} {name} ({shard}): ", end="", flush=True)
            try:
                with shared.use() as run:
                    since = len(run.history.ops)
                    SCENARIOS[name](run, shard)
            except Exception:
                failures += 1
                print("FAILED\n" + traceback.format_exc(), flush=True)
            else:
                ops = run.history.ops[since:]
                print(
                    f"{sum(op.ok for op in ops)} of {len(ops)} calls succeeded",
                    f"in {monotonic() - began:.0f} s",
                )
            if number % _FAULTS_PER_CLUSTER == 0:
                shared.close()
            if (failures and not keep_going) or (monotonic() > deadline if seconds else not queue):
                return failures
    finally:
        shared.close()


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.faults.soak", description=__doc__)
    parser.add_argument(
        "--minutes", type=float, default=0, help="default: as long as each scenario takes once"
    )
    parser.add_argument("--seed", type=int, default=secrets.randbelow(10**6))
    parser.add_argument("--only", default="", metavar="REGEX", help="only scenarios with such a name")
    parser.add_argument("--keep-going", action="store_true", help="after a failure, on a new cluster")
    parser.add_argument("--list", action="store_true", help="print the scenarios' names")
    options = parser.parse_args()
    try:
        names = [name for name in SCENARIOS if re.search(options.only, name)]
    except re.error as error:
        parser.error(f"--only: {error}")
    if not names:
        parser.error("--only matches no scenario: see --list")
    if not options.minutes >= 0:
        parser.error("--minutes must not be negative")
    if options.list:
        print(*names, sep="\n")
        return
    print(f"{len(names)} scenarios, seed {options.seed}")
    if failures := soak(names, options.seed, 60 * options.minutes, options.keep_going):
        sys.exit(f"{failures} failed, with --seed {options.seed}")
    print("Every promise held.")


if __name__ == "__main__":
    main()
