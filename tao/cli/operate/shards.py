"""`tao shard`: the cache tier."""

from typing import Annotated

import typer

from tao.cli.common.option_groups import with_groups
from tao.cli.common.options import DbOption, JsonOption, print_json, printable
from tao.cli.common.proposals import Proposal, report_done
from tao.cli.operate.move_options import MoveOptions, SlotChoice, WeightOption

app = typer.Typer(no_args_is_help=True, help="Grow and shrink the cache tier, and change leaders.")

Name = Annotated[str, typer.Argument(help="The shard's name, such as s1.")]
NodesOption = Annotated[
    int,
    typer.Option("--nodes", min=1, max=1000, help="How many it should have. `tao status` warns of fewer."),
]
WarmOption = Annotated[
    bool, typer.Option("--warm", help="First copy the most recently used entries to the target's nodes.")
]


@app.command()
def add(name: Name, nodes: NodesOption = 1, db: DbOption = None, as_json: JsonOption = False) -> None:
    """Add a shard. It has no slots until a rebalance or a move."""
    from tao.admin.shards import add_shard
    from tao.cli.common.cluster import open_cluster

    with open_cluster(db) as cluster:
        add_shard(cluster.catalog, name, nodes)
    hint = f"Start its nodes with `tao serve --shard {name}`, then run `tao shard rebalance`."
    report_done(as_json, {"shard": name}, f"Added shard {name}. {hint}")


@app.command("set")
def set_command(name: Name, nodes: NodesOption, db: DbOption = None, as_json: JsonOption = False) -> None:
    """Change how many nodes a shard should have."""
    from tao.admin.shards import set_wanted_nodes
    from tao.catalog.changes import commit_change
    from tao.cli.common.cluster import open_cluster

    with open_cluster(db) as cluster:
        commit_change(cluster.catalog, lambda connection: set_wanted_nodes(connection, name, nodes))
    report_done(as_json, {"shard": name, "wanted_nodes": nodes}, f"Shard {name} wants {nodes} nodes.")


@app.command()
def policy(
    choice: Annotated[
        str | None, typer.Argument(metavar="balance|zone-safety", help="Default: show the policy.")
    ] = None,
    db: DbOption = None,
    as_json: JsonOption = False,
) -> None:
    """Show or set whether a plan that gives slots to a shard in one zone is warned of, or refused."""
    from tao.admin.placement.policy import policy_of, set_policy
    from tao.admin.placement.warnings import policy_breaches
    from tao.cli.common.cluster import open_cluster

    with open_cluster(db) as cluster:
        if choice is not None:
            set_policy(cluster.catalog, choice)
        view = cluster.view()
    current, warnings = policy_of(view.layout), policy_breaches(view)
    if as_json:
        print_json({"policy": current, "warnings": warnings, "applied": choice is not None})
    else:
        for line in (f"The placement policy is {current}.", *(f"Warning: {text}" for text in warnings)):
            print(printable(line))


@app.command()
@with_groups
def remove(
    name: Name,
    warm: WarmOption = False,
    db: DbOption = None,
    *,
    proposal: Proposal,
) -> None:
    """Move a shard's slots to the others, and take it out of the cluster."""
    from tao.admin.shards import remove_empty_shard
    from tao.catalog.changes import commit_change
    from tao.catalog.moves import Tier
    from tao.cli.common.cluster import open_cluster
    from tao.cli.operate.relocation import Relocation

    proposal.about({"shard": name})
    with open_cluster(db) as cluster:
        if Relocation(cluster, Tier.SHARD, proposal, warm=warm).drain(name):
            commit_change(cluster.catalog, lambda connection: remove_empty_shard(connection, name))
            proposal.done(f"Removed shard {name}. Its nodes forward every call until they are stopped.")


@app.command()
@with_groups
def rebalance(options: MoveOptions, weights: WeightOption = None, warm: WarmOption = False) -> None:
    """Spread the slots evenly over the shards, moving as few as possible."""
    with options.relocation("shard", warm=warm) as relocation:
        relocation.rebalance(weights or [])


@app.command()
@with_groups
def move(choice: SlotChoice, options: MoveOptions, warm: WarmOption = False) -> None:
    """Give some slots to a shard."""
    with options.relocation("shard", warm=warm) as relocation:
        relocation.move(choice.to, choice.slots, choice.source, choice.count)


@app.command()
@with_groups
def switchover(
    name: Annotated[str, typer.Argument(help="The shard.")] = "s0",
    to: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="The next leader. Default: any.")
    ] = None,
    db: DbOption = None,
    *,
    proposal: Proposal,
) -> None:
    """Have a shard's leader hand over to another of its nodes."""
    from tao.admin.switchover import choose_successor, switch_over
    from tao.cli.common.cluster import open_cluster

    with open_cluster(db) as cluster:
        view = cluster.view()
        if to is not None and to == view.leader_of(name):
            proposal.about({"shard": name, "from": to, "to": to})
            proposal.done(f"{to} already leads shard {name}.", applied=False)
            return
        successor = choose_successor(view, name, to)
        proposal.about({"shard": name, "from": view.leader_of(name), "to": successor})
        if proposal.accepted([f"Hand shard {name} over from {view.leader_of(name)} to {successor}."]):
            switch_over(cluster.catalog, view, name, successor)
            proposal.done(f"{successor} leads shard {name}.")
