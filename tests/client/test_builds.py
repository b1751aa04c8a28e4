"""The compiled and the uncompiled clients send the same, give the same, and fail with the same words."""

import subprocess
import sys

import pytest

from tao.client.requests import calls
from tests.support import ROOT, child_env

PRINT = "from tests.client.transcript import main; main()"
IGNORE_EXTENSIONS = f"""
import os, sys
from importlib.machinery import FileFinder, SourceFileLoader
for folder, _, _ in os.walk({str(ROOT / "tao")!r}):
    sys.path_importer_cache[folder] = FileFinder(folder, (SourceFileLoader, [".py"]))
"""


def transcript(code, build):
    done = subprocess.run(
        [sys.executable, "-c", code], env=child_env(), cwd=ROOT, capture_output=True, text=True, check=False
    )
    assert (done.returncode, done.stderr) == (0, f"{build}\n")
    return done.stdout.splitlines()


@pytest.mark.skipif(calls.__file__.endswith(".py"), reason="needs the compiled build")
def test_both_builds_give_the_same_transcript():
    compiled, source = transcript(PRINT, "compiled"), transcript(IGNORE_EXTENSIONS + PRINT, "source")
    assert len(compiled) > 1000
    assert [pair for pair in zip(compiled, source, strict=True) if pair[0] != pair[1]] == []
