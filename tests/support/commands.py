"""The `tao` command inside this process, which saves starting Python for each of many short ones."""

import io
import json
import sys
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple
from unittest.mock import patch

import pytest

from tao.cli.main import main


class Done(NamedTuple):
    status: int
    out: str
    err: str


class Commands:
    """`Commands("--server", address)("assoc count 1 2")` gives what a successful command prints."""

    def __init__(self, *flags):
        self._flags = flags

    def run(self, words, *more):
        """`words` is split at spaces, and `more` is not."""
        argv = ["tao", *words.split(), *map(str, (*more, *self._flags))]
        with (
            patch.object(sys, "argv", argv),
            patch.dict("os.environ"),
            redirect_stdout(io.StringIO()) as out,
            redirect_stderr(io.StringIO()) as err,
            pytest.raises(SystemExit) as exited,
        ):
            main()
        return Done(exited.value.code, out.getvalue(), err.getvalue())

    def __call__(self, words, *more):
        done = self.run(words, *more)
        assert done.status == 0, done.err
        return done.out.removesuffix("\n")

    def json(self, words, *more):
        return json.loads(self(words, *more, "--json"))

    def error(self, words, *more):
        """The one line with which it fails."""
        done = self.run(words, *more)
        assert done.status != 0 and done.err.startswith("tao: ") and done.err.count("\n") == 1, done
        return done.err.removeprefix("tao: ").strip()
