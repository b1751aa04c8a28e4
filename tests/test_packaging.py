"""tao as a user installs it. An editable install would hide the files that a wheel lacks."""

import fcntl
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tarfile
import tomllib
import venv
import zipfile
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tao.cli.common.builds import is_compiled
from tao.version import VERSION
from tests.native.trees import needs_compiler
from tests.support import ROOT, DevProcess, child_env
from tests.support.nodes import WorkersProcess

# One of them builds the wheel, and the others may wait for it.
pytestmark = [pytest.mark.slow, pytest.mark.timeout(400)]

AWAY_FROM_THE_CHECKOUT = {"PYTHONPATH": None}
QUICK_COMPILER = {"CFLAGS": "-O0"}
NO_COMPILER = {"CC": "false"}
HATCHLING = (sys.executable, "-m", "hatchling", "build")
CAN_MAKE_MANYLINUX = sys.platform == "linux" and is_compiled()


def run(*command, cwd, env=None):
    env = child_env(AWAY_FROM_THE_CHECKOUT | (env or {}))
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def unpacked_sdist(folder):
    """Wheels are built in such a copy, since a build replaces the extensions that other tests are using."""
    run(*HATCHLING, "--target=sdist", f"--directory={folder}", cwd=ROOT)
    [path] = folder.glob("*.tar.gz")
    with tarfile.open(path) as archive:
        assert not [name for name in archive.getnames() if name.endswith(".so")]
    shutil.unpack_archive(path, folder)
    return folder / path.name.removesuffix(".tar.gz")


def with_one_module_to_compile(tree):
    """The one that `tao --version` looks at."""
    for path in tree.rglob("*.pxd"):
        if not (path.match("native/memory.pxd") or path.match("codec/reader.pxd")):
            path.unlink()
    return tree


def committed(folder, tree):
    """What a commit of the tree would hold, as pip's URL."""
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    git = ["git", f"--git-dir={folder}/.git", "-c", "user.name=test", "-c", "user.email=test@example.com"]
    run("git", "init", cwd=folder)
    run(*git, f"--work-tree={tree}", "add", ".", cwd=tree)
    run(*git, "commit", "--no-gpg-sign", "--no-verify", "--message=Test", cwd=folder)
    return f"git+{folder.as_uri()}"


