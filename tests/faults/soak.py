"""`python -m tests.faults.soak`: the simulation, then every scenario on real processes, in random order.

On real processes, a seed fixes the order of faults and the clients' choices, though not their timing.
Each simulated seed, and each real cluster, ends with a check that the log of writes is trimmed.
"""

import argparse
import re
import secrets
import sys
import traceback
from itertools import count
from random import Random
from time import monotonic

from tests.faults.scenarios import SCENARIOS, SharedRun, standard_run, transactional_run
from tests.faults.transaction_faults import TRANSACTION_FAULTS
from tests.simulation.seeds import play_many

_SIMULATION = "simulation"
# A history is judged whole after each fault, so it must not grow for ever.
_FAULTS_PER_CLUSTER = 20


def soak(scenarios, make_run, seed, seconds, keep_going):
    """Returns how many scenarios failed."""
    random, clusters, names = Random(seed), count(), list(scenarios)
    shared = SharedRun(lambda: make_run(f"{seed}.{next(clusters)}"))
    deadline, failures, queue = monotonic() + seconds, 0, []
    try:
        for number in count(1):
            queue = queue or random.sample(names, len(names))
            name, shard, began = queue.pop(), random.choice(["s0", "s1"]), monotonic()
            print(f"{number:4} {name} ({shard}): ", end="", flush=True)
            is_last = began > deadline if seconds else not queue
            try:
                with shared.use() as run:
                    since = len(run.history.ops)
                    scenarios[name](run, shard)
                    if is_last or number % _FAULTS_PER_CLUSTER == 0:
                        run.verify_log(then_at_rest=is_last)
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
            if (failures and not keep_going) or is_last:
                return failures
    finally:
        shared.close()


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.faults.soak", description=__doc__)
    parser.add_argument(
        "--minutes", type=float, default=0, help="of scenarios; default: as long as each takes once"
    )
    parser.add_argument("--faults", type=int, default=10_000, help="how many to simulate")
    parser.add_argument("--seed", type=int, default=secrets.randbelow(10**6))
    parser.add_argument("--only", default="", metavar="REGEX", help="only scenarios with such a name")
    parser.add_argument(
        "--transactions", action="store_true", help="simulate only those, and add them to the scenarios"
    )
    parser.add_argument("--keep-going", action="store_true", help="after a failure, on a new cluster")
    parser.add_argument("--list", action="store_true", help="print the scenarios' names")
    options = parser.parse_args()
    scenarios = SCENARIOS | (TRANSACTION_FAULTS if options.transactions else {})
    try:
        names = [name for name in (_SIMULATION, *scenarios) if re.search(options.only, name)]
    except re.error as error:
        parser.error(f"--only: {error}")
    if not names:
        parser.error("--only matches no scenario: see --list")
    if not (options.minutes >= 0 and options.faults >= 0):
        parser.error("--minutes and --faults must not be negative")
    if options.list:
        print(*names, sep="\n")
        return
    failures = 0
    if _SIMULATION in names:
        names.remove(_SIMULATION)
        failures += play_many(options.seed, options.faults, options.keep_going, options.transactions)
    if names and (options.keep_going or not failures):
        print(f"{len(names)} scenarios, seed {options.seed}")
        chosen = {name: scenarios[name] for name in names}
        make_run = transactional_run if options.transactions else standard_run
        failures += soak(chosen, make_run, options.seed, 60 * options.minutes, options.keep_going)
    if failures:
        sys.exit(f"{failures} failed, with --seed {options.seed}")
    print("Every promise held.")


if __name__ == "__main__":
    main()
