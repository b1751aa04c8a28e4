"""Tokens and TLS on real nodes: two shards, so that calls are forwarded."""

import asyncio
import json
import sqlite3
from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest

import tao
from tao.admin.nodes import wait_for_layout
from tao.admin.tokens import create_token, revoke_token
from tao.catalog.records import read_view
from tao.catalog.setup import init_cluster, open_catalog
from tao.messages import peer
from tao.messages import public as m
from tao.model.slots import SLOT_COUNT, slot_of
from tao.net.tls import trusting
from tao.wire.framing import FRAMED_BINARY
from tests.client.conftest import connect  # noqa: F401
from tests.follower.access.certificates import issue
from tests.follower.access.examples import PEER, PUBLIC, WRITES, arguments, code_of
from tests.follower.server.serving import RawClient
from tests.support import NodeProcess, run_tao, wait_until
from tests.support.layouts import keep_in_feed

HERE, THERE = (next(id_ for id_ in range(99) if slot_of(id_) * 2 // SLOT_COUNT == shard) for shard in (0, 1))


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("secure")
    files, url = issue(folder), f"sqlite:///{folder / 'tao.db'}"
    init_cluster(url, 2)
    with ExitStack() as stack:
        catalog = stack.enter_context(open_catalog(url))
        nodes = [
            stack.enter_context(closing(NodeProcess(url, shard=shard, **files._asdict()))).start(leader=False)
            for shard in ("s0", "s1")
        ]

        def spread():
            assert asyncio.run(wait_for_layout(catalog.read(read_view), trusting(files.tls_ca), 30)) == {}

        def make(name, **limits):
            secret = create_token(catalog, name, **limits)[1]
            spread()
            return secret

        admin = make("admin")
        with tao.Client(nodes[0].address, token=admin, tls=files.tls_ca) as client:
            wait_until(lambda: not any(client.node_stats(node.address).degraded for node in nodes))
        env = {"TAO_DB": url, "TAO_SERVER": nodes[0].address, "TAO_TLS_CA": files.tls_ca}
        yield SimpleNamespace(
            folder=folder,
            catalog=catalog,
            nodes=nodes,
            ca=files.tls_ca,
            admin=admin,
            make=make,
            spread=spread,
            env=env,
        )


def refused(cluster, introduction, assoc_type, id_):
    """The calls that the first node denies after this introduction."""

    async def ask():
        streams = await asyncio.open_connection("127.0.0.1", cluster.nodes[0].port, ssl=trusting(cluster.ca))
        with closing(streams[1]):
            client = RawClient(*streams, FRAMED_BINARY)
            if introduction:
                await client.call(*introduction)
            codes = {
                name: code_of(await client.call(name, *arguments(name, assoc_type, id_)))
                for name in PUBLIC + PEER
            }
        assert {codes[name] for name in PUBLIC} <= {None, "DENIED"}, codes
        return {name for name, code in codes.items() if code == "DENIED"}

    return asyncio.run(ask())


def holding(secret):
    return "authenticate", m.AuthenticateRequest(secret)


def test_every_call_needs_the_right_credential_also_when_forwarded(cluster, assoc_type):
    keep_in_feed(cluster.env["TAO_DB"], [assoc_type])
    reader, narrow = (
        cluster.make("reader", read_only=True),
        cluster.make("narrow", types=[assoc_type + 1]),
    )
    secret = cluster.catalog.read(read_view).layout.secret
    wrong = [
        None,
        holding("guess"),
        holding(secret),
        *(("peerHello", peer.Hello(s)) for s in ("", cluster.admin)),
    ]
    with tao.Client(cluster.nodes[1].address, token=cluster.admin, tls=cluster.ca) as admin:
        for id_ in (HERE, THERE):
            assert refused(cluster, holding(reader), assoc_type, id_) == {*WRITES, *PEER}
            for introduction in wrong:
                assert refused(cluster, introduction, assoc_type, id_) == {*PUBLIC, *PEER}
            allowed = {*PUBLIC, *PEER} - refused(cluster, holding(narrow), assoc_type, id_)
            assert allowed == {"getClusterMap", "getNodeStats", "getTop"}
            assert admin.get_assoc_count(assoc_type, id_, strong=True) == 0
            assert refused(cluster, holding(cluster.admin), assoc_type, id_) == set(PEER)
            assert admin.get_assoc_count(assoc_type, id_, strong=True) == 1


def test_clients_present_their_token_until_it_is_revoked(cluster, connect, assoc_type):  # noqa: F811
    name = f"app{assoc_type}"
    secret = cluster.make(name)
    client = connect(cluster.nodes[0], token=secret, tls=cluster.ca)
    for id_ in (HERE, THERE):
        assert client.add_assoc(assoc_type, id_, 5)
        assert [client.list_assoc(assoc_type, id_, 0, 9) for _ in range(3)] == [[5]] * 3
    revoke_token(cluster.catalog, name)
    cluster.spread()
    for each in (
        client,
        connect(cluster.nodes[0], token=secret, tls=cluster.ca),
        connect(cluster.nodes[0], tls=cluster.ca),
    ):
        for id_ in (HERE, THERE):
            with pytest.raises(tao.Denied):
                each.list_assoc(assoc_type, id_, 0, 9)
            with pytest.raises(tao.Denied):
                each.add_assoc(assoc_type, id_, 6)


def test_clients_check_the_certificate(cluster, connect, tmp_path):  # noqa: F811
    node = cluster.nodes[0]
    for address, tls in (
        (node.address, issue(tmp_path).tls_ca),
        (node.address, True),
        (f"localhost:{node.port}", cluster.ca),
    ):
        with pytest.raises(tao.Unavailable, match="certificate verify failed"):
            connect(address, token=cluster.admin, tls=tls).add_assoc(1, 1, 1)
    with pytest.raises(tao.Unavailable, match="cannot connect"):
        connect(node, token=cluster.admin).add_assoc(1, 1, 1)


def test_nodes_check_each_others_certificates(cluster, tmp_path):
    view = cluster.catalog.read(read_view)
    reasons = asyncio.run(wait_for_layout(view, trusting(issue(tmp_path).tls_ca), 1))
    assert len(reasons) == 2 and all("certificate verify failed" in reason for reason in reasons.values())


def test_the_commands(cluster, assoc_type):
    def run(*args, token=None, **options):
        return run_tao(*args, env=cluster.env | ({"TAO_TOKEN": token} if token else {}), **options)

    made = run("token", "create", "shell", "--type", assoc_type, "--rate", 500)
    secret = made.stdout.strip()
    assert "Warning" not in made.stderr
    run("assoc", "add", assoc_type, THERE, 7, token=secret)
    listed = run("token", "list", "--json").stdout
    (mine,) = (each for each in json.loads(listed) if each["name"] == "shell")
    assert (mine["types"], mine["rate_per_s"], mine["revoked"]) == ([assoc_type], 500, False)
    with closing(sqlite3.connect(cluster.folder / "tao.db")) as database:
        stored = str(database.execute("SELECT * FROM tao_token").fetchall())
    assert "shell" in stored and secret not in stored + listed + cluster.nodes[0].log
    assert json.loads(run("token", "revoke", "shell", "--yes", "--json").stdout)["unconfirmed_nodes"] == []
    failed = run("assoc", "count", assoc_type, THERE, token=secret, check=False)
    assert (failed.returncode, failed.stderr) == (
        1,
        "tao: DENIED: the token is unknown, or has been revoked\n",
    )
