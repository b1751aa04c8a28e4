"""Showing a plan and asking before it is carried out."""

import sys
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated

import typer

from tao.cli.common import print_json, printable
from tao.errors import SetupError

YesOption = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask.")]
DryRunOption = Annotated[bool, typer.Option("--dry-run", help="Show the plan and change nothing.")]
DetachOption = Annotated[bool, typer.Option("--detach", help="Return once the moves are recorded.")]
WeightOption = Annotated[
    list[str] | None,
    typer.Option("--weight", metavar="NAME=W", help="Its share, against 1 for the others. Repeatable."),
]
ToOption = Annotated[str, typer.Option("--to", metavar="NAME", help="Where the slots go.")]
SlotsOption = Annotated[str | None, typer.Option("--slots", metavar="0-99,200", help="These slots.")]
FromOption = Annotated[str | None, typer.Option("--from", metavar="NAME", help="Or this one's slots.")]
CountOption = Annotated[int | None, typer.Option("--count", min=1, help="With --from: only this many.")]


@dataclass
class Proposal:
    """With --json, standard output gets one object, at the end, and the rest goes to standard error."""

    yes: bool
    dry_run: bool
    as_json: bool
    report: dict[str, object]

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
    Proposal(True, False, as_json, report).done(message)
