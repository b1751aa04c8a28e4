"""When a lease has run out, on a made-up clock. It is read every 0.25 s, and its period is 3 s."""

import pytest

from leader.election.lease_timer import LeaseTimer
from tao.catalog.view import Lease


def runs_out_at(*, renewals=(), locked=(0, 0), holder="a:3000", expired=False, own_period_s=3):
    timer = LeaseTimer(own_period_s)
    for step in range(80):
        now = step / 4
        renewed = max((each for each in renewals if each <= now), default=0)
        timer.observe(Lease("s0", holder, "a:1", 1, expired, None, 1, renewed), now)
        if timer.needs_write and not locked[0] <= now < locked[1]:
            timer.note_write(now)
        if timer.has_run_out:
            return now
    return None


@pytest.mark.parametrize("expired", [False, True])
def test_only_renewals_count_and_not_the_databases_clock(expired):
    assert runs_out_at(renewals=range(100), expired=expired) is None
    assert runs_out_at(renewals=[1, 2], expired=expired) == 4.75


def test_the_period_is_the_holders():
    assert runs_out_at(renewals=[1], holder="a:9000") == 9.75
    assert runs_out_at(renewals=[1], own_period_s=60) == 3.75


def test_a_lease_that_does_not_give_its_period_has_this_nodes():
    assert runs_out_at(renewals=[1], holder="a", own_period_s=9) == 9.75


def test_a_holder_that_could_not_write_gets_time_to_renew():
    assert runs_out_at(renewals=[1, 2, *(each + 0.25 for each in range(10, 100))], locked=(2.5, 10)) is None
    assert runs_out_at(renewals=[1, 2], locked=(2.5, 10)) == 10.5


def test_a_holder_gets_another_chance_after_writes_fail_again():
    timer, lease = LeaseTimer(3), Lease("s0", "them:3000", "there:1", 5, False, None, 1)
    timer.observe(lease, 0)
    timer.note_write(2)
    timer.observe(lease, 4)
    assert timer.has_run_out
    timer.note_failed_write()
    timer.observe(lease, 9)
    assert timer.needs_write and not timer.has_run_out
