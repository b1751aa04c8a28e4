"""Plays seeds, each in a process of its own, since the simulated world cannot be taken out of one again."""

import json
import os
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

_FAULTS_PER_SEED, _DENSE_PER_SEED = 200, 500
# Each such fault is waited out before the next, so it costs far more than one that overlaps others.
_SURVIVABLE_PER_SEED = 18
_SEEDS_PER_SURVIVABLE, _DENSE_SEEDS_PER_SURVIVABLE = 5, 20
_ROOT = Path(__file__).parents[2]
_MODULE = "tests.simulation.replay"


def play(seed, faults, *options):
    """What `replay` prints."""
    command = [sys.executable, "-m", _MODULE, str(seed), "--faults", str(faults), *options]
    done = subprocess.run(command, cwd=_ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, f"seed {seed} could not be played: {done.stderr}"
    return json.loads(done.stdout)


def play_many(first_seed, faults, keep_going, only_transactions):
    """Plays seeds on every core until so many faults have overlapped, and a few of the other modes.

    Returns how many seeds failed.
    """
    games, main = [], "--transactions" if only_transactions else "--trim"
    per_seed = _DENSE_PER_SEED if only_transactions else _FAULTS_PER_SEED
    for number, left in enumerate(range(faults, 0, -per_seed)):
        games.append((first_seed + number, min(per_seed, left), main))
        if number % (_DENSE_SEEDS_PER_SURVIVABLE if only_transactions else _SEEDS_PER_SURVIVABLE) == 0:
            games.append((first_seed + number, min(_SURVIVABLE_PER_SEED, left), main, "--survivable"))
            games.append(
                (first_seed + number, min(_FAULTS_PER_SEED, left), "--lossy", *[main] * only_transactions)
            )
    struck, traffic, calls, failures = Counter(), Counter(), 0, 0
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        outcomes = pool.map(lambda game: play(*game), games)
        for (seed, share, *options), outcome in zip(games, outcomes, strict=True):
            struck.update(outcome["faults"])
            traffic.update({} if "--lossy" in options else outcome["traffic"])
            calls += outcome["calls"]
            traffic["changes"] += outcome["changes"]
            print(f"seed {seed}: {outcome['succeeded']} of {outcome['calls']} calls succeeded", flush=True)
            if outcome["violations"]:
                failures += 1
                print("FAILED", *(": ".join(each) for each in outcome["violations"]), sep="\n")
                print(
                    f"To see it again: python -m {_MODULE} {seed} --faults {share} --log",
                    *options,
                    flush=True,
                )
                if not keep_going:
                    pool.shutdown(cancel_futures=True)
                    break
    print(f"{struck.total():,} simulated faults among {calls:,} calls: {dict(struck.most_common())}")
    print(
        f"Checked for serializability: {traffic['transact']:,} acknowledged transactions,",
        f"{traffic['strong view']:,} strong atomic reads and {traffic['view']:,} cached ones",
    )
    print(f"Read from the change feed, each checked against the last: {traffic['changes']:,} changes")
    return failures
