import pytest

from tests.faults.judging.history import Kind, Outcome
from tests.faults.run import Run
from tests.faults.workload import graph
from tests.faults.workload.caller import Caller

pytestmark = pytest.mark.mysql


def test_sixteen_clients_on_four_nodes_lose_no_update():
    counters = [(graph.SWAP_OBJECT, 3), (graph.SWAP_EDGE, 2), (graph.INCREMENT, 1)]
    with Run(seed=3, lease_s=3) as run:
        run.enough = {how: 50 for how, _ in counters}
        for node in run.cluster.nodes * 4:
            run.clients.add(
                run.stock_client(node), Caller.raise_counter, 0.001, node.address, counters=counters
            )
        run.clients.go()
        run.await_ops("clients to collide", lambda op: op.outcome is Outcome.CONFLICT, least=50)
        run.verify()
        run.clients.rest()
        run.survey()

        for counter in counters:
            adds = [
                op for op in run.history.ops if op.kind is Kind.ADD and op.key == counter and op.may_apply
            ]
            assert sum(op.ok for op in adds) <= run.history.surveys[-1].totals[counter] <= len(adds)
        assert len({op.client for op in run.history.ops if op.kind is Kind.ADD and op.ok}) == 16
