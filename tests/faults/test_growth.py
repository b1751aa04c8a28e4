"""Growing and shrinking both tiers, and declaring inverses, with clients at work and no fault."""

import pytest

from tests.faults.judging import feed
from tests.faults.judging.history import Outcome
from tests.faults.run import Run
from tests.faults.workload import graph

pytestmark = [pytest.mark.mysql, pytest.mark.slow]

STOCK_TYPE = 200


def _read_to_the_end(client, copy, cursor):
    while True:
        page = client.watch_page(*feed.WATCHED, cursor, snapshot=True)
        for change in page.items:
            copy.apply(change)
        if page.caught_up:
            return page.cursor
        cursor = page.cursor


@pytest.mark.timeout(600)
def test_both_tiers_grow_and_shrink_and_no_call_fails():
    # No call may fail, so a busy machine must not cost a lease or a deadline.
    with Run(seed=4, shards=1, nodes=1, lease_s=10) as run:
        cluster, (first,) = run.cluster, run.cluster.nodes
        stock, added = run.stack.enter_context(first.thrift()), []
        run.follow_feed()
        client, behind = cluster.client(), feed.Copy(is_exact=False)
        cursor = _read_to_the_end(client, behind, None)
        behind.is_exact = True
        run.start_clients(hits=False)

        def after(command):
            run.tao(command, "--yes")
            run.verify()
            added.insert(0, len(added))
            for from_id in graph.HOT:
                assert stock.addAssoc(STOCK_TYPE, from_id, added[0], "")
                assert stock.listAssoc(STOCK_TYPE, from_id, 0, 10) == added
            ranges = cluster.view().layout.slots.ranges
            return {name for span in ranges for name in span.placement[:2]}

        for shard in ("s1", "s2"):
            run.tao("shard add", shard)
            run.add_clients(*cluster.add_nodes(shard))
        cluster.settle()
        assert after("shard rebalance --warm") == {"s0", "s1", "s2", "db0"}
        run.add_second_database()
        assert after("db rebalance") == {"s0", "s1", "s2", "db0", "db1"}
        assert after("shard remove s0") == {"s1", "s2", "db0", "db1"}
        assert after("db remove db1") == {"s1", "s2", "db0"}
        run.tao_check()
        # This reader has slept through all of it.
        run.clients.rest()
        _read_to_the_end(client, behind, cursor)
        assert behind.changes > 100 and behind.problems == behind.differences(run.rows_in_feed()) == []
        patient = [op for op in run.history.ops if not op.is_hasty]
        assert [op for op in patient if op.outcome not in (Outcome.OK, Outcome.CONFLICT)] == []


@pytest.mark.timeout(300)
def test_declaring_inverses_under_load_loses_no_edge():
    with Run(seed=5, nodes=1, lease_s=3) as run:
        run.clients.graph.paired = run.clients.graph.one_way = True
        run.start_clients()
        for assoc_type in graph.INVERSES:
            run.await_ops(
                "one-way edges", lambda op, each=assoc_type: op.ok and op.is_write and op.key[0] == each, 25
            )
        run.declare_inverses()
        run.clients.graph.one_way = False
        run.verify()
        run.tao_check()
