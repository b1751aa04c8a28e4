"""`tao import --from-db`."""

import json
from itertools import chain, count
from time import monotonic
from unittest.mock import patch

import pytest
from msgspec import msgpack

from tao import Denied
from tao.bulk.live.checkpoint import Checkpoint, Position
from tao.bulk.live.copying import copy_table
from tao.bulk.live.edges import Tally
from tao.bulk.loader import Loader
from tao.model.errors import SetupError
from tests.bulk.live.tables import (
    NEW_YEAR_MS,
    Intercepted,
    agreement_of,
    create_follows,
    create_many,
    follow,
    no_progress,
)
from tests.support import wait_until
from tests.support.commands import Commands

LIVE = "deleted_at IS NULL"


def copy(app, client, rate=None, on_resume=print, **reading):
    with agreement_of(app, client, **reading) as agreement:
        return copy_table(agreement, Checkpoint("test"), rate, no_progress, on_resume)


def test_a_frameworks_table_needs_no_flag_but_for_its_deleted_rows(app):
    create_follows(app, [(10, 20), (10, 21), (11, None), (12, 20)])
    app.sql("UPDATE follows SET deleted_at = '2024-03-01 10:00:00' WHERE followed_id = 21")
    assert "--where leaves out" in app.tao.run("import --dry-run").err and app.edges() == {}

    report = app.tao.json("import --where", f"{LIVE} OR deleted_at LIKE '%:99' -- never")
    assert app.edges() == {(10, 20): NEW_YEAR_MS, (12, 20): NEW_YEAR_MS}
    assert (report["rows"], report["columns"]) == (2, "from=follower_id,to=followed_id,time=created_at")
    assert report["warnings"] == ["1 rows were left out, because their from or to is NULL"]


@pytest.mark.parametrize(
    "key",
    [
        "PRIMARY KEY (a, b)",
        "PRIMARY KEY (stamp, name)",
        "PRIMARY KEY (kind, name)",
        "UNIQUE (raw)",
        "UNIQUE (maybe)",
        "INDEX (b)",
    ],
)
def test_every_row_is_copied_once_whatever_the_key_and_across_interruptions(mysql_app, key):
    app = mysql_app
    app.sql(
        "CREATE TABLE follows (a BIGINT, b VARCHAR(20), stamp DATETIME(6), name VARCHAR(9),"
        f" kind ENUM('z', 'a'), raw BINARY(2) NOT NULL, maybe INT, {key})"
    )
    pairs = [(a, 2**62 + b) for a in (-1, 5) for b in range(6)]
    for n, (a, b) in enumerate(pairs):
        stamp = f"2024-01-01 00:00:00.00000{n % 2}"
        values = {"a": a, "b": b, "stamp": stamp, "name": "aB'é"[n % 4] + str(n), "kind": "az"[n % 2]}
        app.sql(
            "INSERT INTO follows VALUES (:a, :b, :stamp, :name, :kind, :raw, NULL)",
            raw=bytes([255 - n, 0]),
            **values,
        )
    columns = "--columns from=a,to=b"
    with agreement_of(app, app.graph, None, "from=a,to=b") as agreement:
        ranges = [[edge[:2] for edge in span.edges] for span in agreement.source.ranges(None, 20)]
    assert list(map(len, ranges)) == [5, 5, 2] and sorted(chain(*ranges)) == pairs
    assert "At least 5 rows" in interrupt(app, f"{columns} --rate 20", 1)
    assert app.tao.json(f"import {columns}")["rows"] == len(pairs)
    assert sorted(app.edges()) == pairs
    assert app.tao.json("compare --columns from=a,to=b")["agree"]


def test_a_range_does_not_end_among_the_rows_of_one_pair(sqlite_app):
    app = sqlite_app
    app.sql("CREATE TABLE follows (src INT NOT NULL, dst INT NOT NULL, deleted_at INT)")
    app.sql("CREATE UNIQUE INDEX live ON follows (src, dst) WHERE deleted_at IS NULL")
    app.sql("INSERT INTO follows VALUES (1, 2, 5), (1, 2, NULL), (1, 2, 6), (1, 3, NULL)")
    copy(app, app.graph, rate=7)  # One row at a time.
    assert sorted(app.edges()) == [(1, 2), (1, 3)]


def test_ids_stored_as_text_in_a_column_without_a_type_are_found_again(sqlite_app):
    sqlite_app.sql("CREATE TABLE follows (id INTEGER PRIMARY KEY, a, b)")
    sqlite_app.sql("INSERT INTO follows (a, b) VALUES ('1', '2'), (1, '3'), (1, 4)")
    assert sqlite_app.tao.json("compare --columns from=a,to=b --grace 0 --repair --yes")["missing"] == 3
    assert sorted(sqlite_app.edges()) == [(1, 2), (1, 3), (1, 4)]


