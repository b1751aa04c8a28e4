"""A few seeds of the simulation. `make soak` plays many."""

import pytest

from tests.faults.judging.rules import Rule
from tests.simulation.seeds import play
from tests.simulation.survivable import SURVIVABLE

FAULTS = 12


@pytest.mark.parametrize("seed", [2, 3])
def test_every_promise_holds(seed):
    outcome = play(seed, FAULTS)
    assert outcome["violations"] == [] and sum(outcome["faults"].values()) >= FAULTS
    assert outcome["changes"] > 100


@pytest.mark.slow
def test_transactions_are_serializable():
    outcome = play(1, 40, "--transactions")
    assert outcome["violations"] == [] and sum(outcome["faults"].values()) >= 40


@pytest.mark.slow
@pytest.mark.timeout(600)  # It may take all of its seeds.
@pytest.mark.parametrize(
    ("bug", "faults", "options", "broken"),
    [
        ("no-locks", 20, ["--only", "slow_host"], Rule.SERIALIZABLE),
        # Few kills fall between a decision and its first FINISH, which is where this bug does harm.
        ("aborts-without-asking", 12, ["--survivable", "--only", "kill_coordinator"], Rule.WHOLE_READ),
        ("slow-recovery", 1, ["--survivable", "--only", "kill_coordinator"], Rule.ENDS),
        ("accepts-all-evidence", 1, ["--only", "slow_host"], Rule.WHOLE_READ),
    ],
)
def test_a_bug_in_transactions_is_caught(bug, faults, options, broken):
    outcomes = (play(seed, faults, "--transactions", "--bug", bug, *options) for seed in range(1, 13))
    assert any(rule == broken for outcome in outcomes for rule, _ in outcome["violations"])


@pytest.mark.slow
def test_no_call_fails_through_one_survivable_fault_at_a_time_and_the_log_is_trimmed():
    outcome = play(4, len(SURVIVABLE), "--survivable", "--trim")
    assert outcome["violations"] == []
    assert outcome["faults"].keys() == {fault.__name__ for fault in SURVIVABLE}


@pytest.mark.slow
def test_caches_converge_and_no_version_is_reused_when_commits_are_lost_or_stall():
    outcome = play(5, 5, "--lossy", "--only", "(lose|stall)_commits")
    assert outcome["violations"] == [] and outcome["faults"]["lose_commits"]


@pytest.mark.slow
def test_one_seed_gives_one_history():
    first = play(1, FAULTS)
    assert first["violations"] == [] and first == play(1, FAULTS)


@pytest.mark.slow
def test_another_seed_gives_another_history():
    assert play(1, 0)["trace"] != play(2, 0)["trace"]


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.timeout(600)  # It may take all of its seeds.
@pytest.mark.parametrize(
    ("bug", "kinds", "broken"),
    [
        ("no-fence", "cut_from_catalog|move_slots", Rule.ONE_WRITER),
        ("no-check-of-guesses", "move_slots", Rule.ONE_WRITER),
        ("no-distrust", "", Rule.CONVERGES),
        ("no-trial", "slow_host", Rule.ATOMIC),
        ("pop-leaves-some", "slow_host", Rule.POPPED_ONCE),
    ],
)
def test_a_planted_bug_is_caught(bug, kinds, broken):
    """Any change to the code gives a seed another history, so no one seed is relied on."""
    outcomes = (play(seed, 25, "--bug", bug, "--only", kinds) for seed in range(1, 13))
    assert any(rule == broken for outcome in outcomes for rule, _ in outcome["violations"])


@pytest.mark.slow
@pytest.mark.timeout(600)  # It may take all of its seeds.
@pytest.mark.parametrize("bug", ["forgets-results", "reads-no-log"])
def test_a_write_that_is_applied_twice_is_caught(bug):
    """The killed leader may have been the caller's own node, and then nobody sends the write again."""
    outcomes = (
        play(seed, 3, "--bug", bug, "--survivable", "--only", "as_it_commits") for seed in range(1, 7)
    )
    assert any(rule == Rule.NO_INVENTION for outcome in outcomes for rule, _ in outcome["violations"])


@pytest.mark.slow
@pytest.mark.timeout(600)  # It may take all of its seeds.
def test_a_feed_that_passes_an_undecided_transaction_is_caught():
    outcomes = (play(seed, 1, "--bug", "skips-undecided", "--only", "slow_host") for seed in range(1, 7))
    assert any(rule == Rule.FEED for outcome in outcomes for rule, _ in outcome["violations"])
