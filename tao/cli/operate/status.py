"""`tao status`."""

from tao.cli.common.options import DbOption, JsonOption, cluster_settings, print_json, printable


def status_command(db: DbOption = None, as_json: JsonOption = False) -> None:
    """Show the shards, their leaders and nodes, the databases and replicas, and what needs attention."""
    import logging

    from tao.admin.health.verdicts import UNKNOWN, show_lag
    from tao.admin.namespaces import USAGE_HEADINGS, usage_row
    from tao.admin.status.inspection import inspect_cluster
    from tao.cli.common.tables import print_table

    logging.getLogger("tao").addHandler(logging.NullHandler())  # What matters is among the warnings.
    status = inspect_cluster(cluster_settings(db))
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
    if status["nodes"]:
        print()
        print_table(
            ["Node", "Shard", "Host", "Zone", "Version"],
            [
                (node["address"], node["shard"], node["host"], node["zone"] or "", node["version"] or UNKNOWN)
                for node in status["nodes"]
            ],
        )
    print()
    rows = [
        (database["name"], database["slots"], database["url"] or "the catalog", database["state"])
        for database in status["databases"]
    ]
    print_table(["Database", "Slots", "URL", "State"], rows)
    for replica in status["replicas"]:
        region = replica["region"] or "the primary region"
        health = f"{replica['state']}, lag {show_lag(replica['lag_s'])}"
        print(printable(f"Replica of {replica['database']} in {region}: {replica['url']} ({health})"))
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
