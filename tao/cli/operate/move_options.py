"""The options and work of `rebalance` and `move`, which `tao shard` and `tao db` both have."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import typer

from tao.cli.common.options import DbOption
from tao.cli.common.proposals import Proposal

if TYPE_CHECKING:
    from tao.cli.operate.relocation import Relocation

WeightOption = Annotated[
    list[str] | None,
    typer.Option("--weight", metavar="NAME=W", help="Its share, against 1 for the others. Repeatable."),
]


@dataclass
class SlotChoice:
    to: Annotated[str, typer.Option("--to", metavar="NAME", help="Where the slots go.")]
    slots: Annotated[str | None, typer.Option("--slots", metavar="0-99,200", help="These slots.")] = None
    source: Annotated[str | None, typer.Option("--from", metavar="NAME", help="Or this one's slots.")] = None
    count: Annotated[int | None, typer.Option("--count", min=1, help="With --from: only this many.")] = None


@dataclass
class MoveOptions(Proposal):
    detach: Annotated[bool, typer.Option("--detach", help="Return once the moves are recorded.")] = False
    db: DbOption = None

    @contextmanager
    def relocation(
        self, tier: str, *, rows_per_s: int | None = None, warm: bool = False
    ) -> Iterator["Relocation"]:
        from tao.catalog.moves import Tier
        from tao.cli.common.cluster import open_cluster
        from tao.cli.operate.relocation import Relocation

        with open_cluster(self.db) as cluster:
            yield Relocation(cluster, Tier(tier), self, self.detach, rows_per_s, warm)
