"""The `tao` command's entry point. It prepares the process, and only then loads the commands."""

import io
import sys

from tao.cli.common.interrupts import QuietInterrupts


def main() -> None:
    with QuietInterrupts():
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):  # Exports go to its buffer, so their bytes stay.
                stream.reconfigure(errors="backslashreplace")

        from tao.cli.commands import run_command

        status = run_command()
    sys.exit(status)
