"""A private MySQL or MariaDB server."""

import fcntl
import functools
import os
import re
import shutil
import subprocess
import zlib
from contextlib import closing
from pathlib import Path
from typing import ClassVar

import pymysql

from tests.support.databases import DatabaseHost
from tests.support.processes import ROOT, Child, free_port

SERVER_VARIABLE = "MYSQL_SERVER"
_INSTALLED = ROOT / "build" / "mysql" / "bin"  # By `make mysql`.
_NEW_DATA_FOLDERS = ROOT / "build" / "mysql-data"

_SMALL = [
    "--innodb-buffer-pool-size=64M",
    # MariaDB's name for it, and then MySQL's.
    "--loose-innodb-log-file-size=16M",
    "--loose-innodb-redo-log-capacity=32M",
    # A commit still survives `kill -9` of the server; only a crash of the machine could lose it.
    "--innodb-flush-log-at-trx-commit=2",
    "--sync-binlog=0",
]
# A copy of these would give two servers one identity, and replication between them would stop.
_OWN_FILES = ("auto.cnf",)


def _which(*names, also=()):
    # Servers are installed in sbin, which an ordinary user's PATH leaves out.
    path = os.pathsep.join([*map(str, also), *os.get_exec_path(), "/usr/sbin", "/usr/local/sbin"])
    return next(filter(None, (shutil.which(name, path=path) for name in names)), None)


def find_server():
    """The program that MYSQL_SERVER names, or else the one that `make mysql` installed, or any, or None."""
    chosen = os.environ.get(SERVER_VARIABLE)
    if not chosen:
        return _which("mysqld", "mariadbd", also=[_INSTALLED])
    if not (program := _which(chosen)):
        raise SystemExit(f"{SERVER_VARIABLE} is {chosen}, which is not a program")
    return os.path.abspath(program)  # A server starts in a folder of its own.


@functools.cache
def describe_server(binary):
    """Such as "MySQL 8.4.2"."""
    printed = subprocess.check_output([binary, "--no-defaults", "--version"], text=True)
    return (
        f"{'MariaDB' if 'mariadb' in printed.lower() else 'MySQL'} {re.search(r'Ver ([0-9.]+)', printed)[1]}"
    )


def _find_tool(binary, *names):
    prefix = Path(binary).resolve().parents[1]
    tool = _which(*names, also=[prefix / "bin", prefix / "scripts"])
    assert tool, f"{binary} is installed without {names[0]}"
    return tool


def _common_options(folder):
    user = ["--user=root"] if os.geteuid() == 0 else []
    return ["--no-defaults", f"--datadir={folder / 'data'}", f"--tmpdir={folder}", *user, *_SMALL]


def _new_data_folder(binary):
    """Made once for each program and kept, since making one takes MySQL five times as long as starting."""
    key = zlib.crc32(repr((binary, describe_server(binary), _SMALL)).encode())
    kept = _NEW_DATA_FOLDERS / f"{key:08x}"
    _NEW_DATA_FOLDERS.mkdir(parents=True, exist_ok=True)
    with open(kept.with_suffix(".lock"), "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not kept.exists():
            with closing(Child("the database's installer")) as installer:
                installer.command = _install_command(binary, installer.folder)
                assert installer.start().wait(120) == 0, installer.output + installer.log
                unfinished = kept.with_suffix(".part")
                shutil.rmtree(unfinished, ignore_errors=True)
                shutil.move(installer.folder / "data", unfinished)
                unfinished.rename(kept)
    return kept


def _install_command(binary, folder):
    if not describe_server(binary).startswith("MariaDB"):
        return [binary, *_common_options(folder), "--initialize-insecure"]
    flags = ["--auth-root-authentication-method=normal", "--skip-test-db", "--skip-name-resolve"]
    return [_find_tool(binary, "mariadb-install-db", "mysql_install_db"), *_common_options(folder), *flags]


class MySQLServer(Child):
    """A server on a free loopback port. Its port and data stay the same across restarts.

    `options` are further command-line options, such as "--log-bin", and override the defaults.
    """

    USUAL_OPTIONS: ClassVar[list] = []

    def __init__(self, *options):
        self.binary = find_server()
        assert self.binary, "neither mysqld nor mariadbd is installed"
        self.port = free_port()
        super().__init__(f"mysql:{self.port}")
        self.options = list(options)
        self.url = f"mysql+pymysql://root@127.0.0.1:{self.port}"
        # By its own socket, which unlike the port cannot belong to some other server.
        self.socket = self.folder / "socket"
        self.host = DatabaseHost(self.url, socket=self.socket)

    @property
    def is_mariadb(self):
        return describe_server(self.binary).startswith("MariaDB")

    def tool(self, name):
        """The path of a program that came with the server, such as "mysqldump"."""
        return _find_tool(self.binary, name)

    def start(self):
        if not (data := self.folder / "data").exists():
            shutil.copytree(_new_data_folder(self.binary), data, ignore=shutil.ignore_patterns(*_OWN_FILES))
        self.command = [
            self.binary,
            *_common_options(self.folder),
            "--bind-address=127.0.0.1",
            f"--port={self.port}",
            f"--socket={self.socket}",
            f"--pid-file={self.folder / 'pid'}",
            f"--server-id={self.port}",
            "--max-connections=500",
            "--performance-schema=OFF",
            *([] if self.is_mariadb else ["--mysqlx=OFF"]),
            *self.USUAL_OPTIONS,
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
        pymysql.connect(unix_socket=str(self.socket), user="root", read_timeout=10, ssl_disabled=True).close()
        return True
