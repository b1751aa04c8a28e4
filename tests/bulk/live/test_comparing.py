"""`tao compare`."""

import io
import json
from contextlib import closing
from unittest.mock import Mock

import pytest

from tao import EdgeAction, EdgeWrite
from tao.bulk.live.comparing import Comparison
from tao.bulk.live.table import SourceTable
from tests.bulk.live.tables import (
    NEW_YEAR_MS,
    Intercepted,
    agreement_of,
    create_follows,
    create_many,
    follow,
    no_progress,
)
from tests.support.commands import Commands

AGREE = {"missing": 0, "extra": 0, "different": 0}


def test_it_finds_each_kind_of_difference_and_repairs_only_when_told(app, monkeypatch):
    create_follows(app, [(1, to_id) for to_id in range(8)])
    follow(app, 8, 1, 7, "2024-01-02 00:00:00")
    app.sql("ALTER TABLE follows ADD COLUMN data TEXT")
    app.sql("UPDATE follows SET data = 'é' WHERE followed_id = 4")
    app.tao("import")
    assert app.tao("compare").endswith(f"9 rows of follows with 8 edges of type {app.type}: they agree.")

    graph, type_ = app.graph, app.type
    graph.delete_assoc(type_, 1, 0)
    graph.put_assoc(type_, 9, 9)
    graph.put_assoc(type_, 1, 1, time=NEW_YEAR_MS + 1000)
    graph.put_assoc(type_, 1, 2, time=NEW_YEAR_MS + 999, data="the row's is NULL")
    graph.put_assoc(type_, 1, 3, time=NEW_YEAR_MS, hidden=True)
    graph.set_assoc_data(type_, 1, 4, "\x1b[2J")
    graph.put_assoc(type_, 8, 8, hidden=True)
    before = app.edges()
    done = app.tao.run("compare --grace 0")
    assert done.status == 1 and "1 missing, 1 extra, 3 different" in done.out
    assert "different: 1 to 4, data 'é' in the table and '\\x1b[2J' in tao" in done.out
    assert json.loads(app.tao.run("compare --grace 0 --time-slack 1 --json").out)["different"] == 2
    monkeypatch.setattr("sys.stdin", io.StringIO("n\n"))
    for flags in ("--repair", "--repair --dry-run"):
        assert app.tao.run(f"compare --grace 0 {flags}").status == 1 and app.edges() == before

    assert app.tao.json("compare --grace 0 --repair --yes")["repaired"] == 5
    assert app.tao.json("compare")["agree"] and graph.get_assoc_data(type_, 1, 4) == "é".encode()
    assert graph.list_assoc(type_, 1, 0, 1) == [7] and not graph.is_assoc(type_, 9, 9)


def test_a_write_in_flight_raises_no_alarm(sqlite_app):
    app = sqlite_app
    create_follows(app, [(1, 2)])
    app.graph.put_assoc(app.type, 1, 3)

    def land():
        app.graph.put_assoc(app.type, 1, 2, time=NEW_YEAR_MS)
        app.graph.delete_assoc(app.type, 1, 3)

    client = Intercepted(app.graph, read_batch=[int, land])  # They land after the first look.
    with agreement_of(app, client) as agreement, closing(Comparison(agreement, no_progress)) as comparison:
        comparison.run(None, grace_s=3)
        assert comparison.counts() == AGREE and not client.steps["read_batch"]


def test_in_a_symmetric_type_one_row_stands_for_both_directions(sqlite_app, server):
    app = sqlite_app
    Commands("--db", server.db_url)(f"type set {app.type} --inverse {app.type}")
    create_follows(app, [(1, 2), (4, 3), (5, 6), (7, 7)])
    follow(app, 9, 6, 5, "2024-06-01 00:00:00")
    app.tao("import")
    assert app.tao.json("compare")["agree"]
    app.graph.delete_assoc(app.type, 3, 4)
    app.graph.add_assoc(app.type, 9, 8)
    assert app.tao.json("compare --grace 0 --repair --yes")["repaired"] == 2
    assert sorted(app.edges()) == [(1, 2), (2, 1), (3, 4), (4, 3), (5, 6), (6, 5), (7, 7)]


def test_a_repair_empties_a_type_only_with_its_own_flag(sqlite_app, monkeypatch):
    app = sqlite_app
    create_follows(app, [(1, 2), (3, 4)])
    app.tao("import")
    repair = "compare --grace 0 --repair"
    assert "gave no rows" in app.tao.run(f"{repair} --yes --where", "id < 0").err
    app.sql("DELETE FROM follows")
    done = app.tao.run(f"{repair} --yes")
    assert done.status == 1 and "follows gave no rows" in done.err and len(app.edges()) == 2
    monkeypatch.setattr("sys.stdin", io.StringIO("y\n"))
    assert app.tao.run(repair).status == 1 and len(app.edges()) == 2
    assert "Repaired 2 edges" in app.tao(f"{repair} --max-loss 2") and app.edges() == {}


