import pytest

from tests.client.conftest import connect, scripted  # noqa: F401
from tests.client.scripted import map_of
from tests.client.test_routing import served_by, share


@pytest.mark.parametrize("spread_reads", [False, True])
def test_a_client_keeps_to_its_region_whatever_its_seeds(connect, scripted, spread_reads):  # noqa: F811
    home, abroad = nodes = scripted(), scripted()
    share(map_of({"s0": nodes}, region={abroad: "eu"}), *nodes)
    for seeds, region, expected in (
        ((home, abroad), None, home),
        ((abroad, home), None, abroad),
        ((home,), "eu", abroad),
        ((abroad,), "", home),
    ):
        client = connect(*seeds, region=region, spread_reads=spread_reads)
        assert served_by(client, nodes) == [expected]
        assert {client.node_stats().address for _ in range(5)} == {expected.address}


def test_a_seed_in_another_region_is_the_last_resort(connect, scripted):  # noqa: F811
    home, *abroad = nodes = [scripted() for _ in range(4)]
    share(map_of({"s0": nodes}, region=dict.fromkeys(abroad, "eu")), *nodes)
    client = connect(home, region="eu")
    while abroad:
        (used,) = served_by(client, nodes)
        abroad.remove(used)
        used.close()
    assert served_by(client, nodes) == [home]
