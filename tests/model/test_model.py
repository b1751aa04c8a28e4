"""Every call agrees with the model, whatever the cache holds and whichever node is asked."""

from contextlib import closing

import pytest
from hypothesis import Phase, settings
from hypothesis.stateful import run_state_machine_as_test

from tests.model.machine import GraphMachine
from tests.model.objects import UNIQUE_FIELD, UNIQUE_TYPE
from tests.model.pairs import FOLLOWED_BY, FOLLOWS, FRIEND
from tests.model.strategies import OBJECT_TYPES, TYPES
from tests.support import wait_until
from tests.support.cluster import Cluster
from tests.support.commands import Commands
from tests.support.layouts import declare, keep_in_feed
from tests.support.manual import create_account
from tests.support.rows import Rows
from tests.support.server_settings import AWKWARD, defaults

EXPLORING = not settings.default.derandomize
# Shrinking a history takes many minutes, and would turn a failure into a timeout.
PHASES = list(Phase) if EXPLORING else [Phase.generate]

pytestmark = pytest.mark.timeout(0 if EXPLORING else 300)


def run_histories(node, rows, share):
    """Gives the node's counters afterwards."""
    unique = [(UNIQUE_TYPE, UNIQUE_FIELD, True)]
    declare(node.db_url, inverses=[(FRIEND, FRIEND)], unique=unique, first_entry_type=-1)
    keep_in_feed(node.db_url, TYPES, OBJECT_TYPES)
    # This raises the generations, so the leaders take up the declarations above too.
    Commands("--db", node.db_url)(f"type set {FOLLOWS} --inverse {FOLLOWED_BY}")
    wait_until(lambda: not node.stats().degraded, "the fences to be raised again")
    histories = int(settings.default.max_examples * share)
    with node.thrift() as client:
        run_state_machine_as_test(
            lambda: GraphMachine(client, rows),
            settings=settings(max_examples=histories, stateful_step_count=42, phases=PHASES),
        )
    counters = node.counters()
    assert counters["cache_hits"] > 100 and counters["fills"] > 0
    return counters


def test_a_leader_whose_lists_outgrow_its_cache(cluster_url, start_node, rows):
    node = start_node(cluster_url, cache_size=1500, max_prefix=6, min_fill=2, max_points=3)
    assert run_histories(node, rows, 0.2)["cache_evictions"] > 0


@pytest.mark.slow
def test_a_leader_on_a_server_with_awkward_defaults(start_mysql, start_node):
    mysql = start_mysql("--log-bin=binlog")
    url = create_account(mysql)
    with defaults(mysql, **AWKWARD), closing(Rows(url)) as rows:
        Commands("--db", url)("init")
        node = start_node(url, cache_size=1500, max_prefix=6, min_fill=2, max_points=3)
        assert run_histories(node, rows, 0.1)["database_fills"] > 0


def test_a_follower_of_one_of_two_shards(db_url, rows):
    """Its shard's lists are whole and stay, so each change in the stream must be applied in place."""
    with Cluster(db_url, shards=2, nodes=1, lease_s=30) as cluster:
        [follower] = cluster.add_nodes("s0")
        cluster.settle()
        counters = run_histories(follower, rows, 0.1)
    assert counters["cache_evictions"] == 0 and counters["stream_events"] > 0
