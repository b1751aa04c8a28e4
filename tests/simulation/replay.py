"""`python -m tests.simulation.replay SEED`: plays one seed, and prints the outcome as JSON."""

import argparse
import json
import logging
import os
import sys
import traceback

from tests.simulation.world.environment import install


class _Log(logging.Handler):
    def __init__(self, scheduler, is_shown):
        super().__init__()
        self._scheduler, self._is_shown = scheduler, is_shown

    def emit(self, record):
        scheduler = self._scheduler
        if self._is_shown:
            print(f"{scheduler.now:9.3f} {scheduler.process.host:10} {self.format(record)}", file=sys.stderr)
        if record.exc_info:
            scheduler.crashes.append(record.exc_info[1])


def play(options):
    network = install(options.seed)
    # These import tao, which must find the simulated world in place.
    from tests.faults.judging.checker import traffic
    from tests.faults.launcher import CHANGES
    from tests.simulation.run import LossyRun, Run, SurvivableRun

    scheduler = network.scheduler
    logging.basicConfig(level="INFO", format="%(message)s", handlers=[_Log(scheduler, options.log)])
    logging.getLogger("alembic").setLevel("WARNING")
    CHANGES[options.bug]()
    kind = SurvivableRun if options.survivable else LossyRun if options.lossy else Run
    run = kind(network, options.seed, options.only, only_transactions=options.transactions)
    try:
        found = scheduler.run(lambda: run.play(options.faults) or (run.watch_log() if options.trim else []))
    except Exception as error:
        scheduler.crashes.append(error)
        found = run.commits.violations
    found += [("nothing crashes", "".join(traceback.format_exception(each))) for each in scheduler.crashes]
    return {
        "violations": found[:20],
        "faults": run.faults,
        "calls": len(run.history.ops),
        "succeeded": sum(op.ok for op in run.history.ops),
        "traffic": traffic(run.history.ops),
        "changes": sum(each.copy.changes for each in run.readers),
        "expiries": sum(each.expiries for each in run.readers),
        "seconds": round(scheduler.now - scheduler.START),
        "trace": scheduler.trace.hexdigest(),
    }


def main():
    if sys.flags.hash_randomization:
        os.execve(sys.executable, sys.orig_argv, os.environ | {"PYTHONHASHSEED": "0"})
    parser = argparse.ArgumentParser(prog="python -m tests.simulation.replay", description=__doc__)
    parser.add_argument("seed", type=int)
    parser.add_argument("--faults", type=int, default=100)
    parser.add_argument("--only", default="", metavar="REGEX", help="only faults with such a name")
    parser.add_argument("--bug", default="none", help="one of those in tests/faults/launcher.py, to plant")
    parser.add_argument("--survivable", action="store_true", help="one fault at a time, and no call may fail")
    parser.add_argument("--lossy", action="store_true", help="databases also lose their last commits")
    parser.add_argument("--transactions", action="store_true", help="more of those, and no other callers")
    parser.add_argument("--trim", action="store_true", help="then check that the log of writes is trimmed")
    parser.add_argument("--log", action="store_true", help="print the faults and the nodes' logs")
    print(json.dumps(play(parser.parse_args())), flush=True)
    os._exit(0)  # Or the threads that are still blocked would be unwound.


if __name__ == "__main__":
    main()
