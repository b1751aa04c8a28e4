"""The other tests mean nothing unless it is really the release that they run."""

import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.compatibility.builds import Build
from tests.compatibility.releases import unpack
from tests.support import child_env


def test_each_build_imports_only_its_own_modules(release, current):
    assert release.tree != current.tree
    for build in (release, current):
        origins = build.run("origins")
        assert len(origins) > 50
        for name, file in origins.items():
            assert Path(file).is_relative_to(build.tree / name.partition(".")[0])


def test_the_installed_package_cannot_stand_in_for_a_release(tmp_path):
    command = Build("empty", tmp_path).command_line("tao", "--version")
    done = subprocess.run(command, env=child_env(), capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (1, "")
    assert f"and not from {tmp_path}" in done.stderr


def test_several_callers_may_unpack_a_release_at_once(first_release, tmp_path):
    commit = first_release.tree.name
    with ThreadPoolExecutor(4) as pool:
        trees = set(pool.map(lambda _: unpack(commit, tmp_path), range(4)))
    assert trees == set(tmp_path.iterdir()) == {tmp_path / commit}
    assert (tmp_path / commit / "idl" / "tao.thrift").is_file()


@pytest.mark.parametrize(("ci", "outcome"), [("true", pytest.fail.Exception), ("", pytest.skip.Exception)])
def test_a_missing_commit_fails_in_ci_and_skips_elsewhere(ci, outcome, monkeypatch, tmp_path):
    monkeypatch.setenv("CI", ci)
    with pytest.raises((pytest.fail.Exception, pytest.skip.Exception), match="full history") as raised:
        unpack("1" * 40, tmp_path)
    assert raised.type is outcome
    assert not any(tmp_path.iterdir())
