"""One worker, as its supervisor sees it: a process to start, watch and stop."""

import asyncio
import logging
import os
import signal
import socket
import subprocess
import sys
from time import monotonic
from typing import Any

from tao.model.errors import SetupError
from tao.node.workers.control import SupervisorEnd
from tao.settings import Settings

log = logging.getLogger(__name__)

_POLL_S = 0.05
_STOP_S = 12.0  # A node is allowed ten seconds.
# Each is a lease long. They are counted and not timed, so that a pause of the whole host kills nothing.
_MISSED_CHECKS = 10


class Worker:
    def __init__(self, number: int, settings: Settings, *, has_own_page: bool) -> None:
        self.number = number
        self.settings = settings
        self.shard = settings.shard
        self.page: str | None = None
        self.restarts = 0
        self.is_up = False  # It listens, and answered the last check.
        self.has_caught_up = self.leads = False
        self._has_own_page = has_own_page
        self._has_started = False
        self._process: subprocess.Popen[bytes] | None = None
        self._control: SupervisorEnd | None = None

    @property
    def address(self) -> str:
        return self.settings.listen

    @property
    def pid(self) -> int | None:
        return None if self._process is None else self._process.pid

    @property
    def is_ready(self) -> bool:
        return self.is_up and self.has_caught_up

    async def start(self, within_s: float | None = None) -> None:
        """Returns once the worker listens. It is killed if that takes longer than `within_s`."""
        ours, theirs = socket.socketpair()
        with theirs:
            self._control = await SupervisorEnd.open(ours)
            # Ctrl-C reaches the workers too. They inherit this mask, and so wait to be stopped in order.
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            try:
                self._process = subprocess.Popen(_command(), stdin=theirs.fileno())
            except OSError as error:
                raise SetupError(f"cannot start a process: {error}") from None
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        settings = self.settings.model_dump(mode="json")
        deadline = None if within_s is None else monotonic() + within_s
        reply = await self._control.ask("start", self.number, settings, self._has_own_page, deadline=deadline)
        if reply is None and not self._control.closed.done():
            self._process.kill()
            reply = {"failure": f"it did not listen within {within_s:g} s, and was killed"}
        if reply is None or "failure" in reply:
            ending = await self._wait_for_end()
            raise SetupError(reply["failure"] if reply else f"worker {self.number} {ending} as it started")
        # If it has picked its own port, it keeps that from now on, and so returns to the same shard.
        self.settings = self.settings.model_copy(update={"listen": reply["address"]})
        self.page, self._has_started = reply["page"], True
        await self.check(self.settings.lease_s)

    async def ask(self, name: str, *arguments: object, within_s: float) -> Any:
        """None if it is not running, or does not answer in time."""
        if self._control is None or not self._has_started:
            return None
        return await self._control.ask(name, *arguments, deadline=monotonic() + within_s)

    async def check(self, within_s: float) -> None:
        state = await self.ask("state", within_s=within_s)
        self.is_up = state is not None
        if state is not None:
            self.shard, self.leads = state["shard"], state["leads"]
            self.has_caught_up |= state["has_caught_up"]

    async def watch(self, *, kill_if_stuck: bool) -> str:
        """Returns how its process has ended."""
        assert self._control is not None and self._process is not None
        lease_s, missed = self.settings.lease_s, 0
        while not self._control.closed.done() and self._process.poll() is None:
            await self.check(lease_s)
            missed = 0 if self.is_up else missed + 1
            if kill_if_stuck and missed == _MISSED_CHECKS:
                log.error("worker %d has not answered for %g s, and is killed", self.number, missed * lease_s)
                self._process.kill()
            pause_s = min(1, lease_s / 3) if self.is_ready else _POLL_S
            await asyncio.wait([self._control.closed], timeout=pause_s)
        return await self._wait_for_end()

    async def stop(self) -> None:
        if self._process is not None:
            self._process.terminate()
            self._process.send_signal(signal.SIGCONT)
            await self._wait_for_end()

    async def _wait_for_end(self) -> str:
        self.is_up = self.has_caught_up = self.leads = self._has_started = False
        process, give_up_at = self._process, monotonic() + _STOP_S
        assert process is not None and self._control is not None
        while (status := process.poll()) is None:
            if monotonic() > give_up_at:
                log.warning("worker %d has not stopped in %g s, and is killed", self.number, _STOP_S)
                process.kill()
                give_up_at += _STOP_S
            await asyncio.sleep(_POLL_S / 5)
        self._control.close()
        self._process = None
        return f"exited with status {status}" if status >= 0 else f"was ended by signal {-status}"


def _command() -> list[str]:
    """A worker looks for modules in the working folder only if this process does.

    Otherwise a `tao.py` there, or a checkout of another version, would be run in place of this program.
    """
    is_searched = any(os.path.isdir(each or ".") and os.path.samefile(each or ".", ".") for each in sys.path)
    return [sys.executable, *([] if is_searched else ["-P"]), "-m", "tao", "serve", "--supervised"]
