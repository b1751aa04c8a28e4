"""The suite catches bugs: with one safeguard taken out of the nodes, the checker objects."""

import pytest

from tests.faults import faults, launcher
from tests.faults.judging.rules import Rule
from tests.faults.run import Run

pytestmark = [pytest.mark.mysql, pytest.mark.slow]


@pytest.mark.parametrize(
    ("bug", "fault", "broken"),
    [
        ("no-fence", faults.cut_leader_from_the_catalog, Rule.ONE_WRITER),
        ("no-check-of-guesses", faults.cut_leader_from_the_catalog, Rule.ONE_WRITER),
        ("no-distrust", faults.reset_followers_past_the_backlog, Rule.CONVERGES),
        ("forgets-results", faults.kill_leader_between_an_increment_and_its_reply, Rule.NO_INVENTION),
        ("reads-no-log", faults.kill_leader_between_an_increment_and_its_reply, Rule.NO_INVENTION),
    ],
    ids=["no fence", "no check of guesses", "no distrust", "forgets results", "reads no log"],
)
def test_the_checker_objects(bug, fault, broken):
    with Run(seed=2, shards=1, program=launcher.program(bug)) as run:
        run.start_clients()
        fault(run, "s0")
        assert broken in {rule for rule, _ in run.violations(wait_s=2)}
