"""What a table's values mean, and which rows are refused or warned of."""

import json

import pytest

from tests.bulk.live.tables import NEW_YEAR_MS, create_many


def imported(app, flags=""):
    done = app.tao.run(f"import --json {flags}")
    return done.status, json.loads(done.out)


@pytest.mark.parametrize("kind", ["DATETIME", "TIMESTAMP"])
def test_a_row_without_a_time_does_not_outrank_a_date(mysql_app, kind):
    app = mysql_app
    app.sql(f"CREATE TABLE follows (id INT PRIMARY KEY, src INT, dst INT, time {kind} NULL, data TEXT)")
    app.sql(
        "INSERT IGNORE INTO follows VALUES (1, 1, 2, NULL, NULL), (2, 1, 2, '2024-01-01', NULL),"
        " (3, 1, 3, '2024-01-01', 'a'), (4, 1, 3, '0000-00-00', 'b'), (5, 1, 4, '0000-00-00', NULL)"
    )
    report, expected = app.tao.json("import"), {(1, 2): NEW_YEAR_MS, (1, 3): NEW_YEAR_MS, (1, 4): 0}
    assert app.edges() == expected and report["warnings"][0].startswith("3 rows have no time")
    assert app.tao.json("compare --grace 0")["agree"]
    app.graph.clear_assocs(app.type, 1)
    app.tao("compare --grace 0 --repair --yes")
    assert app.edges() == expected


def test_a_table_gets_the_warnings_that_its_file_gets(mysql_app):
    app = mysql_app
    app.sql(
        "CREATE TABLE follows (follower_id INT, followable_id INT, followable_type TEXT, type TEXT,"
        " created_at DATETIME, is_deleted BIT, deleted_at DATETIME, INDEX (follower_id))"
    )
    app.sql(
        "INSERT INTO follows VALUES (1, 2, 'User', 'Undirected', '2024-01-01', 0, NULL),"
        " (1, 3, 'Post', 'Undirected', '2999-01-01', 1, NULL), (1, 4, 'Post', 'Undirected', NULL, 0, NOW()),"
        " (1, NULL, 'User', 'Undirected', NULL, 1, NULL), (NULL, 5, 'User', 'Undirected', NULL, 1, NULL)"
    )
    parts = ["undirected", "1 row has a time in the future, by", "1 row has no time"]
    parts += ["1 row has a value in 'is_deleted'", "'followable_type' varies", "2 rows were left out"]
    for command in ("import --dry-run --rate 8", "import", "compare"):
        report = app.tao.json(f"{command} --where", "deleted_at IS NULL OR created_at IS NULL")
        assert [part for part in parts if not any(part in each for each in report["warnings"])] == []
        assert report["rows"] == 3


def test_refused_rows_do_not_stop_the_rest_and_are_not_counted(mysql_app):
    app = mysql_app
    app.sql("CREATE TABLE follows (id INT PRIMARY KEY, src TEXT, dst INT, time BIGINT, data MEDIUMTEXT)")
    good = ", ".join(f"({n}, '1', {n}, 1704067200, NULL)" for n in range(10, 310))
    app.sql(
        "INSERT INTO follows VALUES (1, '1', 1, 1704067200000, NULL), (2, '01', 2, 1704067200, NULL),"
        f" (3, '1', 3, 1704067200, REPEAT('x', 70000)), {good}"
    )
    status, report = imported(app, "--max-data 99999")
    assert (status, report["rows"], report["refused"]) == (1, 300, 3)
    assert app.edges() == {(1, n): NEW_YEAR_MS for n in range(10, 310)}
    causes = ["id = 1: time '1704067200000'", "id = 2: from is '01'", "from 1 to 3: data is 70000 bytes"]
    assert all(cause in reason for cause, reason in zip(causes, report["refusals"], strict=True))

    app.graph.delete_assoc(app.type, 1, 99)
    done = app.tao.run("compare --grace 0 --max-data 99999 --where id>2 --repair --yes")
    assert done.status == 1 and "Repaired 1 edges. 1 still differ. The cluster refused" in done.out


def test_a_fault_in_every_row_stops_at_once(sqlite_app):
    create_many(sqlite_app, 1000)
    reason = sqlite_app.tao.error("import --columns from=follower_id,to=created_at")
    assert "the first 1,000 rows were all refused" in reason and reason.endswith("Nothing was imported.")


@pytest.mark.parametrize(("kind", "exact"), [("DOUBLE", 2**53), ("FLOAT", 2**24)])
def test_ids_in_a_floating_point_column_are_taken_where_they_are_exact(mysql_app, kind, exact):
    app = mysql_app
    app.sql(f"CREATE TABLE follows (follower_id {kind}, followed_id {kind})")
    app.sql(f"INSERT INTO follows VALUES (1, {exact - 1}), (1, {exact - 2}), (2, {exact + 1}), (3, 1.5)")
    status, report = imported(app, "--rate 11")
    assert status == 1 and sorted(app.edges()) == [(1, exact - 2), (1, exact - 1)]
    large, fraction = report["refusals"]
    assert "may have changed its last digits" in large and "not a whole number" in fraction


@pytest.mark.filterwarnings("error")
def test_other_kinds_of_column_need_no_flag_and_raise_no_warning(mysql_app):
    app = mysql_app
    app.sql(
        "CREATE TABLE follows (id INT PRIMARY KEY, follower_id VARCHAR(9), followed_id VARCHAR(9),"
        " time DOUBLE, hidden ENUM('N', 'Y'), place POINT NOT NULL, SPATIAL INDEX (place),"
        " INDEX (follower_id))"
    )
    app.sql("INSERT INTO follows VALUES (1, '1', '2', 1.7040672e18, 'Y', POINT(1, 2))")
    assert app.tao.run("import").err == ""
    [edge] = app.graph.scan_assocs(app.type)
    assert (edge.from_id, edge.to_id, edge.time, edge.hidden) == (1, 2, NEW_YEAR_MS, True)
