"""Child processes that keep a log, take faults, and never outlive the run."""

import atexit
import functools
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from collections import deque
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import ClassVar

from tests.support.waiting import wait_until

ROOT = Path(__file__).resolve().parents[2]
LOG_TAIL_LINES = 60
_MAX_RESERVED_PORTS = 200
_reserving = deque()


def reserve_port(port=0):
    """Keeps the kernel from giving a loopback port to a connection, or to a server that asks for any port.

    On Linux, a socket that is bound and does not listen does that. Connections to the port are still refused,
    and a server that names the port can still take it. Elsewhere the port is only likely to stay free.
    """
    with ExitStack() as unless_kept:
        holder = unless_kept.enter_context(socket.socket())
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", port))
        if sys.platform == "linux":
            _reserving.append(unless_kept.pop_all())
            if len(_reserving) > _MAX_RESERVED_PORTS:
                _reserving.popleft().close()
        return holder.getsockname()[1]


@atexit.register
def _release_ports():
    while _reserving:
        _reserving.pop().close()


def free_port():
    return reserve_port()


def child_env(extra=None):
    """This process's environment, less the developer's own TAO_* settings. None removes a variable."""
    env = {name: value for name, value in os.environ.items() if not name.upper().startswith("TAO_")}
    env["PYTHONPATH"] = str(ROOT)
    env.pop("NOTIFY_SOCKET", None)  # A test's node must not speak for the service that runs the tests.
    env.pop("PYTHONDONTWRITEBYTECODE", None)  # Or each of hundreds of processes would compile all of tao.
    env.update(extra or {})
    return {name: str(value) for name, value in env.items() if value is not None}


@functools.cache
def _reaper():
    script = Path(__file__).with_name("reaper.py")
    process = subprocess.Popen(
        [sys.executable, "-I", "-S", script],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,  # So that Ctrl-C does not reach it.
    )
    atexit.register(process.communicate)
    return process


def _tell_reaper(line):
    os.write(_reaper().stdin.fileno(), f"{line}\n".encode())


class Child:
    """One command, in a folder and process group of its own. It can be started again after it ends."""

    # Those not yet closed, so that a failed test can show their logs.
    unclosed: ClassVar[list] = []

    def __init__(self, name, command=(), *, env=None):
        self.name = name
        self.command = list(command)
        self.env = dict(env or {})
        # Not pytest's tmp_path, which can be too long for a Unix socket's name.
        self.folder = Path(tempfile.mkdtemp(prefix="tao-test-"))
        self.process = None
        self._group = None
        _tell_reaper(f"+folder {self.folder}")
        Child.unclosed.append(self)

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.close()
            raise

    def __exit__(self, error_type, error, traceback):
        if error is not None:
            error.add_note(f"--- log of {self.name} ---\n{self.log_tail()}")
        self.close()

    @property
    def pid(self):
        return self.process.pid

    @property
    def running(self):
        return self.process is not None and self.process.poll() is None

    @property
    def output(self):
        """Standard output since the latest start."""
        return self._read("stdout")

    @property
    def log(self):
        """Standard error of every start."""
        return self._read("stderr")

    def log_tail(self):
        return "\n".join(self.log.splitlines()[-LOG_TAIL_LINES:])

    def start(self):
        assert not self.running, f"{self.name} is already running"
        self._end_group()
        self.process = self._spawn([str(part) for part in self.command], child_env(self.env))
        self._group = self.pid
        _tell_reaper(f"+group {self._group}")
        return self

    def wait_for(self, condition, what, **options):
        """Like `wait_until`, but fails at once if the process ends, and shows its log."""

        def check():
            assert self.running, f"{self.name} exited with {self.process.returncode} before {what}"
            return condition()

        try:
            return wait_until(check, what, **options)
        except AssertionError as error:
            raise AssertionError(f"{error}\n{self.log_tail()}") from None

    def wait(self, timeout=30):
        """The exit status."""
        status = self.process.wait(timeout)
        if self._group is not None:
            try:
                os.killpg(self._group, 0)
            except OSError:
                self._forget_group()  # It is empty, so its number may go to a stranger.
        return status

    def kill(self):
        """`kill -9`, of this process alone."""
        self.process.kill()
        return self.wait()

    def terminate(self, timeout=30):
        """Asks it to stop, and gives its exit status."""
        self.process.terminate()
        self.resume()
        return self.wait(timeout)

    def pause(self):
        """SIGSTOP. Returns once it has stopped: the signal alone leaves its threads a moment to run."""
        self.process.send_signal(signal.SIGSTOP)
        if not isinstance(self.process, subprocess.Popen):
            self.process.wait_until_stopped()
        elif hasattr(os, "waitid"):
            os.waitid(os.P_PID, self.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)

    def resume(self):
        self.process.send_signal(signal.SIGCONT)

    def restart(self, **options):
        """Starts it again, after a clean stop if it is still running."""
        if self.running:
            self.terminate()
        return self.start(**options)

    def close(self):
        """Kills it and its descendants, and removes its folder."""
        if self not in Child.unclosed:
            return
        Child.unclosed.remove(self)
        self._end_group()
        shutil.rmtree(self.folder, ignore_errors=True)
        _tell_reaper(f"-folder {self.folder}")

    def _spawn(self, command, env):
        # Files, because a pipe that nobody reads would block the child.
        with open(self.folder / "stdout", "wb") as stdout, open(self.folder / "stderr", "ab") as stderr:
            return subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                cwd=self.folder,
                env=env,
                start_new_session=True,
            )

    def _end_group(self):
        if self._group is not None:
            with suppress(OSError):
                os.killpg(self._group, signal.SIGKILL)
            self.process.wait()
            self._forget_group()

    def _forget_group(self):
        _tell_reaper(f"-group {self._group}")
        self._group = None

    def _read(self, name):
        path = self.folder / name
        return path.read_text(errors="replace") if path.exists() else ""
