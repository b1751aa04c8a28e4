"""Runs `tao` once for each line of input, which saves starting Python for each of many short commands."""

import io
import json
import os
import runpy
import sys
from contextlib import redirect_stderr, redirect_stdout
from unittest.mock import patch


def run(arguments, env):
    """The exit status, the output and the errors."""
    status = 0
    with (
        patch.object(sys, "argv", ["tao", *arguments]),
        patch.dict(os.environ, env),
        redirect_stdout(io.StringIO()) as out,
        redirect_stderr(io.StringIO()) as err,
    ):
        try:
            runpy.run_module("tao", run_name="__main__")
        except SystemExit as exited:
            status = exited.code
    return status, out.getvalue(), err.getvalue()


if __name__ == "__main__":
    for line in sys.stdin:
        print(json.dumps(run(**json.loads(line))), flush=True)
