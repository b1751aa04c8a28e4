import pytest

from tests.admin.conftest import LEASE_S, Operator
from tests.transactions.conftest import _files, two_by_two  # noqa: F401


@pytest.fixture
def start_grid(two_by_two):  # noqa: F811
    """As `two_by_two`, with the cluster's commands in `grid.tao`. Nodes see their changes soon."""

    async def start(**settings):
        grid = await two_by_two(**{"sweep_interval_s": 3600, "lease_s": LEASE_S} | settings)
        grid.tao = Operator(grid)
        return grid

    return start
