"""Small source trees for compile.py, so that no test builds in the checkout that it runs from."""

import shutil
import subprocess
import sys

import pytest

from tao.cli.common.builds import is_compiled
from tests.support import ROOT, child_env

# The checkout is compiled wherever that is possible, and CI fails if it is not.
needs_compiler = pytest.mark.skipif(not is_compiled(), reason="needs the compiled build, and its C compiler")


def make_tree(folder, files):
    for name in ("tao/__init__.py", "tao/native/__init__.py", *files):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(files.get(name, ""))
    for name in ("compile.py", "tao/native/memory.py", "tao/native/memory.pxd"):
        shutil.copy(ROOT / name, folder / name)
    return folder


def run_in(tree, *arguments, **env):
    env = child_env({"PYTHONPATH": tree, "CFLAGS": "-O0"} | env)
    return subprocess.run([sys.executable, *arguments], cwd=tree, env=env, capture_output=True, text=True)
