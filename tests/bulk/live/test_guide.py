"""The guide to moving over, followed as it is written, under racing follows and unfollows."""

import re
import shlex
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from random import Random
from threading import Event

import pymysql
import pytest

from tao import Client
from tao.catalog.setup import init_cluster
from tests.support import ROOT, wait_until
from tests.support.commands import Commands
from tests.support.manual import examples

PAGE = "migration.md"
USERS = 100
FOLLOW = """INSERT INTO follows (follower_id, followed_id, created_at) VALUES (%s, %s, UTC_TIMESTAMP())
            ON DUPLICATE KEY UPDATE created_at = UTC_TIMESTAMP(), deleted_at = NULL"""
UNFOLLOWS = (
    "UPDATE follows SET deleted_at = UTC_TIMESTAMP() WHERE follower_id = %s AND followed_id = %s",
    "DELETE FROM follows WHERE follower_id = %s AND followed_id = %s",
)


@pytest.mark.slow
def test_the_guide_ends_with_the_two_equal_and_the_way_back_does_too(
    start_mysql, start_node, tmp_path, monkeypatch
):
    mysql = start_mysql("--local-infile")
    mysql.execute("CREATE DATABASE app")
    mysql.execute("CREATE USER reader")
    mysql.execute("GRANT SELECT ON app.* TO reader")
    init_cluster(url := mysql.create_database())
    node = start_node(url)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TAO_DB", url)
    monkeypatch.setenv("TAO_SERVER", node.address)
    exec(examples(PAGE, "python")[0], guide := {})

    def connect():
        login = {"host": "127.0.0.1", "port": mysql.port, "user": "root", "database": "app"}
        return closing(pymysql.connect(**login, autocommit=True, local_infile=True))

    def run(heading):
        script = examples(PAGE, "sh", re.escape(heading))[0].replace(
            "app.internal", f"127.0.0.1:{mysql.port}"
        )
        return [Commands()("", *shlex.split(line)[1:]) for line in script.splitlines()][-1]

    def serve(seed):
        rng = Random(seed)
        with connect() as db, Client(node.address) as graph:
            while not stop.is_set():
                users = rng.choice([2, USERS, USERS])  # Among two, requests race each other too.
                pair = rng.randrange(users), rng.randrange(users)
                try:
                    (cursor := db.cursor()).execute(rng.choice([FOLLOW, *UNFOLLOWS]), pair)
                except pymysql.OperationalError as error:
                    assert error.args[0] == 1213  # A deadlock.
                guide["mirror"](cursor, graph, *pair)
                served.append(pair)

    def require_equal():
        cursor.execute("SELECT follower_id, followed_id FROM follows WHERE deleted_at IS NULL")
        rows = set(cursor.fetchall())
        assert {(each.from_id, each.to_id) for each in graph.scan_assocs(1)} == rows and len(rows) > USERS
        assert {(each.to_id, each.from_id) for each in graph.scan_assocs(2)} == rows
        assert run("4. Compare").endswith("they agree.")

    stop, served = Event(), []
    with connect() as db, Client(node.address) as graph, ThreadPoolExecutor(4) as threads:
        (cursor := db.cursor()).execute(examples(PAGE, "sql")[0])
        old = [(one, other, "2024-01-01") for one in range(USERS) for other in range(USERS)]
        cursor.executemany(
            "INSERT INTO follows (follower_id, followed_id, created_at) VALUES (%s, %s, %s)", old
        )
        run("1. Name the type")
        writers = [threads.submit(serve, seed) for seed in range(4)]
        try:
            wait_until(lambda: len(served) > 50, "the application to be writing to both")
            raced = int(re.search(r"(\d+) rows changed", run("3. Copy the table"))[1])
            assert raced > 0 and run("4. Compare").endswith("they agree.")
        finally:
            stop.set()
        for each in writers:
            each.result()
        require_equal()

        graph.clear_assocs(1, 5)
        graph.add_assoc(1, USERS, 1)
        run("Going back")
        for statement in filter(str.strip, examples(PAGE, "sql", "Going back")[0].split(";")):
            cursor.execute(statement)
        require_equal()


def test_the_calls_that_stand_for_redis_commands_exist():
    table = (ROOT / "docs" / PAGE).read_text().partition("| Redis | tao |")[2].partition("\n\n")[0]
    names = re.findall(r"`([a-z_]+)[`(]", table)
    assert len(names) > 12 and [name for name in names if not hasattr(Client, name)] == []
