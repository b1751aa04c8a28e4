"""Runs code on the `.py` files, in a child process, whatever extensions lie beside them."""

import subprocess
import sys

from tests.support import ROOT, child_env

_IGNORE_EXTENSIONS = f"""
import os, sys
from importlib.machinery import FileFinder, SourceFileLoader
for package in {[str(ROOT / package) for package in ("tao", "follower", "leader")]!r}:
    for folder, _, _ in os.walk(package):
        sys.path_importer_cache[folder] = FileFinder(folder, (SourceFileLoader, [".py"]))
from tao.cli.common.builds import is_compiled
assert not is_compiled()
"""
UNCOMPILED_TAO = (sys.executable, "-c", f"{_IGNORE_EXTENSIONS}from tao.cli.main import main; main()")


def run_uncompiled(code):
    """What it printed."""
    command = [sys.executable, "-c", _IGNORE_EXTENSIONS + code]
    done = subprocess.run(command, env=child_env(), cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout
