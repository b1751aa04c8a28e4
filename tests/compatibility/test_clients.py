"""Each version's Python clients, on the other version's node."""

from contextlib import ExitStack
from functools import cache

import pytest

from tests.compatibility.builds import connect
from tests.compatibility.programs.clients import KINDS


@pytest.fixture(scope="module")
def node_of(tmp_path_factory):
    """Gives the only node of a build's cluster, and its token."""
    with ExitStack() as stack:

        @cache
        def start(build):
            url = f"sqlite:///{tmp_path_factory.mktemp('clients') / 'tao.db'}"
            build.tao("init", db=url)
            token = build.tao("token create app", db=url)["token"]
            return stack.enter_context(build.serve(url, token=token)), token

        yield start


@pytest.fixture
def calls(release, first_release):
    return "first" if release is first_release else "all"


@pytest.mark.parametrize("kind", KINDS)
def test_the_releases_client_works_on_this_builds_node(kind, release, current, node_of, calls, assoc_type):
    node, token = node_of(current)
    report = release.run("client_calls", kind, node.address, token, assoc_type, calls)
    assert report["unused"] == []
    with connect(node, token) as client:
        for ticket in map(bytes.fromhex, report["tickets"]):
            client.adopt_ticket(ticket)
            assert client.get_assoc_count(assoc_type, 1, ticket=ticket) == 1


@pytest.mark.parametrize("kind", KINDS)
def test_this_builds_client_works_on_the_releases_node(kind, release, current, node_of, calls, assoc_type):
    node, token = node_of(release)
    current.run("client_calls", kind, node.address, token, assoc_type, calls)
    with connect(node, token) as client:
        assert client.get_assoc_count(assoc_type, 1) == 1
