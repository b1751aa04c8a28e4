"""`--where` means what it means in the user's own client, and values are the same in any session."""

import pytest

from tests.bulk.live.conftest import application
from tests.bulk.live.tables import NEW_YEAR_MS
from tests.support.commands import Commands
from tests.support.server_settings import AWKWARD, defaults

ZERO = "0000-00-00 00:00:00"
# Rows 1 and 2 were made at 00:00 and 10:00 UTC on New Year's Day.
TABLE = f"""CREATE TABLE {{0}}.follows (
    src INT, dst CHAR(9), created_at TIMESTAMP(3) NOT NULL, deleted_at DATETIME NOT NULL, note VARCHAR(9),
    PRIMARY KEY (created_at, src), INDEX (src));
INSERT IGNORE INTO {{0}}.follows VALUES
    (1, '7', FROM_UNIXTIME(1704067200.25), '{ZERO}', 'a\\\\b'),
    (2, '7', FROM_UNIXTIME(1704103200), '2024-05-05', 'ab');
GRANT SELECT ON {{0}}.follows TO reader"""
COLUMNS = "--columns from=src,to=dst,time=created_at"
TIMES = {1: NEW_YEAR_MS + 250, 2: NEW_YEAR_MS + 10 * 3600_000}


@pytest.fixture(scope="module")
def mysql(start_module_mysql):
    started = start_module_mysql()
    started.execute("CREATE USER reader")
    return started


@pytest.fixture(scope="module")
def url(mysql):
    created = mysql.create_database()
    for statement in TABLE.format(created.rpartition("/")[2]).split(";"):
        mysql.execute(statement)
    return created.replace("root", "reader")


def selected(url, where):
    report = Commands().json(f"import --dry-run {COLUMNS} --table follows --from-db", url, "--where", where)
    return {row["from"]: row["time"] for row in report["first_rows"]}


@pytest.mark.parametrize(
    ("settings", "where", "row"),
    [
        ({"sql_mode": "TRADITIONAL"}, "deleted_at IS NULL", 1),
        ({"sql_mode": "TRADITIONAL"}, f"deleted_at = '{ZERO}'", 1),
        ({"sql_mode": "PIPES_AS_CONCAT"}, "note = 'a' || 'b'", 2),
        ({"sql_mode": "ANSI_QUOTES"}, "\"note\" = 'ab'", 2),
        ({"sql_mode": "NO_BACKSLASH_ESCAPES"}, r"note = 'a\b'", 1),
        ({"sql_mode": "PAD_CHAR_TO_FULL_LENGTH"}, "LENGTH(dst) = 9 AND src = 1", 1),
        ({"time_zone": "+08:00"}, "created_at > '2024-01-01 09:00' OR HOUR(created_at) = 0", 2),
        ({"init_connect": "SET time_zone = '-05:00'"}, "DATE(created_at) = '2023-12-31'", 1),
        ({"init_connect": "SET NAMES utf8mb4 COLLATE utf8mb4_bin"}, "src = IF('a' = 'A', 1, 2)", 2),
        (AWKWARD, "HOUR(created_at) = 23 AND CONCAT(1 / 3) = '0'", 2),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_condition_runs_in_the_servers_own_settings(mysql, url, settings, where, row):
    with defaults(mysql, **settings):
        assert selected(url, where) == {row: TIMES[row]}


def test_the_url_can_give_the_settings_of_a_client_that_has_its_own(url):
    options = "?init_command=SET time_zone='-05:00'&collation=utf8mb4_bin"
    assert selected(url + options, "HOUR(created_at) = 5 AND 'a' != 'A'") == {2: TIMES[2]}


def test_a_zero_date_that_is_null_to_mysql_is_imported_and_compared(url, server, assoc_type):
    for app in application(url, server, assoc_type):
        done = app.tao.run(f"compare --grace 0 {COLUMNS} --where", "deleted_at IS NULL")
        assert done.status == 1 and "1 missing" in done.out
        app.tao(f"import {COLUMNS} --where", "deleted_at IS NULL")
        assert app.edges() == {(1, 7): TIMES[1]}


def test_times_are_right_on_a_server_in_another_zone_with_an_account_that_only_reads(
    mysql, server, assoc_type
):
    url = mysql.create_database()
    name = url.rpartition("/")[2]
    mysql.execute(f"CREATE TABLE {name}.follows (src INT, dst INT, ts TIMESTAMP(3) NULL, dt DATETIME, n INT)")
    mysql.execute(
        f"INSERT INTO {name}.follows VALUES (1, 2, FROM_UNIXTIME(1704067200.25), '2024-01-01 08:00',"
        " 1704067200)"
    )
    mysql.execute(f"GRANT SELECT ON {name}.follows TO reader")
    with defaults(mysql, time_zone="+08:00"):
        for app in application(url.replace("root", "reader"), server, assoc_type):
            for column, flags, late_ms in [
                ("dt", "--timezone +08:00", 0),
                ("n", "", 0),
                ("ts", "--timezone +08:00", 250),
                ("dt", "", 8 * 3600_000),
            ]:
                report = app.tao.json(f"import --columns from=src,to=dst,time={column} {flags}")
                assert app.edges() == {(1, 2): NEW_YEAR_MS + late_ms}
                assert any("+8 hours" in each for each in report["warnings"]) == (late_ms > 250)
