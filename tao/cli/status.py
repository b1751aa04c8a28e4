"""`tao status`."""

from tao.cli.common import DbOption, JsonOption, catalog_url, print_json, printable


def status_command(db: DbOption = None, as_json: JsonOption = False) -> None:
    """Show the shards, their leaders and nodes, the databases, and what needs attention."""
    from tao.admin.status import describe
    from tao.catalog.records import read_view
    from tao.catalog.setup import open_catalog
    from tao.cli.tables import print_table

    with open_catalog(catalog_url(db)) as catalog:
        status = describe(catalog.read(read_view))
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
    if status["moves"]:
        print(f"Moves under way: {len(status['moves'])}. See `tao moves`.")
    for warning in status["warnings"]:
        print(f"Warning: {printable(warning)}")
