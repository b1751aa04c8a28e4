"""Both clients against a real node that needs TLS and a token."""

import asyncio
from contextlib import closing
from types import SimpleNamespace

import pytest

import tao
from tao.admin.tokens import create_token
from tao.catalog.setup import init_cluster, open_catalog
from tests.follower.access.certificates import issue
from tests.support import NodeProcess, wait_until


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    folder = tmp_path_factory.mktemp("secure")
    files, url = issue(folder), f"sqlite:///{folder / 'tao.db'}"
    init_cluster(url)
    with open_catalog(url) as catalog:
        options = {"token": create_token(catalog, "app")[1], "tls": files.tls_ca}
    with closing(NodeProcess(url, **files._asdict())) as node:
        node.start(leader=False)
        with tao.Client(node.address, **options) as client:
            wait_until(lambda: not client.node_stats().degraded)
        yield SimpleNamespace(address=node.address, options=options)


def test_large_messages_pass_both_ways(secure, connect, assoc_type):
    client, data = connect(secure, **secure.options), bytes(range(256)) * 200
    client.write_batch([tao.EdgeWrite(tao.EdgeAction.PUT, assoc_type, 1, to_id, data) for to_id in range(20)])
    assert [edge.data for edge in client.page_assocs(assoc_type, 1).items] == [data] * 20


@pytest.mark.parametrize("token", [None, "wrong"])
def test_a_missing_or_wrong_token_is_denied(secure, connect, token):
    with pytest.raises(tao.Denied):
        connect(secure, **secure.options | {"token": token}).get_assoc_count(1, 1)


@pytest.mark.parametrize("library", ["asyncio", "uvloop"])
def test_many_tasks_each_see_their_own_write(secure, library, assoc_type):
    async def write_and_read(client, from_id):
        await client.add_assoc(assoc_type, from_id, -from_id)
        return await client.list_assoc(assoc_type, from_id, 0, 9)

    async def main():
        async with tao.AsyncClient(secure.address, timeout_s=60, **secure.options) as client:
            return await asyncio.gather(*(write_and_read(client, from_id) for from_id in range(200)))

    assert pytest.importorskip(library).run(main()) == [[-from_id] for from_id in range(200)]
