"""Compiles each module that has a `.pxd` beside it, in place: `python compile.py`.

It is also the wheel's build hook. Without a C compiler it says so, and leaves the sources to run as they
are. With one, any failure is an error.
"""

import gc
import hashlib
import os
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from importlib import metadata
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent
WORK = Path("build", "native")
PACKAGES = ("tao", "follower", "leader")
SUFFIX = sysconfig.get_config_var("EXT_SUFFIX")
# Its .pxd files are inline C, and its .py files are what the uncompiled build uses instead.
NOT_COMPILED = Path("tao/native")
DIRECTIVES = {
    "language_level": 3,
    "annotation_typing": False,  # Annotations are for mypy. C types come from the .pxd alone.
    "infer_types": True,
    "auto_pickle": False,
    "binding": False,  # Plain built-in functions take a fifth less time to compile.
}
# Before the CFLAGS of the environment. Debugging information would double the time to compile.
FLAGS = "-O3 -g0 -fwrapv -fno-plt -DNDEBUG"
# Each takes 200 MB, and a container may see many more cores than it can use.
MAX_PROCESSES = 8


def declarations() -> list[Path]:
    return sorted(path.relative_to(ROOT) for top in PACKAGES for path in (ROOT / top).rglob("*.pxd"))


def compile_all() -> list[Path]:
    """The extensions, relative to the root. There are none if there is no compiler."""
    sources = [path.with_suffix(".py") for path in declarations() if path.parent != NOT_COMPILED]
    stale = [source for source in sources if not _is_current(source)]
    if stale and (reason := _why_no_compiler()):
        print(f"tao is not compiled, and will be several times slower: {reason}", file=sys.stderr)
        sources = stale = []
    # A leftover would hide edits to its source, and compiled modules work only beside each other.
    wanted = {source.with_suffix(SUFFIX) for source in sources if source not in stale}
    for top in PACKAGES:
        for extension in (ROOT / top).rglob(f"*{SUFFIX}"):
            if extension.relative_to(ROOT) not in wanted:
                extension.unlink()
    stale.sort(key=lambda source: (ROOT / source).stat().st_size, reverse=True)
    if stale:
        print(f"Compiling {len(stale)} of tao's modules.", file=sys.stderr)
    if not _compile_in_processes(stale):
        for source in sources:
            (ROOT / source.with_suffix(SUFFIX)).unlink(missing_ok=True)
        raise SystemExit("tao could not be compiled. To run it uncompiled, set CC=false")
    return [source.with_suffix(SUFFIX) for source in sources]


def _compiler() -> str:
    return os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc"


def _why_no_compiler() -> str | None:
    if sys.implementation.name != "cpython" or os.name != "posix":
        return "only CPython on Linux, macOS or BSD is supported"
    compiler = shlex.split(_compiler())
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "probe.c").write_text("#include <Python.h>\n")
        command = [*compiler, "-I", sysconfig.get_path("include"), "-c", "probe.c"]
        try:
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
        except (OSError, subprocess.CalledProcessError):
            return f"it needs a C compiler ({compiler[0]}) and Python's headers"
    return None


def _fingerprint(source: Path) -> str:
    """Covers all that the extension is made from: its source, the .pxd files that it reaches, and tools."""
    reached, by_module = [source.with_suffix(".pxd")], {_module(path): path for path in declarations()}
    for path in reached:
        for line in (ROOT / path).read_text().splitlines():
            if line.startswith("from ") and " cimport " in line:
                _, package, _, *names = line.replace(",", " ").split()
                modules = [package, *(f"{package}.{name}" for name in names)]
                found = [by_module[module] for module in modules if module in by_module]
                reached += [each for each in found if each not in reached]
    tools = (metadata.version("cython"), DIRECTIVES, _compiler(), FLAGS, os.environ.get("CFLAGS", ""), SUFFIX)
    digest = hashlib.sha256(repr(tools).encode())
    for path in (source, *reached):
        digest.update((ROOT / path).read_bytes())
    return digest.hexdigest()


def _module(path: Path) -> str:
    return ".".join(path.with_suffix("").parts)


def _stamp(source: Path) -> Path:
    return ROOT / WORK / f"{_module(source)}{SUFFIX}.sha256"


def _is_current(source: Path) -> bool:
    built = (ROOT / source.with_suffix(SUFFIX)).exists() and _stamp(source).exists()
    return built and _stamp(source).read_text() == _fingerprint(source)


def _compile_in_processes(sources: list[Path]) -> bool:
    """One for each core, since loading Cython takes a quarter as long as compiling a module."""
    count = min(len(sources), os.cpu_count() or 1, MAX_PROCESSES)
    commands = [[sys.executable, __file__, *map(str, sources[start::count])] for start in range(count)]
    processes = [subprocess.Popen(command, cwd=ROOT) for command in commands]
    return not any([process.wait() for process in processes])  # A list, so that it waits for them all.


def _compile_one(source: Path) -> None:
    from Cython.Build import cythonize
    from setuptools import Distribution, Extension

    fingerprint = _fingerprint(source)
    flags = shlex.split(f"{FLAGS} {os.environ.get('CFLAGS', '')}")
    extension = Extension(_module(source), [str(source)], extra_compile_args=flags)
    extensions = cythonize(
        [extension], build_dir=str(WORK), compiler_directives=DIRECTIVES, force=True, quiet=True
    )
    command = Distribution({"ext_modules": extensions}).get_command_obj("build_ext")
    command.build_lib, command.build_temp, command.force = ".", str(WORK), True
    command.ensure_finalized()
    command.run()
    _stamp(source).write_text(fingerprint)


def get_build_hook() -> type:
    """Hatchling calls this."""
    from hatchling.builders.hooks.plugin.interface import BuildHookInterface

    class CompileHook(BuildHookInterface):  # type: ignore[type-arg]  # Its parameters differ by version.
        def initialize(self, version: str, build_data: dict[str, Any]) -> None:
            if (extensions := compile_all()) and version != "editable":
                build_data.update(pure_python=False, infer_tag=True)
                build_data["artifacts"] += [f"/{path.as_posix()}" for path in extensions]

    return CompileHook


if __name__ == "__main__":
    gc.set_threshold(100_000)  # At the usual 700, collections take a fifth of Cython's time.
    for argument in sys.argv[1:]:
        _compile_one(Path(argument))
    if not sys.argv[1:]:
        compile_all()
