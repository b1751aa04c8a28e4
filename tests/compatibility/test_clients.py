"""Each version's Python clients, on the other version's node."""

from contextlib import ExitStack

import pytest

from tests.compatibility.builds import connect
from tests.compatibility.programs.clients import KINDS


@pytest.fixture(scope="module")
def nodes(release, current, tmp_path_factory):
    """For each build, the only node of a cluster, and its token."""
    with ExitStack() as stack:
        started = {}
        for build in (release, current):
            url = f"sqlite:///{tmp_path_factory.mktemp('clients') / 'tao.db'}"
            build.tao("init", db=url)
            token = build.tao("token create app", db=url)["token"]
            started[build] = stack.enter_context(build.serve(url, token=token)), token
        yield started


@pytest.mark.parametrize("kind", KINDS)
def test_the_releases_client_works_on_this_builds_node(kind, release, current, nodes, assoc_type):
    node, token = nodes[current]
    report = release.run("client_calls", kind, node.address, token, assoc_type)
    assert report["unused"] == []
    with connect(node, token) as client:
        for ticket in map(bytes.fromhex, report["tickets"]):
            client.adopt_ticket(ticket)
            assert client.get_assoc_count(assoc_type, 1, ticket=ticket) == 1


@pytest.mark.parametrize("kind", KINDS)
def test_this_builds_client_works_on_the_releases_node(kind, release, current, nodes, assoc_type):
    node, token = nodes[release]
    current.run("client_calls", kind, node.address, token, assoc_type)
    with connect(node, token) as client:
        assert client.get_assoc_count(assoc_type, 1) == 1
