"""A private MariaDB or MySQL server."""

import functools
import os
import shutil
import subprocess
from pathlib import Path

import pymysql

from tests.support.databases import DatabaseHost
from tests.support.processes import Child, free_port

_SMALL = [
    "--innodb-buffer-pool-size=64M",
    "--loose-innodb-log-file-size=16M",
    # A commit still survives `kill -9` of the server; only a crash of the machine could lose it.
    "--innodb-flush-log-at-trx-commit=2",
]


def _which(*names, also=()):
    # Servers are installed in sbin, which an ordinary user's PATH leaves out.
    path = os.pathsep.join([*map(str, also), *os.get_exec_path(), "/usr/sbin", "/usr/local/sbin"])
    return next(filter(None, (shutil.which(name, path=path) for name in names)), None)


def find_server():
    """The path of `mariadbd` or `mysqld`, or None."""
    return _which("mariadbd", "mysqld")


@functools.cache
def _is_mariadb(binary):
    return "mariadb" in subprocess.check_output([binary, "--no-defaults", "--version"], text=True).lower()


class MySQLServer(Child):
    """A server on a free loopback port. Its port and data stay the same across restarts.

    `options` are further command-line options, such as "--log-bin", and override the defaults.
    """

    def __init__(self, *options):
        self.binary = find_server()
        assert self.binary, "neither mariadbd nor mysqld is installed"
        self.port = free_port()
        super().__init__(f"mysql:{self.port}")
        self.options = list(options)
        self.url = f"mysql+pymysql://root@127.0.0.1:{self.port}"
        self.host = DatabaseHost(self.url)

    @property
    def is_mariadb(self):
        return _is_mariadb(self.binary)

    def start(self):
        common = [f"--datadir={self.folder / 'data'}", f"--tmpdir={self.folder}", *_SMALL]
        if os.geteuid() == 0:
            common.append("--user=root")
        if not (self.folder / "data").exists():
            self._install(common)
        self.command = [
            self.binary,
            "--no-defaults",
            *common,
            "--bind-address=127.0.0.1",
            f"--port={self.port}",
            f"--socket={self.folder / 'socket'}",
            f"--pid-file={self.folder / 'pid'}",
            f"--server-id={self.port}",
            "--max-connections=500",
            "--performance-schema=OFF",
            *([] if self.is_mariadb else ["--mysqlx=OFF"]),
            *self.options,
        ]
        super().start()
        self.wait_for(self._answers, "it took a connection", timeout=60, ignoring=pymysql.OperationalError)
        return self

    stop = Child.terminate
    freeze = Child.pause
    thaw = Child.resume

    def create_database(self):
        """The URL of a new, empty database."""
        return self.host.create_database()

    def execute(self, statement, arguments=None):
        """Runs one statement as root, and gives its rows."""
        return self.host.execute(statement, arguments)

    def close(self):
        self.host.close()
        super().close()

    def _answers(self):
        # By its own socket, which unlike the port cannot belong to some other server.
        pymysql.connect(unix_socket=str(self.folder / "socket"), user="root", read_timeout=10).close()
        return True

    def _install(self, common):
        if self.is_mariadb:
            prefix = Path(self.binary).resolve().parents[1]
            script = _which(
                "mariadb-install-db", "mysql_install_db", also=[prefix / "bin", prefix / "scripts"]
            )
            assert script, f"{self.binary} is installed without mariadb-install-db"
            flags = ["--auth-root-authentication-method=normal", "--skip-test-db", "--skip-name-resolve"]
            command = [script, "--no-defaults", *common, *flags]
        else:
            command = [self.binary, "--no-defaults", *common, "--initialize-insecure"]
        self.command = command
        super().start()
        assert self.wait(120) == 0, f"{command[0]} failed:\n{self.output}{self.log}"
