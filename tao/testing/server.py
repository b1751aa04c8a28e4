"""Starting and stopping a private server. pytest imports this in every project, so it loads little."""

import json
import os
import select
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any, Self

import tao

_OWN_SETTINGS = {"db", "listen", "shard"}


class PrivateServer:
    """An empty, one-node cluster on a free port, for the length of a `with` block.

    `names` and `inverses` declare types, as in `{1: "follows"}` and `{1: 2}`. Other keywords are settings.
    TAO_* variables are ignored.
    """

    address: str
    """As HOST:PORT."""
    db_url: str
    """For the --db of a `tao` command."""

    def __init__(
        self,
        *,
        names: Mapping[int, str] | None = None,
        inverses: Mapping[int, int] | None = None,
        start_timeout_s: float = 60,
        **settings: object,
    ) -> None:
        if fixed := _OWN_SETTINGS & settings.keys():
            raise ValueError(f"a private server chooses its own {min(fixed)}")
        self._names = dict(names or {})
        self._inverses = dict(inverses or {})
        self._start_timeout_s = start_timeout_s
        self._settings = settings
        self._log: IO[bytes] | None = None
        self._last_log = ""
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        if self._log is not None:
            raise RuntimeError("the private server is running already")
        self._owner = os.getpid()
        try:
            self._start()
            for number, name in self._names.items():
                self.set_type(number, name=name)
            for number, inverse in self._inverses.items():
                self.set_type(number, inverse=inverse)
        except BaseException:
            self._cleanup.close()
            raise
        return self

    def __exit__(self, *_error: object) -> None:
        if os.getpid() == self._owner:  # A forked child must not stop its parent's server.
            self._cleanup.close()

    @property
    def host(self) -> str:
        return self.address.rpartition(":")[0]

    @property
    def port(self) -> int:
        return int(self.address.rpartition(":")[2])

    @property
    def log(self) -> str:
        """All that the server has logged. It can still be read after the block."""
        if self._log is None:
            return self._last_log
        descriptor = self._log.fileno()  # The server shares its offset, so that must not move.
        return os.pread(descriptor, os.fstat(descriptor).st_size, 0).decode(errors="replace")

    def client(self, **options: Any) -> "tao.Client":
        """A new client, which is closed with the server."""
        self._require_running()
        return self._cleanup.enter_context(tao.Client(self.address, **options))

    def async_client(self, **options: Any) -> "tao.AsyncClient":
        """A new client, for `async with`."""
        self._require_running()
        return tao.AsyncClient(self.address, **options)

    def set_type(
        self,
        assoc_type: int,
        *,
        name: str | None = None,
        inverse: int | None = None,
        after_target: bool | None = None,
    ) -> None:
        """As `tao type set`. It holds once this returns."""
        from tao.testing.types import declare_type

        self._require_running()
        declare_type(self.db_url, assoc_type, name, inverse, after_target)

    def add_index(self, object_type: int, field: str, *, ignore_case: bool = False) -> None:
        """As `tao index add`. The field is unique once this returns."""
        from tao.testing.types import declare_index

        self._require_running()
        declare_index(self.db_url, object_type, field, ignore_case)

    def enable_feed(self, assoc_types: Sequence[int] = (), object_types: Sequence[int] = ()) -> None:
        """As `tao feed enable`. These types can be watched once this returns."""
        from tao.testing.types import declare_feed

        self._require_running()
        declare_feed(self.db_url, assoc_types, object_types)

    def _require_running(self) -> None:
        if self._log is None:
            raise RuntimeError("the private server is not running: use it in a `with` block")

    def _start(self) -> None:
        cleanup = self._cleanup
        folder = tempfile.mkdtemp(prefix="tao-private-")
        cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
        self._log = cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        cleanup.callback(self._keep_log)
        process = subprocess.Popen(
            [
                sys.executable,
                "-P",
                "-m",
                "tao.testing.process",
                folder,
                json.dumps(self._settings, default=str),
            ],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env=_environment(),
            start_new_session=True,  # So that it outlives a kill of the whole group, and can clean up.
        )
        cleanup.enter_context(process)
        cleanup.callback(process.kill)  # Nothing that it holds is worth a clean stop.
        assert process.stdout is not None
        output = select.poll()
        output.register(process.stdout, select.POLLIN)
        if not output.poll(self._start_timeout_s * 1000):
            raise RuntimeError(f"tao did not start within {self._start_timeout_s:g} s. Its log:\n{self.log}")
        if not (line := process.stdout.readline()):
            raise RuntimeError(f"tao could not start, and exited with {process.wait()}. Its log:\n{self.log}")
        self.address, self.db_url = json.loads(line)

    def _keep_log(self) -> None:
        self._last_log, self._log = self.log, None


def _environment() -> dict[str, str]:
    env = {name: value for name, value in os.environ.items() if not name.upper().startswith("TAO_")}
    # The server must be this very tao, even if only pytest's `pythonpath` leads to it.
    home = Path(tao.__file__).resolve().parents[1]
    if home != Path(sysconfig.get_path("platlib")).resolve():
        env["PYTHONPATH"] = os.pathsep.join(filter(None, [str(home), env.get("PYTHONPATH")]))
    return env
