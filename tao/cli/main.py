"""The `tao` command's entry point. It prepares the process, and only then loads the commands."""

import sys

import tao
from tao.cli.common.process.encodings import make_output_lenient, restart_if_ascii_will_not_do
from tao.cli.common.process.interrupts import QuietInterrupts


def main() -> None:
    with QuietInterrupts():
        restart_if_ascii_will_not_do()
        make_output_lenient()

        from tao.cli.commands import run_command
        from tao.cli.run.roles import prefer_application

        if tao._is_own_process:  # Otherwise another program has called this, and keeps its own imports.
            prefer_application()
        status = run_command()
    sys.exit(status)
