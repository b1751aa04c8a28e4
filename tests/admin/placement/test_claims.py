"""Claims in the catalog: they are made one at a time, stop counting, and are remembered within a bound."""

import logging
import socket
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product
from threading import Barrier

import pytest

from tao.admin.placement import claims
from tao.admin.placement.claims import CLAIM_MS, claim_shard, end_claim
from tao.admin.placement.joining import AutoJoin
from tao.catalog.records import record_heartbeat, remove_node
from tao.catalog.setup import init_cluster, open_catalog
from tao.catalog.view import NodeRecord
from tao.model.errors import SetupError, Unavailable
from tao.net.own_host import own_host
from tao.settings import Settings
from tests.admin.placement.kinds import slow_on_mysql, sqlite_only
from tests.support.commands import Commands
from tests.support.proxy import Proxy


@pytest.fixture
def catalog(db_url):
    init_cluster(db_url, 3)
    with open_catalog(db_url) as opened:
        yield opened


def record(address, shard="auto", zone=None, region=None):
    return NodeRecord(address, shard, "h", zone, region)


def claim(catalog, address, **place):
    return catalog.write(partial(claim_shard, node=record(address, **place))).shard


def joining(url, listen="127.0.0.1:1", **settings):
    """Nothing listens on the address, or dials it."""
    return AutoJoin(Settings(db=url, shard="auto", listen=listen, **settings))


def join(url, listen="127.0.0.1:1", *, started=True, **settings):
    attempt = joining(url, listen, **settings)
    try:
        return attempt.resolve()
    finally:
        attempt.finish(started=started)


def test_claims_made_at_once_spread_out(catalog):
    together = Barrier(6)

    def start(number, zone):
        together.wait()
        return claim(catalog, f"n{number}", zone=zone), zone

    with ThreadPoolExecutor(6) as pool:
        assert sorted(pool.map(start, range(6), "aaabbb")) == list(product(["s0", "s1", "s2"], "ab"))


@slow_on_mysql
def test_a_claim_runs_out_but_its_address_returns(catalog, rows):
    first = claim(catalog, "killed")
    rows("UPDATE tao_assignment SET assigned_ms = assigned_ms - :age", age=CLAIM_MS)
    assert claim(catalog, "replacement") == first
    assert claim(catalog, "killed") == first

    assert claim(catalog, "moved abroad") != first
    assert claim(catalog, "moved abroad", region="eu") == first

    rows("UPDATE tao_assignment SET shard = 'removed' WHERE address = 'replacement'")
    assert claim(catalog, "replacement") in {"s0", "s1", "s2"} - {first}

    catalog.write(partial(record_heartbeat, node=record("named its shard", first), alive_ms=0))
    assert claim(catalog, "named its shard") == first


@slow_on_mysql
def test_only_the_longest_absent_are_forgotten(catalog, rows, monkeypatch):
    monkeypatch.setattr(claims, "ABSENT_KEPT", 2)
    veteran = record("veteran", "s1")
    for time_ms, address in enumerate([veteran.address, "gone 1", "gone 2", "gone 3"]):
        catalog.write(partial(end_claim, node=record(address, "s1"), remember=True))
        rows("UPDATE tao_assignment SET assigned_ms = :ms WHERE address = :at", ms=time_ms, at=address)

    def remembered():
        return {address for (address,) in rows("SELECT address FROM tao_assignment")}

    catalog.write(partial(record_heartbeat, node=veteran, alive_ms=600_000))
    claim(catalog, "new")
    assert remembered() == {"veteran", "gone 2", "gone 3", "new"}
    catalog.write(partial(remove_node, address=veteran.address))
    claim(catalog, "new")
    assert remembered() == {"veteran", "gone 3", "new"}


@slow_on_mysql
def test_a_failed_start_is_forgotten_unless_it_was_a_return(catalog, db_url, rows):
    shard = join(db_url, started=False).shard
    assert rows("SELECT shard FROM tao_assignment") == []
    assert join(db_url).shard == join(db_url, started=False).shard == shard
    assert rows("SELECT shard FROM tao_assignment") == [(shard,)]
    assert claim(catalog, "next") == shard  # Neither start still counts.


def test_a_node_is_known_by_the_address_that_it_will_advertise(sqlite_url):
    init_cluster(sqlite_url)
    join(sqlite_url, "0.0.0.0:1")
    assert join(sqlite_url, "127.0.0.1:0", advertise="node1.internal:2").listen == "127.0.0.1:0"
    picked = join(sqlite_url, "127.0.0.1:0").listen
    assert picked != "127.0.0.1:0"
    with open_catalog(sqlite_url) as catalog:
        for address in (f"{own_host(socket.AF_INET)}:1", "node1.internal:2", picked):
            assert catalog.read(partial(claims.find_return, node=record(address))).shard == "s0"


@pytest.mark.slow
def test_a_lost_reply_makes_one_claim_and_is_no_return(mysql_url, caplog):
    init_cluster(mysql_url, 2)
    with Proxy.to_database(mysql_url) as link, caplog.at_level(logging.INFO, "tao"):
        trap = link.drop_commit_reply(rb"INSERT INTO tao_assignment")
        attempt = joining(link.url)
        assert attempt.resolve().shard == "s0" and trap.succeeded()
        assert "joining shard s0, because it has no node" in caplog.messages
        assert join(mysql_url, "127.0.0.1:2").shard == "s1"
        attempt.finish(started=True)


@pytest.mark.slow
def test_while_the_catalog_is_down_a_node_can_return_but_not_choose(mysql_url):
    init_cluster(mysql_url, 2)
    first = joining(mysql_url)
    first.resolve()
    assert join(mysql_url, "127.0.0.1:2").shard == "s1"
    first.finish(started=True)
    with Proxy.to_database(mysql_url) as link, open_catalog(mysql_url) as catalog:
        # The same tables stand in for a replica, which is not recorded as the primary.
        catalog.write(lambda db: db.exec_driver_sql("UPDATE tao_identity SET server_id = 1"))
        link.refuse()
        assert join(link.url, "127.0.0.1:2", catalog_replica=mysql_url).shard == "s1"
        with pytest.raises(SetupError, match=r"127.0.0.1:3 has no shard to return to.*--shard NAME"):
            join(link.url, "127.0.0.1:3", catalog_replica=mysql_url)
        with pytest.raises(Unavailable, match="db0"):
            join(link.url, "127.0.0.1:2")


@sqlite_only
def test_an_old_cluster_is_migrated_and_may_have_a_shard_that_is_really_named_auto(cluster_url, rows):
    tao = Commands("--db", cluster_url)
    assert "cannot name a shard" in tao.error("shard add auto")
    rows("UPDATE tao_schema_version SET version_num = '0002'")
    rows("DROP TABLE tao_assignment")
    rows("DROP TABLE tao_policy")
    assert "run `tao migrate`" in tao.error("shard policy zone-safety")
    with pytest.raises(SetupError, match="run `tao migrate`"):
        join(cluster_url)
    tao("migrate")
    assert tao.json("shard policy")["policy"] == "balance"
    rows("INSERT INTO tao_shard (name) VALUES ('auto')")
    assert join(cluster_url).shard == "auto"
