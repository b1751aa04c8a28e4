"""`make fuzz`: runs the scenarios of tests/native under AddressSanitizer, until time is up or one fails.

They mutate sound messages at random, with no feedback from coverage: libFuzzer, and so Atheris, cannot use
the instrumentation that gcc has.
"""

import argparse
import secrets
import subprocess
import sys
from pathlib import Path

from tests.support import ROOT, child_env


def main():
    parser = argparse.ArgumentParser(prog="make fuzz", description=__doc__)
    parser.add_argument("--minutes", type=float, default=10, help="0 runs one round")
    parser.add_argument("--seed", type=int, default=secrets.randbits(48), help="that of the first round")
    options = parser.parse_args()
    extensions = [path.read_bytes() for path in ROOT.glob("tao/**/*.so")]
    if not extensions or not all(b"__asan_init" in extension for extension in extensions):
        sys.exit("this tree is not compiled with AddressSanitizer: run `make fuzz`, which needs gcc")
    print(f"Fuzzing for {options.minutes:g} minutes, from seed {options.seed}.", flush=True)
    command = [sys.executable, "-m", "tests.fuzz.rounds", str(options.seed), str(60 * options.minutes)]
    seed = options.seed
    with subprocess.Popen(command, env=_sanitized_env(), stdout=subprocess.PIPE, text=True) as rounds:
        for line in rounds.stdout:
            seed = int(line)
    if rounds.returncode:
        sys.exit(f'A finding. To repeat it: make fuzz ARGS="--seed {seed} --minutes 0"')
    print(f"No finding in {seed - options.seed + 1} rounds.")


def _sanitized_env():
    library = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
    if not Path(library).is_file():
        sys.exit("gcc has no libasan.so: install it")
    return child_env(
        {
            "LD_PRELOAD": library,  # Python itself is not linked with it.
            "PYTHONMALLOC": "malloc",  # The sanitizer cannot see inside Python's own pools of small blocks.
            "ASAN_OPTIONS": "detect_leaks=0",  # Python does not free everything when it exits.
        }
    )


if __name__ == "__main__":
    main()
