"""Starts nodes as forks of a process that has imported tao, since importing is most of a node's start."""

import atexit
import itertools
import json
import os
import signal
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

from tests.support.processes import Child, child_env
from tests.support.waiting import wait_until

# Forks share their server's seed for `hash`. With two servers in turn, a cluster's nodes still differ in it.
_SERVERS = 2


class ForkServer(Child):
    """The process of `server.py`. It is the parent of its forks, so only it can wait for them."""

    def __init__(self):
        super().__init__("fork server")
        self.command = [sys.executable, "-P", Path(__file__).with_name("server.py"), self.folder / "socket"]

    def start(self):
        super().start()
        self.wait_for(lambda: self.output, "it listened", timeout=60)
        return self

    def ask(self, *request):
        with socket.socket(socket.AF_UNIX) as connection, connection.makefile("rb") as replies:
            connection.connect(str(self.folder / "socket"))
            connection.sendall(json.dumps(request).encode() + b"\n")
            return json.loads(replies.readline())


class Fork:
    """The part of `subprocess.Popen` that a Child uses."""

    def __init__(self, server, arguments, env, folder):
        self._server = server
        self._polling = threading.Lock()
        self.args = arguments
        self.returncode = None
        self.pid = server.ask("fork", arguments, env, str(folder))

    def poll(self):
        with self._polling:
            if self.returncode is None:
                self.returncode = self._server.ask("poll", self.pid)
        return self.returncode

    def wait(self, timeout=60):
        try:
            wait_until(lambda: self.poll() is not None, timeout=timeout)
        except AssertionError:
            raise subprocess.TimeoutExpired(self.args, timeout) from None
        return self.returncode

    def wait_until_stopped(self):
        self._server.ask("wait_until_stopped", self.pid)

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


class ForkServers:
    """Each is started when it is first needed, and lasts as long as this process."""

    def __init__(self):
        self._env = _without_settings(child_env())
        self._servers = {}
        self._turns = itertools.cycle(range(_SERVERS))
        self._starting = threading.Lock()

    def can_fork(self, env):
        """Python reads some variables as it starts, so only the settings may differ from a server's own."""
        return _without_settings(env) == self._env

    def fork(self, arguments, env, folder):
        """Runs `tao` with these arguments. Its output goes to the files in `folder` that a Child reads."""
        with self._starting:
            if (turn := next(self._turns)) not in self._servers:
                server = ForkServer()
                atexit.register(server.close)
                self._servers[turn] = server.start()
        return Fork(self._servers[turn], arguments, env, folder)


def _without_settings(env):
    return {name: value for name, value in env.items() if not name.startswith(("TAO_", "PYTEST_"))}
