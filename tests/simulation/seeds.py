"""Plays seeds, each in a process of its own, since the simulated world cannot be taken out of one again."""

import json
import os
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

_FAULTS_PER_SEED = 200
_ROOT = Path(__file__).parents[2]
_MODULE = "tests.simulation.replay"


def play(seed, faults, *options):
    """What `replay` prints."""
    command = [sys.executable, "-m", _MODULE, str(seed), "--faults", str(faults), *options]
    done = subprocess.run(command, cwd=_ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, f"seed {seed} could not be played: {done.stderr}"
    return json.loads(done.stdout)


def play_many(first_seed, faults, keep_going):
    """Plays seeds on every core until so many faults have struck. Returns how many seeds failed."""
    shares = [min(_FAULTS_PER_SEED, left) for left in range(faults, 0, -_FAULTS_PER_SEED)]
    seeds = range(first_seed, first_seed + len(shares))
    struck, calls, failures = Counter(), 0, 0
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for seed, share, outcome in zip(seeds, shares, pool.map(play, seeds, shares), strict=True):
            struck.update(outcome["faults"])
            calls += outcome["calls"]
            print(f"seed {seed}: {outcome['succeeded']} of {outcome['calls']} calls succeeded", flush=True)
            if outcome["violations"]:
                failures += 1
                print("FAILED", *(": ".join(each) for each in outcome["violations"]), sep="\n")
                print(f"To see it again: python -m {_MODULE} {seed} --faults {share} --log", flush=True)
                if not keep_going:
                    pool.shutdown(cancel_futures=True)
                    break
    print(f"{struck.total():,} simulated faults among {calls:,} calls: {dict(struck.most_common())}")
    return failures
