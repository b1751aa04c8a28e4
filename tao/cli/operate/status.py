"""`tao status`."""

from tao.cli.common.options import DbOption, JsonOption, print_json, printable


def status_command(db: DbOption = None, as_json: JsonOption = False) -> None:
    """Show the shards, their leaders and nodes, the databases, and what needs attention."""
    import asyncio

    from tao.admin.namespaces import USAGE_HEADINGS, usage_row
    from tao.admin.nodes import survey_nodes
    from tao.admin.status import describe
    from tao.cli.common.cluster import open_cluster
    from tao.cli.common.tables import print_table
    from tao.net.tls import peer_tls
    from tao.storage.connections.server_checks import server_problems

    with open_cluster(db) as cluster:
        view = cluster.view()
        stats, silent = asyncio.run(survey_nodes(view, peer_tls(cluster.settings)))
        status = describe(view, stats)
        status["warnings"] += server_problems(
            cluster.catalog, view.layout.database_urls, cluster.settings.limits
        )
        status["warnings"] += silent
    if as_json:
        print_json(status)
        return
    print_table(
        ["Shard", "Slots", "Leader", "Epoch", "Nodes"],
        [
            (
                shard["name"],
                shard["slots"],
                shard["leader"] or "none",
                shard["epoch"],
                " ".join(shard["nodes"]),
            )
            for shard in status["shards"]
        ],
    )
    print()
    rows = [
        (database["name"], database["slots"], database["url"] or "the catalog")
        for database in status["databases"]
    ]
    print_table(["Database", "Slots", "URL"], rows)
    for replica in status["replicas"]:
        region = replica["region"] or "the primary region"
        print(printable(f"Replica of {replica['database']} in {region}: {replica['url']}"))
    if status["namespaces"]:
        print()
        print_table(USAGE_HEADINGS, map(usage_row, status["namespaces"]))
    if status["placement_policy"] != "balance":
        print(printable(f"Placement policy: {status['placement_policy']}"))
    if status["plugins"]:
        print(printable(f"Plugins: {', '.join(status['plugins'])}"))
    if status["moves"]:
        print(f"Moves under way: {len(status['moves'])}. See `tao moves`.")
    for warning in status["warnings"]:
        print(f"Warning: {printable(warning)}")
