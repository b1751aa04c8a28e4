"""tao as a user installs it. An editable install would hide the files that a wheel lacks."""

import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
import zipfile
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.support import ROOT, DevProcess, child_env

AWAY_FROM_THE_CHECKOUT = {"PYTHONPATH": None}


def run(*command, cwd, env=None):
    env = child_env(AWAY_FROM_THE_CHECKOUT | (env or {}))
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "hatchling", "build", "--target=wheel", f"--directory={folder}", cwd=ROOT)
    [path] = folder.glob("*.whl")
    return path


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """What a commit of the working tree would hold, as pip's URL."""
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    folder = tmp_path_factory.mktemp("repository")
    git = ["git", f"--git-dir={folder}/.git", "-c", "user.name=test", "-c", "user.email=test@example.com"]
    run("git", "init", cwd=folder)
    run(*git, f"--work-tree={ROOT}", "add", ".", cwd=ROOT)
    run(*git, "commit", "--no-gpg-sign", "--no-verify", "--message=Test", cwd=folder)
    return f"git+{folder.as_uri()}"


@pytest.fixture(scope="module", params=["wheel", "repository"])
def scripts(request, tmp_path_factory):
    """The bin folder of a new environment that has tao, and borrows this one's libraries."""
    home = tmp_path_factory.mktemp("installed")
    venv.create(home, symlinks=True)
    python = home / "bin" / "python"
    # Python does not follow the .pth files of a folder added this way, so the checkout stays out of reach.
    [site_packages] = home.glob("lib/*/site-packages")
    (site_packages / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    # Without --ignore-installed, pip would take the borrowed tao for this environment's own.
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--ignore-installed"]
    run(python, "-m", "pip", "install", *offline, request.getfixturevalue(request.param), cwd=home)
    where = "import tao, follower, leader; print(tao.__file__, follower.__file__, leader.__file__, sep='\\n')"
    assert all(Path(file).is_relative_to(home) for file in run(python, "-c", where, cwd=home).splitlines())
    return python.parent


def test_the_wheel_has_three_packages_and_their_data(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
    assert {name.split("/")[0] for name in names if ".dist-info/" not in name} == {
        "tao",
        "follower",
        "leader",
    }
    data = [*ROOT.glob("idl/*.thrift"), *ROOT.glob("migrations/**/*.py")]
    assert {f"tao/{path.relative_to(ROOT)}" for path in data} | {
        "tao/py.typed",
        "tao/idl/tao.thrift",
    } <= names
    assert not [name for name in names if name.endswith(".pyc")]


def test_an_installed_tao_serves_the_readme_example(scripts, tmp_path):
    example = re.search(r"^```python\n(.*?)^```", (ROOT / "README.md").read_text(), re.DOTALL | re.MULTILINE)
    assert example, "README.md has no Python example"
    with DevProcess(program=[scripts / "tao"], env=AWAY_FROM_THE_CHECKOUT) as node:
        code = example[1].replace("127.0.0.1:9090", node.address)
        run(scripts / "python", "-c", code, cwd=tmp_path, env={"TAO_SERVER": node.address})
        assert node.counters()["fills"] > 0, "the example did not read from this node"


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
