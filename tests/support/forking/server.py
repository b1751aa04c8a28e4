"""`python server.py SOCKET` imports all that a node needs, and then forks a `tao` command on each request.

A connection carries one request and its reply, each a line of JSON. This process has one thread, and opens
nothing that a fork could share with another.
"""

import gc
import json
import os
import socket
import sys
from contextlib import suppress
from importlib import import_module

_PRELOADED = (
    "tao.cli.main",
    "tao.cli.commands",
    "tao.admin.placement.joining",
    "tao.node.assembly",
    "sqlalchemy.dialects.mysql",
    "sqlalchemy.dialects.sqlite",
    "sqlite3",
)


def poll(pid):
    ended, status = os.waitpid(pid, os.WNOHANG)
    return os.waitstatus_to_exitcode(status) if ended else None


def wait_until_stopped(pid):
    os.waitid(os.P_PID, pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)


def become_command(arguments, env, folder):
    """Does for a fork what `Child` has Popen do for a new process."""
    os.setsid()
    os.chdir(folder)
    for descriptor, name, mode in ((1, "stdout", "wb"), (2, "stderr", "ab")):
        with open(name, mode) as file:
            os.dup2(file.fileno(), descriptor)
    os.environ.clear()
    os.environ.update(env)
    sys.argv = ["tao", *arguments]


def serve(path):
    """Returns only in a fork."""
    with socket.create_server(path, family=socket.AF_UNIX) as listener:
        print("listening", flush=True)
        while True:
            with listener.accept()[0] as connection, connection.makefile("rb") as requests:
                if not (line := requests.readline()):
                    continue
                name, *details = json.loads(line)
                if name != "fork":
                    _reply(
                        connection, {"poll": poll, "wait_until_stopped": wait_until_stopped}[name](*details)
                    )
                elif os.fork() == 0:
                    become_command(*details)
                    _reply(connection, os.getpid())  # Only now does it have a group that can be killed.
                    return


def _reply(connection, value):
    with suppress(OSError):  # The test that asked may have timed out.
        connection.sendall(json.dumps(value).encode() + b"\n")


if __name__ == "__main__":
    gc.disable()
    for module in _PRELOADED:
        import_module(module)
    sys.modules["tao.cli.commands"].root_command()
    gc.freeze()  # Or each fork's first collection would copy every page.
    gc.enable()
    serve(sys.argv[1])
    sys.modules["tao.cli.main"].main()