def install(home, source, env=None):
    """The bin folder of a new environment that has tao, and borrows this one's libraries."""
    venv.create(home, symlinks=True)
    python = home / "bin" / "python"
    # Python does not follow the .pth files of a folder added this way, so the checkout stays out of reach.
    [site_packages] = home.glob("lib/*/site-packages")
    (site_packages / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    # Without --ignore-installed, pip would take the borrowed tao for this environment's own.
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--ignore-installed", "--no-cache-dir"]
    run(python, "-m", "pip", "install", *offline, source, cwd=home, env=env)
    return python.parent


def with_the_checkouts_extensions(tree):
    """A build keeps those that its own sources would give, so it compiles nothing if the sdist is whole."""
    suffix = sysconfig.get_config_var("EXT_SUFFIX")
    built = [path for top in ("tao", "follower", "leader") for path in ROOT.glob(f"{top}/**/*{suffix}")]
    (tree / "build" / "native").mkdir(parents=True)
    for path in (*built, *ROOT.glob("build/native/*.sha256")):
        shutil.copy(path, tree / path.relative_to(ROOT))
    return tree


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built from the sdist, once for all of the run's processes. Where it can be, by `make wheel`."""
    own = tmp_path_factory.getbasetemp()
    folder = (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "wheel"
    with open(folder.with_suffix(".lock"), "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            folder.mkdir()
            tree = with_the_checkouts_extensions(unpacked_sdist(folder))
            if CAN_MAKE_MANYLINUX:  # This environment has the tools already, and must not be installed into.
                run("make", "wheel", f"VENV={sys.prefix}", f"--old-file={sys.prefix}/.dev", cwd=tree)
            else:
                run(*HATCHLING, "--target=wheel", cwd=tree)
    [path] = folder.glob("*/dist/*.whl")
    return path


@pytest.fixture(scope="module", params=["wheel", "repository without a compiler"])
def origin(request):
    return request.param


@pytest.fixture(scope="module")
def scripts(request, origin, tmp_path_factory):
    home = tmp_path_factory.mktemp("installed")
    if origin == "wheel":
        folder = install(home, request.getfixturevalue("wheel"), NO_COMPILER | {"PATH": ""})
    else:
        folder = install(home, committed(tmp_path_factory.mktemp("repository"), ROOT), NO_COMPILER)
    where = (
        "import tao.cli.run.roles\n"
        "with tao.cli.run.roles.own_roles(): import follower, leader\n"
        "print(tao.__file__, follower.__file__, leader.__file__, sep='\\n')"
    )
    files = run(folder / "python", "-c", where, cwd=home).splitlines()
    assert all(Path(file).is_relative_to(home) for file in files)
    return folder


@needs_compiler
def test_the_wheel_has_an_extension_for_each_compiled_module_and_says_so_in_its_name(wheel):
    suffix = sysconfig.get_config_var("EXT_SUFFIX")
    with zipfile.ZipFile(wheel) as archive:
        names = [name.removeprefix("tao/roles/") for name in archive.namelist()]
    extensions = {name.removesuffix(suffix) for name in names if name.endswith(".so")}
    declared = [
        path for package in ("tao", "follower", "leader") for path in ROOT.glob(f"{package}/**/*.pxd")
    ]
    modules = {str(path.relative_to(ROOT).with_suffix("")) for path in declared}
    assert extensions == modules - {"tao/native/memory", "tao/native/id_index", "tao/native/heaps"}
    assert not wheel.name.endswith("-any.whl")


@pytest.mark.skipif(not CAN_MAKE_MANYLINUX, reason="needs Linux, and the compiled build")
def test_the_wheel_is_for_many_linuxes_and_searches_no_folder_of_this_machine(wheel, tmp_path):
    assert re.fullmatch(rf"tao-{VERSION}-cp3\d+-cp3\d+-manylinux.*\.whl", wheel.name)
    shutil.unpack_archive(wheel, tmp_path, "zip")
    patchelf = Path(sys.prefix, "bin", "patchelf")
    assert run(patchelf, "--print-rpath", *tmp_path.rglob("*.so"), cwd=tmp_path).strip() == ""


def test_an_installed_tao_names_its_build(origin, scripts, tmp_path):
    if origin == "wheel" and not is_compiled():
        pytest.skip("needs the compiled build, and its C compiler")
    expected = "(compiled)" if origin == "wheel" else "(not compiled: "
    assert f"tao {VERSION} {expected}" in run(scripts / "tao", "--version", cwd=tmp_path)


@needs_compiler
def test_an_install_from_git_compiles(tmp_path, tmp_path_factory):
    tree = with_one_module_to_compile(unpacked_sdist(tmp_path))
    folder = install(
        tmp_path / "home", committed(tmp_path_factory.mktemp("repository"), tree), QUICK_COMPILER
    )
    assert "(compiled)" in run(folder / "tao", "--version", cwd=tmp_path)


@needs_compiler
def test_a_failing_compile_makes_no_wheel(tmp_path):
    tree = with_one_module_to_compile(unpacked_sdist(tmp_path))
    (tree / "tao/wire/codec/reader.pxd").write_text("cdef no_such_type broken\n")
    with pytest.raises(AssertionError, match="tao could not be compiled"):
        run(*HATCHLING, "--target=wheel", cwd=tree)
    assert not list(tree.rglob("*.whl"))


def test_the_wheel_has_one_package_and_its_data(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
    assert {name.split("/")[0] for name in names if ".dist-info/" not in name} == {"tao"}
    data = [*ROOT.glob("idl/*.thrift"), *ROOT.glob("migrations/**/*.py")]
    assert {f"tao/{path.relative_to(ROOT)}" for path in data} | {
        "tao/py.typed",
        "tao/idl/tao.thrift",
        "tao/roles/follower/role.py",
        "tao/roles/leader/term.py",
    } <= names
    assert not [name for name in names if name.endswith(".pyc")]


def test_an_installed_tao_serves_the_readme_example(scripts, tmp_path):
    example = re.search(r"^```python\n(.*?)^```", (ROOT / "README.md").read_text(), re.DOTALL | re.MULTILINE)
    assert example, "README.md has no Python example"
    with DevProcess(program=[scripts / "tao"], env=AWAY_FROM_THE_CHECKOUT) as node:
        code = example[1].replace("127.0.0.1:9090", node.address)
        run(scripts / "python", "-c", code, cwd=tmp_path, env={"TAO_SERVER": node.address})
        assert node.counters()["fills"] > 0, "the example did not read from this node"


def test_an_installed_tao_starts_workers(scripts, sqlite_url, tmp_path):
    run(scripts / "tao", "init", "--db", sqlite_url, cwd=tmp_path)
    with WorkersProcess(sqlite_url, 1, program=[scripts / "tao"], env=AWAY_FROM_THE_CHECKOUT) as host:
        assert host.stats().version == VERSION and host.terminate() == 0


def test_an_installed_tao_gives_pytest_its_fixtures_and_thrift_its_idl(scripts, tmp_path):
    (tmp_path / "leader").mkdir()  # With no __init__.py, any installed package of that name would hide it.
    (tmp_path / "leader" / "board.py").touch()
    (tmp_path / "test_application.py").write_text(
        "import sys, tao, leader.board\n"
        "def test_it(tao_client):\n"
        "    assert tao_client.add_assoc(1, 2, 3)\n"
        "    assert tao.idl_path().is_relative_to(sys.prefix)\n"
        "    assert 'service Tao' in tao.idl_path().read_text()\n"
    )
    assert "1 passed" in run(scripts / "python", "-m", "pytest", cwd=tmp_path)


def test_importing_the_client_loads_no_sql_or_command_line_library(scripts, tmp_path):
    loaded = run(scripts / "python", "-c", "import sys, tao; tao.Client; print(*sys.modules)", cwd=tmp_path)
    assert not {"sqlalchemy", "pymysql", "alembic", "typer", "rich", "pydantic"} & set(loaded.split())


def test_every_direct_dependency_is_pinned_within_its_range():
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pairs = (line.split("==") for line in lines if not line.startswith("#"))
    pins = {canonicalize_name(name): version for name, version in pairs}
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for needed in map(Requirement, project["dependencies"] + project["optional-dependencies"]["dev"]):
        pin = pins.get(canonicalize_name(needed.name))
        assert pin and pin in needed.specifier, f"{needed} is not pinned: run `make pins`"
