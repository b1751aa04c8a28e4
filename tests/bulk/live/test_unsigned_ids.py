"""`--unsigned-ids` in import, export and compare."""

import json

import pytest

from tests.bulk.live.test_copying import interrupt
from tests.support.commands import Commands

MIDDLE, LAST = 2**63, 2**64 - 1
IDS = [0, MIDDLE - 1, MIDDLE, LAST - 1, LAST]
PAIRS = [(one, other) for one in IDS for other in IDS]
COMPARE = "compare --grace 0 --unsigned-ids"


def create(app, pairs=PAIRS, key="PRIMARY KEY (src, dst)"):
    kind = "VARCHAR(20)" if app.url.startswith("sqlite") else "BIGINT UNSIGNED"
    app.sql(f"CREATE TABLE follows (src {kind} NOT NULL, dst {kind} NOT NULL, {key})")
    app.sql("INSERT INTO follows VALUES " + ", ".join(f"('{one}', '{other}')" for one, other in pairs))


def stored(app):
    return sorted((one % 2**64, other % 2**64) for one, other in app.edges())


def test_a_round_trip_changes_no_id(app, server, tmp_path):
    create(app)
    files, path = Commands("--server", server.address, "--unsigned-ids"), tmp_path / "edges.csv"
    assert app.tao.json("import --unsigned-ids")["rows"] == len(PAIRS)
    files(f"export --type {app.type} -o", path)
    assert sorted(tuple(map(int, row.split(",")[:2])) for row in path.read_text().split()[1:]) == PAIRS
    for id_ in {from_id for from_id, _ in app.edges()}:
        app.graph.clear_assocs(app.type, id_)
    files(f"import --type {app.type}", path)
    assert stored(app) == PAIRS and app.tao.json(COMPARE)["agree"]


@pytest.mark.parametrize("is_symmetric", [False, True])
def test_differences_are_named_and_repaired(app, server, is_symmetric):
    if is_symmetric:
        Commands("--db", server.db_url)(f"type set {app.type} --inverse {app.type}")
    create(app)
    app.tao("import --unsigned-ids")
    app.graph.delete_assoc(app.type, 0, -1)
    app.graph.add_assoc(app.type, 5, -3)
    report = app.tao.json(f"{COMPARE} --repair --yes")
    found = [(each["kind"], each["from"], each["to"]) for each in report["examples"]]
    assert found == [("missing", 0, LAST), ("extra", 5, LAST - 2)]
    assert stored(app) == PAIRS and app.tao.json(COMPARE)["agree"]


def test_an_edge_that_sqlites_integers_cannot_hold_is_extra(sqlite_app):
    app = sqlite_app
    app.sql("CREATE TABLE follows (src INTEGER, dst INTEGER)")
    app.sql("INSERT INTO follows VALUES (1, 2)")
    app.tao("import --unsigned-ids")
    app.graph.add_assoc(app.type, 1, -1)
    assert app.tao.json(f"{COMPARE} --repair --yes")["extra"] == 1
    assert stored(app) == [(1, 2)]


@pytest.mark.parametrize("key", ["PRIMARY KEY (src, dst)", "KEY (src)"])
def test_an_import_goes_on_from_an_unsigned_key(mysql_app, key):
    create(mysql_app, key=key)
    assert "At least 20 rows" in interrupt(mysql_app, "--unsigned-ids --rate 40", 2)
    assert mysql_app.tao.json("import --unsigned-ids")["resumed_after"] == 20
    assert stored(mysql_app) == PAIRS


def test_an_import_with_the_flag_forgets_what_one_without_it_refused(mysql_app):
    create(mysql_app)
    interrupt(mysql_app, "--rate 40", 1)
    report = mysql_app.tao.json("import --unsigned-ids")
    assert (report["resumed_after"], report["refused"]) == (0, 0) and stored(mysql_app) == PAIRS


def test_a_tables_row_of_the_other_kind_is_refused_with_the_flag(sqlite_app):
    create(sqlite_app, [(1, LAST), (1, -1)])
    for flag, advice in (("", "--unsigned-ids"), ("--unsigned-ids", "--signed-ids")):
        [reason] = json.loads(sqlite_app.tao.run(f"import --dry-run --json {flag}").out)["refusals"]
        assert reason.endswith(f"give {advice}")


def test_objects_keep_their_ids(server, assoc_type, tmp_path):
    tao = Commands("--server", server.address, "--unsigned-ids", "--objects", "--type", assoc_type)
    line = f'{{"id":{LAST - assoc_type},"created_at":-5,"fields":{{"id":-1}}}}\n'
    (tmp_path / "in").write_text(line)
    tao("import", tmp_path / "in")
    tao("export -o", tmp_path / "out")
    assert (tmp_path / "out").read_text() == line


@pytest.mark.parametrize(
    ("flag", "id_", "cause"),
    [
        ("", MIDDLE, "give --unsigned-ids"),
        ("--unsigned-ids", -1, "give --signed-ids"),
        ("--unsigned-ids", 2**64, "does not fit in an unsigned 64-bit integer"),
        ("", 2**64, "does not fit in a signed 64-bit integer"),
    ],
)
@pytest.mark.parametrize(
    ("kind", "text"),
    [("", "1,2\n3,ID\n"), ("--objects", '{"id":1,"fields":{}}\n{"id":ID,"fields":{}}\n')],
    ids=["edges", "objects"],
)
def test_a_files_id_out_of_range_is_refused(tmp_path, flag, id_, cause, kind, text):
    (tmp_path / "in").write_text(text.replace("ID", str(id_)))
    error = Commands().error(f"import --dry-run {kind} {flag}", tmp_path / "in")
    assert "line 2" in error and error.endswith(cause)
