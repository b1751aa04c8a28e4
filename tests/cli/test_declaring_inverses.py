"""`tao type set --inverse` asks on a terminal, and nowhere else."""

import os
import pty
import shutil
import subprocess
from contextlib import suppress

import pytest

from tests.support import child_env
from tests.support.commands import Commands
from tests.support.nodes import TAO

DECLARE = "type set 1 --name follows --inverse 2"


@pytest.fixture
def url(_new_cluster_file, tmp_path):
    return f"sqlite:///{shutil.copy(_new_cluster_file, tmp_path / 'tao.db')}"


@pytest.fixture
def tao(url):
    return Commands("--db", url)


def on_terminal(url, words, typed, *, captured=False):
    """The exit status, and what the terminal showed."""
    ours, theirs = pty.openpty()
    output = subprocess.DEVNULL if captured else theirs
    command = [*TAO, *words.split(), "--db", url]
    with (
        subprocess.Popen(command, stdin=theirs, stdout=output, stderr=output, env=child_env()) as process,
        open(ours, "r+b", buffering=0) as terminal,
    ):
        os.close(theirs)
        terminal.write(typed)
        shown = b""
        with suppress(OSError):  # Linux's way to say that the other end has closed.
            while more := terminal.read(4096):
                shown += more
        return process.wait(), shown.decode()


def inverses(tao):
    return {each["type"]: each["inverse"] for each in tao.json("type list")}


def test_it_asks_before_it_declares(url, tao):
    status, shown = on_terminal(url, DECLARE, b"\n")
    assert status == 1 and "cannot be undone" in shown and "Go ahead?" in shown and inverses(tao) == {}
    assert on_terminal(url, DECLARE, b"y\n")[0] == 0 and inverses(tao) == {1: 2, 2: 1}


@pytest.mark.slow
def test_repeating_it_asks_nothing(url, tao):
    tao(DECLARE)
    status, shown = on_terminal(url, "type set 2 --inverse follows", b"n\n")
    assert status == 0 and "Go ahead?" not in shown


@pytest.mark.slow
@pytest.mark.parametrize(("flags", "captured"), [("--yes", False), ("", True)])
def test_yes_is_not_asked_and_nor_is_a_script_that_shows_nothing(url, tao, flags, captured):
    assert on_terminal(url, f"{DECLARE} {flags}", b"n\n", captured=captured)[0] == 0
    assert inverses(tao) == {1: 2, 2: 1}


def test_a_script_gets_only_the_result(tao):
    assert tao.run(DECLARE) == (0, "Type 1 is set.\n", "")
    facts = {"type": 3, "name": None, "inverse": 3, "primary": True, "filling": False, "after_target": False}
    assert tao.json("type set 3 --inverse 3") == facts | {"applied": True}


def test_a_dry_run_shows_the_plan_or_the_refusal_and_changes_nothing(tao):
    assert "(1, a, b) implies (2, b, a)" in tao(DECLARE, "--dry-run")
    assert tao.json(DECLARE, "--dry-run", "--yes").items() >= {"inverse": 2, "applied": False}.items()
    assert "will be named likes" in tao("type set 3 --name likes --dry-run")
    assert inverses(tao) == {}
    tao(DECLARE)
    tao("namespace set feed --types 100-199")
    assert "set that way already" in tao(DECLARE, "--dry-run")
    assert "already has the inverse" in tao.error("type set 3 --inverse 2 --dry-run")
    assert "already named" in tao.error("type set 3 --name follows --dry-run")
    assert "cannot cross namespaces" in tao.error("type set 3 --inverse 100 --dry-run")