def test_odd_names_and_mysqls_own_kinds_of_value(mysql_app):
    app = mysql_app
    app.sql(
        "CREATE TABLE follows (`key %s` DECIMAL(30) PRIMARY KEY, `from` BIGINT UNSIGNED, `t o` DECIMAL(20),"
        " `time` DATETIME, hidden BIT(1), `rank` TINYINT(1), data JSON)"
    )
    app.sql(
        "INSERT IGNORE INTO follows VALUES (1e25, 1, -2, '0000-00-00', 1, 7, '[1]'),"
        " (1e25 + 1e20, 18446744073709551615, 3, NULL, 0, NULL, NULL)"
    )
    done = app.tao.run("import --dry-run")
    assert done.status == 1 and "from is 18446744073709551615, which does not fit" in done.err
    app.tao("import --where", "`t o` < 0")
    [edge] = app.graph.scan_assocs(app.type)
    assert (edge.from_id, edge.to_id, edge.hidden, edge.rank, edge.data) == (1, -2, True, 7, b"[1]")
    assert app.tao.json("compare --where", "`t o` < 0")["agree"]


def test_an_unfollow_between_the_read_and_the_write_does_not_come_back(app):
    create_follows(app, [(1, 2), (1, 3), (1, 4), (1, 5)])

    def meanwhile():
        app.sql("DELETE FROM follows WHERE followed_id IN (2, 4)")
        app.sql("UPDATE follows SET deleted_at = '2024-05-05' WHERE followed_id = 3")
        follow(app, 9, 1, 4, "2023-01-01 00:00:00")
        app.graph.put_assoc(app.type, 1, 4, time=1_672_531_200_000)

    assert copy(app, Intercepted(app.graph, write_batch=[meanwhile]))["changed_meanwhile"] == 3
    assert app.edges() == {(1, 4): 1_672_531_200_000, (1, 5): NEW_YEAR_MS}


def test_a_follow_during_the_correction_is_not_undone(sqlite_app):
    app = sqlite_app
    create_follows(app, [(1, 2)])

    def follow_again():
        follow(app, 9, 1, 2)
        app.graph.put_assoc(app.type, 1, 2, time=NEW_YEAR_MS, keep_newer=True)  # It changes no version.

    client = Intercepted(app.graph, write_batch=[lambda: app.sql("DELETE FROM follows"), follow_again])
    copy(app, client)
    assert app.edges() == {(1, 2): NEW_YEAR_MS} and not client.steps["write_batch"]


def test_it_resumes_at_its_rate_and_takes_back_what_it_had_not_checked(sqlite_app):
    app = sqlite_app
    create_follows(app, [(1, to_id) for to_id in range(30)])

    def cut_off():
        app.sql("DELETE FROM follows WHERE followed_id = 12")
        app.graph.put_assoc(app.type, 1, 12)  # As if that much of the batch had been written.
        raise Denied("cut off")

    with pytest.raises(
        SetupError, match=r"cut off\. At least 10 rows were imported\. Run the same command again"
    ):
        copy(app, Intercepted(app.graph, write_batch=[int, cut_off]), rate=40)
    resumed, began = [], monotonic()
    report = copy(app, app.graph, 40, lambda *told: resumed.append(told))
    assert (resumed, report["rows"]) == ([(10, True)], 29) and monotonic() - began >= 19 / 40
    assert sorted(app.edges()) == [(1, to_id) for to_id in range(30) if to_id != 12]
    assert copy(app, app.graph)["resumed_after"] == 0


def interrupt(app, flags, ranges):
    """Lets an import write so many ranges, and stops it at the next."""
    load, calls = Loader.load, count()

    def load_some(loader, writes):
        if next(calls) == ranges:
            raise KeyboardInterrupt
        load(loader, writes)

    with patch.object(Loader, "load", load_some):
        return app.tao.error(f"import {flags}")


@pytest.mark.parametrize("change", ["the type", "one list", "the table", "nothing"])
def test_an_import_that_goes_on_brings_every_row_whatever_has_changed(mysql_app, change):
    app = mysql_app
    create_many(app, 200)
    app.sql("UPDATE follows SET follower_id = NULL WHERE id = 199")
    assert "100 rows were imported" in interrupt(app, "--rate 400", 1)
    for from_id in {"the type": range(10), "one list": [3]}.get(change, ()):
        app.graph.clear_assocs(app.type, from_id)
    if change == "the table":
        app.sql("UPDATE follows SET followed_id = followed_id + 1000")
    report = app.tao.json("import")
    assert set(map(tuple, app.sql("SELECT follower_id, followed_id FROM follows WHERE id < 199"))) <= set(
        app.edges()
    )
    assert (report["rows"], report["resumed_after"]) == (199, 100 if change == "nothing" else 0)


def test_a_long_import_is_checked_all_along_its_way(sqlite_app):
    app = sqlite_app
    create_many(app, 300)
    app.tao("import")
    app.graph.clear_assocs(app.type, 17)
    position = Position()
    for number in range(290):
        position.advance((number,), number + 1, Tally())
    assert position.marks == [(number,) for number in range(1, 290, 2)]
    Checkpoint("test").save(position)
    assert copy(app, app.graph)["resumed_after"] == 0 and len(app.edges()) == 300


