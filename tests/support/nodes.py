"""The `tao` command, as real processes."""

import re
import sqlite3
import subprocess
import sys
from contextlib import closing, suppress
from typing import ClassVar

from tests.support import raw
from tests.support.processes import Child, child_env, reserve_port

TAO = (sys.executable, "-m", "tao")
_SERVING = re.compile(r"^tao: serving on (\S+):(\d+).*\n", re.MULTILINE)


def settings_env(settings):
    """{"cache_size": 100} as {"TAO_CACHE_SIZE": 100}."""
    return {f"TAO_{name.upper()}": value for name, value in settings.items()}


def run_tao(*args, check=True, env=None, input="", cwd=None, timeout=120):
    """Runs a command to its end. Gives a CompletedProcess, whose output is text unless `input` is bytes."""
    done = subprocess.run(
        [*TAO, *map(str, args)],
        input=input,
        capture_output=True,
        text=isinstance(input, str),
        env=child_env(env),
        cwd=cwd,
        timeout=timeout,
    )
    assert not check or done.returncode == 0, f"tao {args} exited with {done.returncode}:\n{done.stderr}"
    return done


class NodeProcess(Child):
    """`tao serve`, on a cluster that has been set up. It keeps its address across restarts.

    Keywords are settings (`cache_size=20_000` sets TAO_CACHE_SIZE); `args` are further flags.
    """

    USUAL_SETTINGS: ClassVar[dict] = {}
    # The tests set this. Without it, as in the benchmarks, each node is a new Python process.
    fork_servers = None

    def __init__(self, db_url, *, shard="s0", port=0, args=(), env=None, program=TAO, **settings):
        super().__init__("tao", env=settings_env(self.USUAL_SETTINGS | settings) | (env or {}))
        self.db_url = db_url
        self.shard = shard
        self.host = "127.0.0.1"
        self.port = port
        self.args = list(args)
        self.program = program

    @property
    def address(self):
        return f"{self.host}:{self.port}"

    def start(self, *, leader=True):
        """Returns once the node leads its shard or, with `leader=False`, as soon as it listens."""
        self.command = [*self.program, *self._arguments(), *self.args]
        super().start()
        serving = self.wait_for(lambda: _SERVING.search(self.output), "it listened", timeout=60)
        self.host, self.port = serving[1], int(serving[2])
        self.name = f"tao:{self.port}"
        if leader:
            self.wait_for(self.leads, "it led its shard")
        return self

    def pause(self):
        """A node that was stopped with SQLite's one write lock in hand would stop every other node too."""
        if not str(self.db_url).startswith("sqlite:///"):
            super().pause()
            return
        with closing(sqlite3.connect(self.db_url.removeprefix("sqlite:///"), timeout=30)) as connection:
            connection.execute("BEGIN IMMEDIATE")
            super().pause()

    def wait(self, timeout=30):
        status = super().wait(timeout)
        if self.port:
            with suppress(OSError):  # A process that it started may still listen there.
                reserve_port(self.port)  # For its restart, and so that no stranger answers in its place.
        return status

    def leads(self):
        stats = self.stats()
        return stats.leader and not stats.degraded

    def thrift(self, timeout=30):
        """`with node.thrift() as client: client.addAssoc(...)`"""
        return raw.connect(self.address, timeout)

    def stats(self):
        with self.thrift() as client:
            return client.getNodeStats(raw.idl().NodeStatsRequest())

    def counters(self):
        return self.stats().counters

    def _spawn(self, command, env):
        if self.fork_servers and self.program == TAO and self.fork_servers.can_fork(env):
            return self.fork_servers.fork(command[len(TAO) :], env, self.folder)
        return super()._spawn(command, env)

    def _arguments(self):
        return ["serve", "--db", self.db_url, "--shard", self.shard, "--listen", self.address]


class DevProcess(NodeProcess):
    """`tao dev`, which sets up its own cluster: on SQLite in `data`, unless given a database."""

    fork_servers = None  # It starts as a user's does, so that tests cover the imports too.

    def __init__(self, db_url=None, *, data=None, **options):
        super().__init__(db_url, **options)
        self.data = data or self.folder / "data"

    def start(self, *, leader=False):
        # It prints its line only once it takes writes, and with several nodes this one need not lead.
        return super().start(leader=leader)

    def _arguments(self):
        return [
            "dev",
            "--port",
            self.port,
            "--data",
            self.data,
            *(["--db", self.db_url] if self.db_url else []),
        ]


class WorkersProcess(NodeProcess):
    """The process is the supervisor. What a NodeProcess asks of its node goes to the first worker."""

    def __init__(self, db_url, workers=2, *, args=(), **options):
        super().__init__(db_url, args=["--workers", workers, *args], **options)

    @property
    def addresses(self):
        return re.findall(r"has a node on (\S+),", self.output)

    @property
    def first_pids(self):
        """The workers' processes, as they were at the start."""
        return [int(pid) for pid in re.findall(r", process (\d+)", self.output)]

    def start(self, *, leader=False):
        super().start(leader=leader)
        self.settle()
        return self

    def settle(self):
        self.wait_for(
            lambda: not any(each.degraded for each in self.each_stats()), "all caught up", ignoring=Exception
        )

    def each_stats(self):
        found = []
        for address in self.addresses:
            with raw.connect(address, 30) as client:
                found.append(client.getNodeStats(raw.idl().NodeStatsRequest()))
        return found
