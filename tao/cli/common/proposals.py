"""Showing a plan and asking before it is carried out."""

import sys
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Annotated

import typer

from tao.cli.common.options import JsonOption, print_json, printable
from tao.model.errors import SetupError

YesOption = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask.")]
DryRunOption = Annotated[bool, typer.Option("--dry-run", help="Show the plan and change nothing.")]


@dataclass
class Proposal:
    """The options of a command that asks first.

    With --json, standard output gets one object, at the end, and the rest goes to standard error.
    """

    yes: YesOption = False
    dry_run: DryRunOption = False
    as_json: JsonOption = False
    report: dict[str, object] = field(default_factory=dict, init=False)

    def about(self, report: dict[str, object]) -> "Proposal":
        """Adds to what --json prints."""
        self.report |= report
        return self

    def accepted(self, plan: Iterable[str]) -> bool:
        for line in plan:
            print(printable(line), file=sys.stderr if self.as_json else sys.stdout, flush=True)
        if self.dry_run:
            self.done("Nothing was changed.", applied=False)
            return False
        if not self.yes:
            print("Go ahead? [y/N] ", end="", file=sys.stderr, flush=True)
            answer = sys.stdin.readline()
            if not sys.stdin.isatty():
                print(file=sys.stderr)
            if answer.strip().lower() not in ("y", "yes"):
                raise SetupError(
                    "nothing was changed" + ("" if answer else ": pass --yes to go ahead unasked")
                )
        return True

    def done(self, message: str, *, applied: bool = True) -> None:
        if self.as_json:
            print_json(self.report | {"applied": applied})
        else:
            print(printable(message))


def report_done(as_json: bool, report: dict[str, object], message: str) -> None:
    """For a change that needs no plan."""
    Proposal(as_json=as_json).about(report).done(message)
