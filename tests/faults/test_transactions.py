"""Transactions and atomic reads on real processes, with two shards and two databases."""

from contextlib import closing

import pytest

from tests.faults.scenarios import SharedRun, transactional_run
from tests.faults.transaction_faults import TRANSACTION_FAULTS

pytestmark = [pytest.mark.mysql, pytest.mark.slow]


@pytest.fixture(scope="module")
def shared():
    with closing(SharedRun(lambda: transactional_run(seed=1))) as shared:
        yield shared


@pytest.mark.parametrize(("name", "shard"), [("kill_coordinator", "s0"), ("kill_participant", "s1")])
def test_transactions_stay_serializable(shared, name, shard):
    with shared.use() as run:
        TRANSACTION_FAULTS[name](run, shard)
