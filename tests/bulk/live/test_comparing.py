"""`tao compare`."""

import io
import json
from contextlib import closing

from tao.bulk.live.comparing import Comparison
from tests.bulk.live.tables import NEW_YEAR_MS, Intercepted, agreement_of, create_follows, follow, no_progress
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


def test_an_unattended_repair_does_not_empty_a_type(sqlite_app, monkeypatch):
    app = sqlite_app
    create_follows(app, [(1, 2), (3, 4)])
    app.tao("import")
    repair = "compare --grace 0 --repair"
    assert "gave no rows" in app.tao.run(f"{repair} --yes --where", "id < 0").err
    app.sql("DELETE FROM follows")
    done = app.tao.run(f"{repair} --yes")
    assert done.status == 1 and "follows gave no rows" in done.err and len(app.edges()) == 2
    monkeypatch.setattr("sys.stdin", io.StringIO("y\n"))
    assert "Repaired 2 edges" in app.tao(repair) and app.edges() == {}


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