def test_the_report_of_an_import_that_went_on_covers_the_earlier_rows(sqlite_app):
    app = sqlite_app
    create_follows(app, [(1, "x"), (1, None), (1, 2), (1, 3), (1, 4), (1, 5)])
    app.sql("UPDATE follows SET created_at = NULL, deleted_at = '2024-05-05' WHERE id = 2")
    app.sql("UPDATE follows SET created_at = '2999-01-01' WHERE id = 3")
    interrupt(app, "--rate 16", 1)
    resumed, whole = (app.tao.run("import --json") for _ in range(2))
    assert resumed.status == whole.status == 1 and "Going on after 2 rows" in resumed.err
    reports = [json.loads(each.out) | {"seconds": 0, "resumed_after": 0} for each in (resumed, whole)]
    assert reports[0] == reports[1] and len(reports[0]["warnings"]) == 4


def test_the_last_releases_checkpoint_is_read(sqlite_app, server, tmp_path):
    app = sqlite_app
    create_follows(app, [(1, 2), (4, 3), (5, 6)])
    Checkpoint("test").save(Position())
    [path] = (tmp_path / "state" / "tao" / "imports").iterdir()
    path.write_bytes(msgpack.encode({"after": [0], "rows": 1, "unchecked": [[4, 3], [8, 9]]}))
    Commands("--db", server.db_url)(f"type set {app.type} --inverse {app.type}")
    wait_until(lambda: any(each.inverse == app.type for each in app.graph.cluster_map().types), "the inverse")
    for pair in ((1, 2), (8, 9)):
        app.graph.put_assoc(app.type, *pair, time=NEW_YEAR_MS)
    assert copy(app, app.graph)["resumed_after"] == 1
    assert sorted(app.edges()) == [(1, 2), (2, 1), (3, 4), (4, 3), (5, 6), (6, 5)]


def test_a_table_that_is_emptied_during_an_import_does_not_empty_the_type(mysql_app):
    app = mysql_app
    create_many(app, 50)
    app.tao("import")
    with patch.object(Loader, "load", lambda *_: app.sql("TRUNCATE follows")):
        assert "the rows of 50 edges went from follows" in app.tao.error("import")
    assert len(app.edges()) == 50


def test_only_the_same_copy_goes_on_from_an_interruption(sqlite_app):
    app = sqlite_app
    create_follows(app, [(1, to_id) for to_id in range(30)])
    assert "20 rows were imported" in interrupt(app, "--rate 40", 2)
    others = ["--columns from=followed_id,to=follower_id", "--timezone Asia/Tokyo", "--where id>=0"]
    assert [app.tao.json(f"import {flags}")["resumed_after"] for flags in others] == [0, 0, 0]
    assert app.tao.json("import")["resumed_after"] == 20


def test_a_condition_cannot_write(mysql_app):
    create_follows(mysql_app, [(1, 2)])
    mysql_app.sql("CREATE TABLE marks (n INT)")
    mysql_app.sql(
        "CREATE FUNCTION mark() RETURNS INT DETERMINISTIC BEGIN INSERT INTO marks VALUES (1); RETURN 1; END"
    )
    assert "READ ONLY" in mysql_app.tao.error("import --where mark()")
    assert mysql_app.sql("SELECT * FROM marks") == []


@pytest.mark.parametrize(
    ("change", "flags", "reason"),
    [
        ("", "--where typo=1", "--where was refused: no such column: typo"),
        ("", "--where 1)OR(1", "--where was refused"),
        ("", "--where=", "--where is empty"),
        ("", "--columns from=follower_id,to=nobody", "0 columns are named 'nobody'"),
        ("", "--timezone Mars", "--timezone 'Mars' is not known"),
        ("", "file.csv", "not both"),
        ("", "--objects", "--objects"),
        (
            "ALTER TABLE follows RENAME created_at TO began; ALTER TABLE follows RENAME updated_at TO seen",
            "",
            "began or seen may be the edges' time: give --columns from=follower_id,to=followed_id,time=NAME",
        ),
        ("ALTER TABLE follows RENAME TO other", "", "there is no table 'follows'"),
        (
            "UPDATE follows SET followed_id = 'ab-12'",
            "",
            "the row where id = 0: to is 'ab-12', which is not a whole",
        ),
        (
            "ALTER TABLE follows ADD COLUMN type TEXT; UPDATE follows SET type = id",
            "",
            "choose one with --where",
        ),
    ],
)
def test_bad_input_is_named_and_imports_nothing(sqlite_app, change, flags, reason):
    create_follows(sqlite_app, [(1, 2), (1, 3)])
    for statement in filter(None, change.split(";")):
        sqlite_app.sql(statement)
    assert reason in sqlite_app.tao.error(f"import {flags}")
    assert sqlite_app.edges() == {}


def test_a_database_that_is_not_there_is_not_created(tmp_path):
    tao = Commands("--from-db", f"sqlite:///{tmp_path / 'app.db'}")
    assert "there is no database" in tao.error("import --table follows --dry-run")
    assert "--table NAME" in tao.error("compare --type 1") and not list(tmp_path.iterdir())
    assert "--from-db" in Commands().error("import --where x edges.csv --type 1")
