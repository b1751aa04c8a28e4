"""The page, the log and the HTTP server's credentials, in this process."""

import asyncio
import base64
import json
import logging
from contextlib import closing
from html.parser import HTMLParser
from http.client import HTTPSConnection

from msgspec.structs import replace

from follower.access.tokens import Access
from follower.api.call_stats import CallStats
from tao.admin.status import describe
from tao.catalog.moves import Move, Phase, State, Tier
from tao.catalog.view import ClusterView, Layout, Lease, NodeRecord
from tao.catalog.watcher import CatalogWatcher
from tao.messages.public import NodeStats
from tao.model.slot_map import Placement, Range, SlotMap
from tao.model.slots import SLOT_COUNT
from tao.net.tls import server_tls, trusting
from tao.node.monitoring.http_server import WebServer
from tao.node.monitoring.logs import JsonFormatter, TextFormatter
from tao.node.monitoring.routes import Monitor
from tao.node.monitoring.status_page import render_page
from tao.settings import load_settings
from tests.follower.access.certificates import issue
from tests.follower.access.ports import guarded, token
from tests.follower.server.serving import on_both_loops

ODD = "\"'><img src=x>&amp;"
OWN = NodeStats(ODD, ODD, True, False, {"cache_hits": 3, "cache_misses": 1, "cache_bytes": 0, "calls": 4})
SLOTS = SlotMap([Range(0, SLOT_COUNT - 1, Placement(ODD, ODD, 1))])
MOVE = Move(
    1, Tier.DATABASE, 100, 199, ODD, ODD, ODD, State.PAUSED, Phase.IDLE, 1, 140, 149, None, False, 9, 0, None
)
URLS = {ODD: "mysql://the-account:the-password@db/tao?passwd=the-password"}
LAYOUT = Layout(1, "id", "the-secret", SLOTS, URLS, moves=(MOVE,))
VIEW = ClusterView(
    LAYOUT, {ODD: Lease(ODD, "h", ODD, 1, False, None, 2)}, (NodeRecord(ODD, ODD, ODD, ODD, None),)
)


class Parsed(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.names, self.texts = set(), []
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.names |= {tag, *dict(attributes)}

    def handle_data(self, data):
        self.texts.append(data)


def test_the_page_keeps_text_as_text_and_loads_nothing():
    page = render_page(describe(VIEW), LAYOUT, OWN, {ODD: OWN})
    parsed = Parsed(page)
    assert not parsed.names & {"img", "src", "href", "script", "link", "form"} and "url(" not in page
    assert {ODD, "75.0%", "100 to 199", "paused", "40%"} <= set(parsed.texts)
    assert any(text.startswith(f"Warning: shard {ODD} is short") for text in parsed.texts)
    assert "mysql://db/tao" in parsed.texts
    assert not any(secret in page for secret in ("the-secret", "the-password", "the-account"))
    assert "does not answer" in render_page(describe(VIEW), LAYOUT, OWN, {})


def test_the_page_gives_each_nodes_lag_unless_its_release_measures_something_else():
    for version, shown in (("0.3.0", True), (None, False)):
        stats = replace(OWN, counters=OWN.counters | {"stream_lag_ms": 1386}, version=version)
        assert ("1,386 ms" in Parsed(render_page(describe(VIEW), LAYOUT, OWN, {ODD: stats})).texts) == shown


def test_the_page_leaves_out_an_account_that_a_warning_quotes():
    notes = [
        "Access denied for user 'the-account'@'host' (using password: YES)",
        "mysql://the-account:***@db/a",
    ]
    page = render_page(describe(VIEW) | {"warnings": notes}, LAYOUT, OWN, {})
    assert "Access denied for user (using" in page and "the-account" not in page


def test_a_message_cannot_forge_a_log_line():
    record = logging.makeLogRecord({"msg": "a\n\x1b[2Jb", "levelname": "INFO", "fields": {"call": "c\rd"}})
    assert TextFormatter().format(record).endswith(r"a\n\x1b[2Jb call=c\rd")
    line = JsonFormatter().format(record)
    assert line.isprintable() and json.loads(line)["message"] == "a\n\x1b[2Jb"


def test_slow_requests_are_all_counted_but_not_all_logged(caplog):
    stats = CallStats(slow_s=1)
    assert not stats.record("listAssoc", 0.9, None) and not stats.record("peerPull", 2, None)
    for _ in range(1000):
        if stats.record("listAssoc", 2, None):
            stats.log_slow("listAssoc", None, (), 2, None)
    assert stats.slow == 1000 and 10 <= len(caplog.records) < 500


@on_both_loops
async def test_off_loopback_only_health_is_told_without_a_token(tmp_path):
    files = issue(tmp_path)
    settings = load_settings(http="0.0.0.0:0", **files._asdict())

    def status(path, authorization=None):
        with closing(HTTPSConnection("127.0.0.1", server.port, context=trusting(files.tls_ca))) as connection:
            connection.request("GET", path, headers={"Authorization": authorization} if authorization else {})
            return connection.getresponse().status

    async with guarded(Access([token("app")])) as listener:
        # It is told that its address is a public one, and served on loopback all the same.
        monitor = Monitor(settings, listener, CatalogWatcher(None, VIEW, 3), lambda: OWN)
        with closing(WebServer("127.0.0.1", 0, monitor.respond, server_tls(settings))) as server:
            for path, authorization, expected in (
                ("/healthz", None, 200),
                ("/readyz", None, 200),
                ("/", None, 401),
                ("/metrics", None, 401),
                ("/metrics", "Bearer other", 401),
                ("/", "Basic \xff", 401),
                ("/", "Bearer app", 200),
                ("/", "Basic " + base64.b64encode(b"anyone:app").decode(), 200),
            ):
                assert await asyncio.to_thread(status, path, authorization) == expected, (path, authorization)
            monitor.draining = True
            assert await asyncio.to_thread(status, "/readyz") == 503
