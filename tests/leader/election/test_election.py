"""The election's decisions, and the lease row under them."""

import re
from dataclasses import replace

import pytest

from leader.election.decisions import Action, Candidate, decide
from tao.catalog import leases
from tao.catalog.records import read_view
from tao.catalog.setup import open_catalog
from tao.catalog.view import Lease
from tao.storage.connections.engines import Purpose

ME = Candidate("me", "here:1", lease_s=3, catalog_reachable_for_s=3, epoch_at_start=2)
THEIRS = Lease("s0", "them", "there:1", 5, expired=False, successor=None, wanted_nodes=1)
MINE = {"holder": "me", "address": "here:1"}
LEADING = {"leading_epoch": 5}
RAN_OUT, UNREACHABLE, ENDED = (
    {name: True} for name in ("lease_ran_out", "holder_is_unreachable", "holder_session_ended")
)

RULES = {
    "a running lease is respected": ({}, {}, Action.FOLLOW),
    "a free lease is taken at once": ({"catalog_reachable_for_s": 0}, {"holder": None}, Action.TAKE),
    "a lease that has run out is contended for": (RAN_OUT, {}, Action.TAKE_IF_NOT_RENEWED),
    "but not just after an outage": (RAN_OUT | {"catalog_reachable_for_s": 2.9}, {}, Action.FOLLOW),
    "the database's clock decides nothing": ({}, {"expired": True}, Action.FOLLOW),
    "a dead holder is replaced at once": (UNREACHABLE | ENDED, {}, Action.TAKE_IF_NOT_RENEWED),
    "but not one that only this node cannot reach": (UNREACHABLE, {}, Action.FOLLOW),
    "nor one that has lost only its session": (ENDED, {}, Action.FOLLOW),
    "a lease is kept for its successor": ({}, {"holder": None, "successor": "other:1"}, Action.FOLLOW),
    "who takes it": ({}, {"holder": None, "successor": "here:1"}, Action.TAKE),
    "or loses its turn": (RAN_OUT, {"holder": None, "successor": "other:1"}, Action.TAKE),
    "a take whose reply was lost is made again": ({}, MINE, Action.TAKE),
    "a restarted node replaces its former self": ({}, {"address": "here:1", "epoch": 2}, Action.TAKE),
    "but not a later node at its address": ({}, {"address": "here:1"}, Action.FOLLOW),
    "a leader renews": (LEADING, MINE, Action.RENEW),
    "even after expiry": (LEADING, MINE | {"expired": True}, Action.RENEW),
    "and ignores a view from before it won": (LEADING, {"epoch": 4, "successor": "other:1"}, Action.RENEW),
    "a higher epoch deposes it": (LEADING, {"epoch": 6}, Action.STEP_DOWN),
    "so does a higher fence": (LEADING | {"fenced_out": True}, MINE, Action.STEP_DOWN),
    "a switchover is obeyed": (LEADING, MINE | {"successor": "other:1"}, Action.HAND_OVER),
    "a removed shard is given up": (LEADING, None, Action.STEP_DOWN),
    "and not contended for": ({}, None, Action.FOLLOW),
}


@pytest.mark.parametrize("rule", RULES)
def test_decision(rule):
    me, lease, action = RULES[rule]
    assert decide(replace(ME, **me), None if lease is None else THEIRS._replace(**lease)).action is action


@pytest.mark.parametrize("rule", RULES)
def test_a_decision_is_logged_as_a_plain_sentence(rule):
    me, lease, _ = RULES[rule]
    sentence = decide(replace(ME, **me), None if lease is None else THEIRS._replace(**lease)).sentence
    assert re.fullmatch(r"this node is .+, because .+", sentence)
    assert not re.search("lease|fence|holder|epoch|renew|None", sentence)


def test_each_change_to_a_lease_is_a_compare_and_swap(cluster_url):
    with open_catalog(cluster_url) as catalog:

        def swap(change, *args, **options):
            return catalog.run(Purpose.STATEMENT, lambda db: change(db, *args, **options))

        def lease():
            return catalog.read(read_view).leases["s0"]

        free = lease()
        assert swap(leases.take, free, "a", "a:1", 60_000, if_not_renewed=False)
        assert not swap(leases.take, free, "b", "b:1", 60_000, if_not_renewed=False)

        assert swap(leases.renew, "s0", 1, "a", -1000)
        expired = lease()
        assert expired.expired
        assert swap(leases.renew, "s0", 1, "a", 60_000)
        assert not swap(leases.take, expired, "b", "b:1", 60_000, if_not_renewed=True)

        assert swap(leases.renew, "s0", 1, "a", -1000)
        assert swap(leases.take, lease(), "b", "b:1", 60_000, if_not_renewed=True)
        assert not swap(leases.renew, "s0", 1, "a", 60_000)
        assert not swap(leases.give_up, "s0", 1, "a", 60_000)
        assert lease()[1:5] == ("b", "b:1", 2, False)
