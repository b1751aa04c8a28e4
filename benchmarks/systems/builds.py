"""The builds of tao that are compared: this one, and earlier ones, compiled from git history."""

import fcntl
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from tests.support import ROOT, NodeProcess, child_env, run_tao

RELEASE = "2c98ba62699a4584947ac0ca1d7e0b7b0ae718bd"
BEFORE_TRANSACTIONS = "107778484de160eb224a83a70fa9710b17508362"

# The compatibility tests keep uncompiled copies in the folder above, and must go on running those.
_COMPILED = ROOT / "build" / "releases" / "compiled"
_PRINT_ORIGINS = (
    "import tao, follower, leader; print(tao.__file__, follower.__file__, leader.__file__, sep='\\n')"
)


@dataclass(frozen=True)
class Build:
    name: str
    tree: Path

    def tao(self, *arguments: object) -> str:
        return run_tao(*arguments, env=self._env, cwd=self.tree).stdout

    def node(self, url: str, **options: object) -> NodeProcess:
        """The node is not started yet."""
        return NodeProcess(url, env=self._env, **options)

    def require_compiled(self) -> None:
        """Also refuses a tree whose packages would be taken from the installed checkout."""
        # Without -P, Python would look in the current folder, which a node does not share.
        command = [sys.executable, "-P", "-c", _PRINT_ORIGINS]
        for origin in subprocess.check_output(command, env=child_env(self._env), text=True).splitlines():
            if Path(origin).parents[1] != self.tree:
                raise RuntimeError(f"{self.name} would import {origin}, which is not in {self.tree}")
        if not (version := self.tao("--version").strip()).endswith("(compiled)"):
            raise RuntimeError(f"a fair comparison needs both builds compiled, and {self.name} is {version}")

    @property
    def _env(self) -> dict[str, object]:
        return {"PYTHONPATH": self.tree}


THIS_BUILD = Build("This build", ROOT)


def build_before_transactions() -> Build | None:
    """None if the repository lacks the revision. EARLIER_BUILD may name another, or a compiled checkout."""
    chosen = os.environ.get("EARLIER_BUILD") or BEFORE_TRANSACTIONS
    if (Path(chosen) / "tao").is_dir():
        return Build("The earlier build", Path(chosen).resolve())
    command = ["git", "rev-parse", "--verify", "--quiet", "--end-of-options", f"{chosen}^{{commit}}"]
    revision = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout.strip()
    return compiled_revision(revision) if revision else None


def compiled_revision(revision: str) -> Build:
    """The first call unpacks and compiles it, which takes a minute or more."""
    tree = _COMPILED / revision
    _COMPILED.mkdir(parents=True, exist_ok=True)
    with open(tree.with_suffix(".lock"), "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not tree.exists():
            _unpack(revision, tree)
        # The script compiles only what is stale, so both builds follow a change of Cython or of CFLAGS.
        subprocess.run(
            [sys.executable, "compile.py"], cwd=tree, env=child_env({"PYTHONPATH": tree}), check=True
        )
    return Build(revision[:7], tree)


def _unpack(revision: str, tree: Path) -> None:
    archive = subprocess.run(["git", "archive", revision], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise RuntimeError(f"{revision:.7} needs a clone with full history: {archive.stderr.decode()}")
    unfinished = tree.with_suffix(".part")
    shutil.rmtree(unfinished, ignore_errors=True)
    unfinished.mkdir()
    subprocess.run(["tar", "-xf", "-", "-C", unfinished], input=archive.stdout, check=True)
    unfinished.rename(tree)
