"""The `tao` command's entry point. It prepares the process, and only then loads the commands."""

import gc
import sys

import tao
from tao.cli.common.process.encodings import make_output_lenient, restart_if_ascii_will_not_do
from tao.cli.common.process.interrupts import QuietInterrupts

# Imports make many objects and little garbage. At the usual 700, collections take a fifth of a start.
_OBJECTS_PER_COLLECTION = 100_000


def main() -> None:
    with QuietInterrupts():
        restart_if_ascii_will_not_do()
        make_output_lenient()
        if tao._is_own_process:
            gc.set_threshold(_OBJECTS_PER_COLLECTION)

        from tao.cli.commands import run_command
        from tao.cli.run.roles import prefer_application

        if tao._is_own_process:  # Otherwise another program has called this, and keeps its own imports.
            prefer_application()
        status = run_command()
    if tao._is_own_process:
        gc.freeze()  # Or Python would walk every library's objects several times as it exits.
    sys.exit(status)
