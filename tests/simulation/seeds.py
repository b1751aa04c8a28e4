"""Plays seeds, each in a process of its own, since the simulated world cannot be taken out of one again."""

import json
import os
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

_FAULTS_PER_SEED = 200
# Each such fault is waited out before the next, so it costs far more than one that overlaps others.
_SURVIVABLE_PER_SEED = 18
_SEEDS_PER_SURVIVABLE = 5
_ROOT = Path(__file__).parents[2]
_MODULE = "tests.simulation.replay"


def play(seed, faults, *options):
    """What `replay` prints."""
    command = [sys.executable, "-m", _MODULE, str(seed), "--faults", str(faults), *options]
    done = subprocess.run(command, cwd=_ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, f"seed {seed} could not be played: {done.stderr}"
    return json.loads(done.stdout)


def play_many(first_seed, faults, keep_going):
    """Plays seeds on every core until so many faults have overlapped, and a few of the other modes.

    Returns how many seeds failed.
    """
    games = []
    for number, left in enumerate(range(faults, 0, -_FAULTS_PER_SEED)):
        games.append((first_seed + number, min(_FAULTS_PER_SEED, left), "--trim"))
        if number % _SEEDS_PER_SURVIVABLE == 0:
            games.append((first_seed + number, min(_SURVIVABLE_PER_SEED, left), "--trim", "--survivable"))
            games.append((first_seed + number, min(_FAULTS_PER_SEED, left), "--lossy"))
    struck, calls, failures = Counter(), 0, 0
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        outcomes = pool.map(lambda game: play(*game), games)
        for (seed, share, *options), outcome in zip(games, outcomes, strict=True):
            struck.update(outcome["faults"])
            calls += outcome["calls"]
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
    return failures
