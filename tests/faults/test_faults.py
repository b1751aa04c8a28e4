"""Each kind of fault once under load, and a few faults during moves. The soak has them all."""

from contextlib import closing

import pytest

from tests.faults.faults import FAULTS
from tests.faults.scenarios import SCENARIOS, SharedRun, standard_run

pytestmark = [pytest.mark.mysql, pytest.mark.slow]

# Milder forms of faults that are here.
SOAK_ONLY = {"switch_leader", "flap_links_to_followers", "pause_follower_past_the_backlog"}
DURING_MOVES = [
    "shard_move_switching_kill_source_leader",
    "shard_move_given_away_pause_target_leader",
    "shard_move_away_and_back",
    "database_move_copying_kill_command",
    "database_move_freezing_abort_and_pause_source_leader",
    "database_move_write_held_open",
    "database_move_node_paused_throughout",
]


@pytest.fixture(scope="module")
def shared():
    with closing(SharedRun(lambda: standard_run(seed=1))) as shared:
        yield shared


@pytest.mark.parametrize("name", [name for name in FAULTS if name not in SOAK_ONLY] + DURING_MOVES)
def test_the_promises_hold(shared, name):
    with shared.use() as run:
        SCENARIOS[name](run, "s0")
