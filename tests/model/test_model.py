"""Every call agrees with the model, whatever the cache holds."""

import pytest
from hypothesis import settings
from hypothesis.stateful import run_state_machine_as_test

from tests.model.machine import GraphMachine

CACHES = {
    # Lists outgrow their prefix, and a few entries push out the rest.
    "cramped": {"cache_size": 8000, "max_prefix": 6, "min_fill": 2, "max_points": 3},
    # Lists are whole and stay, so every change must be applied in place.
    "roomy": {},
}


@pytest.mark.timeout(0 if settings.default.max_examples > 100 else 300)
@pytest.mark.parametrize("cache", CACHES)
def test_every_call_agrees_with_the_model(cluster_url, start_node, cache):
    node = start_node(cluster_url, **CACHES[cache])
    histories = settings.default.max_examples // (2 if cache == "cramped" else 5)
    with node.thrift() as client:
        run_state_machine_as_test(
            lambda: GraphMachine(client), settings=settings(max_examples=histories, stateful_step_count=50)
        )

    counters = node.counters()
    assert counters["cache_hits"] > 100
    assert counters["fills"] > 0
    assert (counters["cache_evictions"] > 0) == (cache == "cramped")
