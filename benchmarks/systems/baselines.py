"""Finds the Redis and the Valkey that tao is compared with."""

import functools
import os
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass

from tests.support import ROOT


@dataclass(frozen=True)
class Baseline:
    program: str
    name: str  # With its version, as the program itself gives them.


@functools.cache
def find_baselines(*, install: bool) -> tuple[Baseline, ...]:
    """Redis, and then Valkey if there is one."""
    redis = _find("redis-server", "REDIS_SERVER", install)
    if not redis:
        sys.exit("the benchmarks need redis-server: install it or micromamba, or set REDIS_SERVER")
    valkey = _find("valkey-server", "VALKEY_SERVER", install)
    found = tuple(_identify(program) for program in (redis, valkey) if program)
    if install and not (valkey and re.match(r"Redis ([89]|\d\d)", found[0].name)):
        names = " and ".join(each.name for each in found)
        print(f"The targets are set against Redis 8 and Valkey, but this run has {names}.", file=sys.stderr)
    return found


def _find(package: str, variable: str, install: bool) -> str | None:
    if chosen := os.environ.get(variable):
        if not (program := shutil.which(chosen)):
            sys.exit(f"{variable} is {chosen}, which is not a program")
        return os.path.abspath(program)  # A server starts in a folder of its own.
    prefix = ROOT / "build" / package  # One each, since Valkey's package has a `redis-server` too.
    program = prefix / "bin" / package
    if install and not program.exists() and shutil.which("micromamba"):
        print(f"Installing {package} from conda-forge in {prefix}", file=sys.stderr)
        options = ["--yes", "--quiet", "--prefix", prefix, "--override-channels", "--channel", "conda-forge"]
        if subprocess.run(["micromamba", "create", *options, package], stdout=sys.stderr).returncode:
            print(f"That failed, so {package} is looked for on PATH.", file=sys.stderr)
    return str(program) if program.exists() else shutil.which(package)


def _identify(program: str) -> Baseline:
    printed = subprocess.check_output([program, "--version"], text=True)
    if not (version := re.search(r"\bv=([0-9.]+)", printed)):
        sys.exit(f"{program} is neither Redis nor Valkey")
    return Baseline(program, f"{'Redis' if printed.startswith('Redis') else 'Valkey'} {version[1]}")
