"""The releases that this build must work with, and their sources from git history."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.support import ROOT

# Name and commit, oldest first. The data and the clients of each must work with this build.
# An upgrade goes one release at a time, so only the last one's nodes run beside this build's.
RELEASES = {
    "0.1.0": "2a3f971557dcf71c27631d6d9f4e030c41b872e0",
    "2c98ba6": "2c98ba62699a4584947ac0ca1d7e0b7b0ae718bd",
}
FIRST, *_, LAST = RELEASES


def unpack(commit, cache=ROOT / "build" / "releases"):
    """The folder that holds the commit's files. It is made once, and appears whole or not at all."""
    tree = cache / commit
    if tree.is_dir():
        return tree
    archive = _archive(commit)
    cache.mkdir(parents=True, exist_ok=True)
    partial = Path(tempfile.mkdtemp(dir=cache, prefix="partial-"))
    try:
        subprocess.run(["tar", "-xf", "-", "-C", partial], input=archive, check=True)
        partial.rename(tree)
    except OSError:
        if not tree.is_dir():  # Otherwise another process was first.
            raise
    finally:
        shutil.rmtree(partial, ignore_errors=True)
    return tree


def _archive(commit):
    reason = "git is not installed"
    if shutil.which("git"):
        done = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
        if done.returncode == 0:
            return done.stdout
        reason = done.stderr.decode(errors="replace").strip()
    give_up = pytest.fail if os.environ.get("CI") else pytest.skip
    return give_up(f"release {commit:.7} needs a clone with full history (`git fetch --unshallow`): {reason}")
