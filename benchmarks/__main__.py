"""Measures tao beside Redis, Valkey and MySQL on private servers, and checks every reply.

A run at full size rewrites the figures of its parts in docs/performance.json. The variables
REDIS_SERVER and VALKEY_SERVER name the baselines' programs. Without them, micromamba installs both under
build/, or else they are taken from PATH. EARLIER_BUILD names the build that the part `transactions` compares
plain calls with: a git revision, or the folder of a compiled checkout.
"""

import argparse
import sys
import time
import traceback
from datetime import date
from pathlib import Path

from benchmarks.parts import (
    calls,
    failover,
    imports,
    lists,
    lone_calls,
    memory,
    mixes,
    moves,
    restart,
    shards,
    supernodes,
    workers,
    writes,
)
from benchmarks.parts.cost import part as cost
from benchmarks.parts.feed import part as feed
from benchmarks.parts.large import part as large
from benchmarks.parts.transactions import part as transactions
from benchmarks.parts.walks import part as walks
from benchmarks.reporting import report
from benchmarks.systems.servers import Lab
from tests.support import ROOT
from tests.support.mysql import find_server

PARTS = {
    "calls": calls.run,
    "writes": writes.run,
    "lone": lone_calls.run,
    "mixes": mixes.run,
    "supernodes": supernodes.run,
    "memory": memory.run,
    "large": large.run,
    "import": imports.run,
    "restart": restart.run,
    "cost": cost.run,
    "shards": shards.run,
    "import-large": imports.run_large,
    "failover": failover.run,
    "moves": moves.run,
    "lists": lists.run,
    "transactions": transactions.run,
    "feed": feed.run,
    "walks": walks.run,
    "workers": workers.run,
}
DEFAULT_PARTS = list(PARTS)[:9]  # The others take minutes each.
PARTS_WITH_CASES = ("calls", "mixes", "memory", "large", "cost", "shards", "transactions", "feed", "walks")
ROUNDS = 5


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)} (default: the first nine)")
    parser.add_argument("--rounds", type=int, default=ROUNDS, help=f"for each side (default: {ROUNDS})")
    parser.add_argument("--scale", type=float, default=1.0, help="of the data and the rounds (default: 1)")
    parser.add_argument(
        "--only",
        action="append",
        default=[],
        metavar="WORDS",
        help="only the cases whose titles have all of these words, and no docs; may be repeated",
    )
    parser.add_argument("--docs", type=Path, help="write the figures to this folder, whatever the run's size")
    parser.add_argument("--no-docs", action="store_true", help="only print the figures")
    options = parser.parse_args()
    if unknown := [name for name in options.parts if name not in PARTS]:
        parser.error(f"there is no part {unknown[0]!r}: choose from {', '.join(PARTS)}")
    if options.rounds < 1 or not 0 < options.scale <= 100:
        parser.error("--rounds must be at least 1, and --scale above 0 and at most 100")
    if options.only and not set(options.parts or PARTS) <= set(PARTS_WITH_CASES):
        parser.error(f"--only needs parts to be named, from {', '.join(PARTS_WITH_CASES)}")
    if options.only and options.docs:
        parser.error("--only writes no docs, so it cannot go with --docs")
    if options.no_docs or options.only:
        options.docs = None
    elif options.docs is None and options.scale >= 1 and options.rounds >= ROUNDS:
        options.docs = ROOT / "docs"
    if options.docs and not options.docs.is_dir():
        parser.error(f"{options.docs} is not a folder")
    return options


def run_part(name: str, lab: Lab, docs: Path | None, machine: str) -> bool:
    print(f"## {name}\n", flush=True)
    began = time.monotonic()
    try:
        findings = PARTS[name](lab)
        report.show(findings)
        if docs:
            words = [
                name,
                f"--scale {lab.scale:g}" * (lab.scale != 1),
                f"--rounds {lab.rounds}" * (lab.rounds != ROUNDS),
            ]
            source = (
                f"From `python -m benchmarks {' '.join(filter(None, words))}` on {date.today()}: {machine}."
            )
            report.publish(docs, name, findings, list(PARTS), source)
    except Exception:
        traceback.print_exc()
        return False
    finally:
        print(f"{name} took {time.monotonic() - began:.0f} s\n", flush=True)
    return True


def main() -> None:
    options = parse_options()
    if sys.platform != "linux" or not find_server():
        sys.exit("the benchmarks need Linux, and mysqld or mariadbd")
    failed, lab = [], Lab(options.rounds, options.scale, options.only)
    machine = report.describe_machine(lab.baselines)
    print(machine, end="\n\n")
    try:
        for name in options.parts or DEFAULT_PARTS:
            if not lab.is_trial:  # No part inherits another's purging and flushing.
                lab.stack.close()
                lab = Lab(options.rounds, options.scale, options.only)
            if not run_part(name, lab, options.docs, machine):
                failed.append(name)
    finally:
        lab.stack.close()
    if failed:
        sys.exit(f"these parts failed, and their figures were left as they were: {', '.join(failed)}")


if __name__ == "__main__":
    main()
