"""What docs/change-feeds.md says of the binary log, held against a real one."""

import re
import subprocess
from typing import NamedTuple

import pytest
from msgspec import msgpack
from sqlalchemy import make_url

from tao import Client, EdgeAction, EdgeWrite
from tao.model.slots import slot_of
from tao.storage.statements.tables import metadata
from tests.support import wait_until
from tests.support.commands import Commands

pytestmark = pytest.mark.slow

GRAPH = ("tao_edge", "tao_object")


class Event(NamedTuple):
    kind: str
    database: str
    table: str
    before: dict
    after: dict

    @property
    def row(self):
        return self.after or self.before


class Feed:
    def __init__(self, server):
        self._server = server
        self._seen = 0

    def transactions(self):
        """Those since the last call that changed an edge or an object."""
        logs = sorted((self._server.folder / "data").glob("feed.0*"))
        command = [
            self._server.tool("mysqlbinlog"),
            "--no-defaults",
            "-v",
            "--base64-output=DECODE-ROWS",
            *logs,
        ]
        text = subprocess.run(command, capture_output=True, text=True, errors="replace").stdout
        whole = text.split("\nCOMMIT/*!*/;")[:-1]
        new, self._seen = whole[self._seen :], len(whole)
        return [events for events in map(events_of, new) if any(each.table in GRAPH for each in events)]

    def writes(self):
        return [each for events in self.transactions() for each in real_writes(events)]


def events_of(text):
    events = []
    for kind, database, table, body in re.findall(
        r"^### (INSERT|UPDATE|DELETE)[A-Z ]* `(\w+)`.`(\w+)`\n((?:### (?:SET|WHERE|  @).*\n?)+)", text, re.M
    ):
        if table in (*GRAPH, "tao_fence", "tao_list", "tao_outbox"):
            columns = metadata.tables[table].columns.keys()
            images = [
                dict(zip(columns, map(value_of, re.findall(r"@\d+=(.*)", image)), strict=False))
                for image in body.partition("### SET")[::2]
            ]
            events.append(Event(kind, database, table, *images))
    return events


def value_of(text):
    return int(number[0]) if (number := re.match(r"-?\d+", text)) else text.strip("'")


def real_writes(events):
    """The page's rule."""
    slots = {
        each.row["slot"]
        for each in events
        if (each.table, each.kind) == ("tao_fence", "UPDATE")
        and each.after["last_sequence"] > each.before["last_sequence"]
    }
    return [each for each in events if each.table in GRAPH and each.row["slot"] in slots]


def changed(event):
    return {name for name in event.after if event.after[name] != event.before[name]}


def edges(events):
    return sorted(
        (each.kind, each.row["assoc_type"], each.row["from_id"], each.row["to_id"]) for each in events
    )


def test_the_binary_log_is_as_the_page_says(start_mysql, start_node):
    server = start_mysql("--log-bin=feed", "--binlog-format=ROW")
    if server.is_mariadb:
        pytest.skip("this reads the output of MySQL's mysqlbinlog")
    url, second_url = server.create_database(), server.create_database()
    first, second = make_url(url).database, make_url(second_url).database
    tao, feed = Commands("--db", url), Feed(server)
    tao("init")
    tao("type set 5 --inverse 6")
    node = start_node(url, sweep_interval_s=0.1)
    with Client(node.address, timeout_s=60) as graph:
        graph.add_assoc(1, 10, 20, "a")
        [events] = feed.transactions()
        assert {each.table for each in events} == {"tao_fence", "tao_list", "tao_edge"}
        [added] = real_writes(events)
        assert edges([added]) == [("INSERT", 1, 10, 20)] and added.row["data"] == "a"

        graph.put_assoc(1, 10, 20, time=7)
        graph.set_assoc_data(1, 10, 20, "b")
        graph.set_assoc_rank(1, 10, 20, 3)
        graph.hide_assoc(1, 10, 20)
        graph.hide_assoc(1, 10, 20)  # This and the next change nothing.
        graph.delete_assoc(1, 10, 21)
        graph.restore_assoc(1, 10, 20)
        updates = feed.writes()
        assert [changed(each) - {"version"} for each in updates] == [
            {"time_ms", "seq"},
            {"data"},
            {"edge_rank"},
            {"hidden"},
            {"hidden"},
        ]
        assert all(each.after["version"] > each.before["version"] for each in updates)

        graph.change_assoc_type(1, 10, 20, 2)
        [events] = map(real_writes, feed.transactions())
        assert edges(events) == [("DELETE", 1, 10, 20), ("INSERT", 2, 10, 20)]
        assert {each.row["id"] for each in events} == {added.row["id"]}

        graph.write_batch(
            [EdgeWrite(each, 1, 10, 22) for each in (EdgeAction.PUT, EdgeAction.REMOVE)], atomic=True
        )
        assert feed.writes() == []

        graph.add_assoc(6, 11, 10)
        [pair] = map(real_writes, feed.transactions())
        assert edges(pair) == [("INSERT", 5, 10, 11), ("INSERT", 6, 11, 10)]
        assert pair[0].row["version"] == pair[1].row["version"] and pair[0].row["id"] != pair[1].row["id"]

        graph.put_object(30, 1, {"name": "Ada"}, ttl_ms=1)
        wait_until(lambda: not server.execute(f"SELECT id FROM {first}.tao_object"), "the sweep")
        put, swept = feed.writes()
        assert (put.kind, swept.kind) == ("INSERT", "DELETE") and swept.before["expires_ms"] > 0

        graph.put_object(10, 1, {"name": "Ada"})
        assert len(feed.writes()) == 1
        [[stored]] = server.execute(f"SELECT data FROM {first}.tao_object")
        assert msgpack.decode(stored) == {"name": "Ada"}

        tao("db add db1", second_url)
        tao(f"db move --slots {slot_of(10)} --to db1 --yes")
        moved = feed.transactions()
        rows = [(each.kind, each.database) for events in moved for each in events if each.table in GRAPH]
        assert rows == [("INSERT", second)] * 3 + [("DELETE", first)] * 3
        assert not [each for events in moved for each in events if each.table == "tao_fence"]

        graph.delete_assoc(6, 11, 10)
        wait_until(lambda: not graph.is_assoc(6, 11, 10, strong=True), "the inverse")
        primary, inverse = feed.transactions()
        assert [(each.database, *edges([each])) for each in real_writes(primary) + real_writes(inverse)] == [
            (second, ("DELETE", 5, 10, 11)),
            (first, ("DELETE", 6, 11, 10)),
        ]
        [fence] = (each for each in primary if each.table == "tao_fence")
        assert fence.after["last_sequence"] > pair[0].row["version"]
        assert "tao_outbox" in {each.table for each in primary}
