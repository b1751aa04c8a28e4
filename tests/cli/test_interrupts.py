"""Signals at exact moments of a command's start. Ctrl-C goes to its whole group, as from a terminal."""

import os
import shutil
import signal
import subprocess
import sysconfig
from functools import partial
from pathlib import Path

import pytest

from tao.catalog.records import record_heartbeat
from tao.catalog.setup import init_cluster, open_catalog
from tao.catalog.view import NodeRecord
from tests.support import ROOT, Child
from tests.support.nodes import TAO

SCRIPT = (Path(sysconfig.get_path("scripts"), "tao"),)
# Python runs this before the command. It acts once, at the first audit event of that name with that text.
PRESS_CTRL_C = """
import os, signal, sys

def hook(event, args):
    is_due = event == {event!r} and {text!r} in str(args) and {who!r} in sys.orig_argv
    if is_due and not os.path.exists("sent"):
        os.mkdir("sent")
        os.killpg(0, signal.SIGINT)

sys.addaudithook(hook)
"""
FIRST_IMPORT = ("open", "tao/cli/__")
slow = pytest.mark.slow


@pytest.fixture
def interrupt(tmp_path):
    def run(command, event, text, who):
        (tmp_path / "sitecustomize.py").write_text(PRESS_CTRL_C.format(event=event, text=text, who=who))
        with Child("tao", command, env={"PYTHONPATH": f"{tmp_path}{os.pathsep}{ROOT}"}) as child:
            status = child.wait(60)
            assert (child.folder / "sent").exists(), "that moment never came"
            assert [
                line for line in child.log.splitlines() if not line[:4].isdigit()
            ] == []  # Log lines only.
            with pytest.raises(ProcessLookupError):
                os.killpg(child.pid, 0)
            return status

    # Children would inherit it, if this run ignores the signal.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield run
    signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize("program", [TAO, SCRIPT], ids=["module", "script"])
@pytest.mark.parametrize("moment", [FIRST_IMPORT, ("import", "typer"), ("import", "msgspec._core")], ids=str)
def test_while_it_loads(interrupt, program, moment):
    assert interrupt([*program, "status"], *moment, "status") == 130


@pytest.mark.parametrize(
    ("words", "event", "text", "status"),
    [
        ("init --db sqlite:///tao.db", "sqlite3.connect", "", 130),
        pytest.param("dev --port 0", "import", "alembic", 130, marks=slow),
        pytest.param("dev --port 0", "import", "uvloop", 130, marks=slow),
        pytest.param("dev --port 0", "socket.gethostname", "", 0, marks=slow),
        pytest.param("serve --listen 127.0.0.1:0", "import", "sqlalchemy", 130, marks=slow),
        pytest.param("dev --port 0 --nodes 3", "subprocess.Popen", "serve", 0, marks=slow),
    ],
)
def test_while_it_starts(interrupt, words, event, text, status):
    assert interrupt([*TAO, *words.split()], event, text, words.split()[0]) == status


@slow
@pytest.mark.parametrize("moment", [("open", "tao/__"), ("sqlite3.connect", "")], ids=str)
def test_while_the_nodes_of_a_dev_start(interrupt, moment):
    assert interrupt([*SCRIPT, "dev", "--port", "0", "--nodes", "2"], *moment, "serve") == 0


AS_PROCESS_1 = ("unshare", "--map-root-user", "--pid", "--kill-child")
TERMINATE = """
import os, signal, sys

def hook(event, args):
    if event == {event!r} and {text!r} in str(args) and os.getpid() == 1 and not os.path.exists("sent"):
        os.mkdir("sent")
        os.kill(1, signal.SIGTERM)

sys.addaudithook(hook)
"""


@pytest.mark.parametrize(
    ("words", "moment"),
    [("serve --listen 127.0.0.1:0", FIRST_IMPORT), ("dev --port 0", ("sqlite3.connect", ""))],
    ids=["serve", "dev"],
)
def test_sigterm_ends_a_start_as_a_containers_first_process(words, moment, sqlite_url, tmp_path):
    if not shutil.which("unshare") or subprocess.run([*AS_PROCESS_1, "true"], capture_output=True).returncode:
        pytest.skip("needs a process namespace")
    init_cluster(sqlite_url)
    (tmp_path / "sitecustomize.py").write_text(TERMINATE.format(event=moment[0], text=moment[1]))
    command = [*AS_PROCESS_1, *TAO, *words.split(), "--db", sqlite_url]
    with Child("tao", command, env={"PYTHONPATH": f"{tmp_path}{os.pathsep}{ROOT}"}) as child:
        assert child.wait(15) == 143 and (child.folder / "sent").exists()


@slow
def test_sigterm_ends_a_start_that_waits(sqlite_url, tmp_path):
    init_cluster(sqlite_url)
    (tmp_path / "sitecustomize.py").write_text(
        "import os, signal, socket, threading\n"
        "def look_up(*_, **__):\n"
        "    os.kill(os.getpid(), signal.SIGTERM)\n"
        "    threading.Event().wait()\n"
        "socket.getaddrinfo = look_up\n"
    )
    env = {"PYTHONPATH": f"{tmp_path}{os.pathsep}{ROOT}", "TAO_LEASE_S": 3600}
    with open_catalog(sqlite_url) as catalog:  # The node waits three leases for this twin to go.
        twin = NodeRecord("twin.test:1", "s0", "elsewhere", None, None)
        catalog.write(partial(record_heartbeat, node=twin, alive_ms=3600_000))
    command = [*TAO, "serve", "--db", sqlite_url, "--listen", "127.0.0.1:0", "--advertise", twin.address]
    with Child("tao", command, env=env) as child:
        assert child.wait(20) == 0 and "before the start is complete" in child.log
