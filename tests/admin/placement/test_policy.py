"""Balance warns of slots in one zone, and zone safety refuses to put them there."""

from functools import partial

import pytest

from tao.admin.moves import record_moves
from tao.admin.plans import Transfer
from tao.catalog.moves import Tier
from tao.catalog.setup import init_cluster, open_catalog
from tao.model.errors import SetupError
from tao.model.slots import SLOT_COUNT
from tests.admin.placement.kinds import slow_on_mysql, sqlite_only
from tests.support.commands import Commands

FOR_EVER_MS = 2**60


@pytest.fixture
def command(db_url, rows):
    """Four shards whose nodes exist only in the catalog, so that a move stays as it was recorded."""
    init_cluster(db_url, 4)
    rows("UPDATE tao_shard SET holder = 'n', address = name, expires_ms = :ms", ms=FOR_EVER_MS)
    places = [("s0", "a"), ("s0", "b"), ("s1", "a"), ("s1", "a"), ("s2", "a"), ("s2", None), ("s3", None)]
    for number, (shard, zone, region) in enumerate([*((*each, None) for each in places), ("s1", "b", "eu")]):
        values = {"n": f"n{number}", "shard": shard, "zone": zone, "region": region, "ms": FOR_EVER_MS}
        rows("INSERT INTO tao_node VALUES (:n, :shard, :n, :zone, :region, :ms, NULL, NULL)", **values)
    return Commands("--db", db_url)


@slow_on_mysql
def test_balance_warns_and_zone_safety_refuses(command):
    assert command("shard policy") == "The placement policy is balance."
    plan = command.json("shard move --slots 0 --to s1 --dry-run")
    assert "shard s1 has all of its nodes in one zone, a" in plan["warnings"]
    assert command.error("shard policy safe") == "there is no policy 'safe'; there is balance, zone-safety"

    report = command.json("shard policy zone-safety")
    assert report["policy"] == "zone-safety" and report["applied"]
    assert [text.split()[1] for text in report["warnings"]] == ["s1", "s2", "s3"]
    for words, fault in [
        ("shard move --slots 0 --to s1 --yes", "s1: it has live nodes in only one zone, a"),
        ("shard move --slots 0 --to s2 --dry-run", "s2: it has live nodes in only one zone, a"),
        ("shard rebalance --weight s3=2 --yes", "s3: it has no live node with a zone"),
        ("shard remove s0 --yes", "s1: it has live nodes in only one zone, a"),
    ]:
        message = command.error(words)
        assert fault in message and "--zone" in message and "tao shard policy balance" in message
    assert command.json("moves") == []

    assert {each["target"] for each in command.json("shard remove s1 --dry-run")["plan"]} == {"s0"}
    assert command.json("shard move --from s1 --count 1 --to s0 --detach --yes")["moves"] == [1]
    command("shard policy balance")
    assert command.json("shard move --slots 0 --to s1 --detach --yes")["moves"] == [2]


@slow_on_mysql
def test_a_zone_that_is_lost_after_the_plan_stops_it(command, db_url, rows):
    command("shard policy zone-safety")
    (step,) = command.json(f"shard move --slots {SLOT_COUNT - 1} --to s0 --dry-run")["plan"]
    rows("UPDATE tao_node SET expires_ms = 0 WHERE zone = 'b'")
    record = partial(record_moves, tier=Tier.SHARD, transfers=[Transfer(**step)], rows_per_s=None, warm=False)
    with open_catalog(db_url) as catalog, pytest.raises(SetupError, match="zone-safety policy refuses"):
        catalog.write(record)


@sqlite_only
def test_an_unsafe_move_can_be_aborted_but_not_resumed_and_databases_are_not_affected(command, second_url):
    command("shard move --slots 0 --to s1 --detach --yes")
    command("shard policy zone-safety")
    command("db add db1", second_url)
    command(f"db move --slots {SLOT_COUNT - 1} --to db1 --detach --yes")
    command("moves pause")
    assert "refuses move 1, which gives slots to shard s1" in command.error("moves resume")
    command("moves resume 2")
    command("moves throttle --rows-per-s 5")
    command("moves abort 1 --detach --yes")
    assert [move["state"] for move in command.json("moves")] == ["aborting", "running"]