def test_comparing_nothing_is_not_agreement(sqlite_app):
    create_follows(sqlite_app, [(1, 2)])
    for flags in ("", "--repair --yes"):
        done = sqlite_app.tao.run(f"compare {flags} --where id<0")
        assert done.status == 1 and "nothing to compare" in done.out
    assert not json.loads(sqlite_app.tao.run("compare --where id<0 --json").out)["agree"]
    assert sqlite_app.tao.json("compare --where id<0 --allow-empty")["agree"]


def test_a_large_loss_is_refused_before_any_write(mysql_app):
    app = mysql_app
    create_many(app, 200)
    app.tao("import")
    # These need no rows, and do not make the loss a smaller share.
    app.graph.write_batch(EdgeWrite(EdgeAction.PUT, app.type, -1, n, hidden=True) for n in range(50))
    follow(app, -1, 900, 900)
    before, repair = app.edges(), "compare --grace 0 --repair --yes"
    for flags, loss in [
        ("--where id<1", 199),
        ("--where id<179", 21),
        ("--where id<190 --max-loss 9", 10),
        ("--columns from=follower_id,to=followed_id,time=created_at --timezone +01:00", 200),
    ]:
        done = app.tao.run(f"{repair} {flags}")
        assert done.status == 1 and done.err.endswith(f"give --max-loss {loss}\n") and app.edges() == before
    assert "would be refused" in app.tao.run(f"{repair} --where id<1 --dry-run").out
    assert app.tao.json(f"{repair} --where id<180")["repaired"] == 21


@pytest.mark.parametrize("gone", ["TRUNCATE follows", "DELETE FROM follows WHERE id < 10"])
def test_a_repair_removes_nothing_that_it_did_not_plan_to(mysql_app, monkeypatch, gone):
    app = mysql_app
    create_many(app, 100)
    app.tao("import")
    app.sql("UPDATE follows SET created_at = '2024-06-01' WHERE id < 10")
    monkeypatch.setattr("sys.stdin", Mock(readline=lambda: (app.sql(gone), "y")[1]))
    done = app.tao.run("compare --grace 0 --repair")
    assert "remove 0 and change 10" in done.out and done.status == 1 and len(app.edges()) == 100


@pytest.mark.parametrize("when", ["near the end of the read", "after the read"])
def test_a_table_that_is_emptied_during_a_comparison_stops_it(mysql_app, monkeypatch, when):
    app = mysql_app
    create_many(app, 105)
    app.tao("import --where", "id < 105" if when == "near the end of the read" else "id < 100")
    before, read = app.edges(), SourceTable.rows_between

    def read_then_truncate(*arguments):
        rows = read(*arguments)
        if len(rows) == (100 if when == "near the end of the read" else 5):
            app.sql("TRUNCATE follows")
        return rows

    monkeypatch.setattr(SourceTable, "rows_between", read_then_truncate)
    assert "as if it had been emptied" in app.tao.error("compare --grace 0 --rate 400 --repair --yes")
    assert app.edges() == before


def test_a_refused_row_is_no_agreement_and_keeps_its_edge(mysql_app):
    app = mysql_app
    app.sql("CREATE TABLE follows (src BIGINT UNSIGNED PRIMARY KEY, dst INT, data TEXT)")
    app.sql("INSERT INTO follows VALUES (1, 1, 'a'), (2, 2, 'too long'), (3, 3, 'c'), (4, 4, 'd')")
    app.tao("import")
    app.graph.delete_assoc(app.type, 3, 3)
    repair = "compare --grace 0 --max-data 3 --repair --yes --json"
    done = app.tao.run(repair)
    report = json.loads(done.out)
    assert (done.status, report["refused"], report["repaired"], report["agree"]) == (1, 1, 1, False)

    app.sql("INSERT INTO follows VALUES (18446744073709551615, 5, 'e')")
    app.graph.put_assoc(app.type, -1, 5)  # The same id, as the application gives it to tao.
    done = app.tao.run(repair)
    assert done.status == 1 and "No extra edge is removed" in done.err
    assert sorted(app.edges()) == [(-1, 5), (1, 1), (2, 2), (3, 3), (4, 4)]


def test_of_a_symmetric_pairs_two_rows_at_one_time_the_last_counts_everywhere(sqlite_app, server):
    app = sqlite_app
    Commands("--db", server.db_url)(f"type set {app.type} --inverse {app.type}")
    create_follows(app, [(1, 2), (2, 1), (4, 3), (3, 4)])
    app.sql("ALTER TABLE follows ADD COLUMN data TEXT")
    app.sql("UPDATE follows SET data = id")
    app.tao("import")
    assert app.tao.json("compare --grace 0")["agree"]
    for pair in ((1, 2), (3, 4)):
        app.graph.set_assoc_data(app.type, *pair, "other")
    assert app.tao.json("compare --grace 0 --repair --yes")["repaired"] == 2
    assert [app.graph.get_assoc_data(app.type, *pair) for pair in ((1, 2), (3, 4))] == [b"1", b"3"]
    assert app.tao.json("compare --grace 0")["agree"]
