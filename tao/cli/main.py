"""The `tao` command's entry point. It prepares the process, and only then loads the commands."""

import sys

from tao.cli.common.process.encodings import make_output_lenient, restart_if_ascii_will_not_do
from tao.cli.common.process.interrupts import QuietInterrupts


def main() -> None:
    with QuietInterrupts():
        restart_if_ascii_will_not_do()
        make_output_lenient()

        from tao.cli.commands import run_command

        status = run_command()
    sys.exit(status)
