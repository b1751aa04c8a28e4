"""Tells systemd that the service is ready, alive or stopping, as sd_notify(3) does.

It does nothing unless systemd has started this process as a unit of `Type=notify`.
"""

import asyncio
import logging
import os
import socket
from collections.abc import Callable

from tao.concurrency.background import FailureLog, Tasks

log = logging.getLogger(__name__)

_POLL_S = 0.05
_PINGS_PER_TIMEOUT = 3


class ServiceManager:
    def __init__(self) -> None:
        """It takes the variables out of the environment, so that no child speaks for the service."""
        path = os.environ.pop("NOTIFY_SOCKET", "")
        self._address = f"\0{path[1:]}" if path.startswith("@") else path
        timeout_us, pid = os.environ.pop("WATCHDOG_USEC", ""), os.environ.pop("WATCHDOG_PID", "")
        is_watched = timeout_us.isdecimal() and pid in ("", str(os.getpid()))
        self._ping_s = int(timeout_us) / 1e6 / _PINGS_PER_TIMEOUT if is_watched else 0
        self._failures = FailureLog(log, "notifying systemd")
        self._tasks = Tasks()

    def follow(self, is_ready: Callable[[], bool], stopping: asyncio.Event) -> None:
        if self._address:
            serving = self._tasks.spawn(self._report_serving(is_ready))
            self._tasks.spawn(self._report_stop(stopping, serving))

    async def _report_serving(self, is_ready: Callable[[], bool]) -> None:
        """The pings come from the event loop, so they end if it is stuck."""
        while not is_ready():
            await asyncio.sleep(_POLL_S)
        self._send("READY=1")
        while self._ping_s:
            await asyncio.sleep(self._ping_s)
            self._send("WATCHDOG=1")

    async def _report_stop(self, stopping: asyncio.Event, serving: asyncio.Task[None]) -> None:
        await stopping.wait()
        serving.cancel()
        self._send("STOPPING=1")

    def _send(self, message: str) -> None:
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
                link.settimeout(_POLL_S * 20)
                link.sendto(message.encode(), self._address)
            self._failures.recovered()
        except OSError as error:
            self._failures.failed(error)
