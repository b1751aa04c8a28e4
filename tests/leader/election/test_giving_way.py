"""When a node that may be out of reach leaves the lease to others."""

import pytest

from leader.election.giving_way import GivingWay
from tao.catalog.view import Lease

FREE = Lease("s0", None, "there:1", 5, expired=True, successor=None, wanted_nodes=1)


def handovers(others, seconds, **facts):
    rule = GivingWay(3)
    return [(now, to) for now in range(seconds) if (to := rule.choose_successor(others, now, **facts))]


def test_others_get_a_head_start_on_each_lease():
    rule = GivingWay(3)
    assert [rule.has_let_others_try(FREE, now) for now in (10, 10.9, 11)] == [False, False, True]
    assert not rule.has_let_others_try(FREE._replace(epoch=6), 12)


@pytest.mark.parametrize(
    ("others", "is_followed", "has_fault", "first"),
    [
        ([], False, True, []),
        (["a"], False, False, []),
        (["a", "b"], True, True, []),
        (["a"], False, True, [(3, "a")]),
        (["a", "b"], False, False, [(3, "a")]),
    ],
    ids=["alone", "one follower is no proof", "followed", "one follower and a fault", "two followers"],
)
def test_who_gives_way(others, is_followed, has_fault, first):
    assert handovers(others, 5, is_followed=is_followed, has_fault=has_fault) == first


def test_a_lease_that_keeps_coming_back_is_offered_to_each_and_ever_more_slowly():
    assert handovers(["a", "b"], 30, is_followed=False, has_fault=True) == [(3, "a"), (10, "b"), (23, "a")]


def test_a_leader_that_stalled_waits_again():
    rule = GivingWay(3)
    asked = [
        rule.choose_successor(["a", "b"], now, is_followed=False, has_fault=False) for now in (0, 5, 6, 7, 8)
    ]
    assert asked == [None, None, None, None, "a"]
