"""One slow write delays only itself, and what a batch costs follows its size."""

import asyncio
from unittest.mock import patch

import pymysql
import pytest
from sqlalchemy import make_url

from leader import object_plan
from tao import EdgeAction, EdgeWrite, ErrorCode, ObjectAction, ObjectWrite, to_values
from tao.catalog.setup import init_cluster
from tao.values import pack_fields
from tests.support import run_tao


@pytest.fixture
def url(mysql_url):
    init_cluster(mysql_url)
    return mysql_url


@pytest.mark.parametrize("table", ["tao_edge", "tao_list", "tao_object"])
async def test_a_row_that_somebody_holds_fails_only_its_own_writes(lab, url, table):
    await lab.node(db=url)
    client = (await lab.node(db=url, request_timeout_s=2)).client

    async def errors_of_writing(ids):
        reply = await client.write_batch(
            [EdgeWrite(EdgeAction.PUT, 1, id_, 5) for id_ in ids],
            [ObjectWrite(ObjectAction.PUT, id_, 1) for id_ in ids],
        )
        return [edge.error or stored.error for edge, stored in zip(reply.edges, reply.objects, strict=True)]

    assert await errors_of_writing([7]) == [None]
    parts = make_url(url)
    login = {"user": parts.username, "password": parts.password or "", "database": parts.database}
    with pymysql.connect(host=parts.host, port=parts.port, ssl_disabled=True, **login) as other:
        other.query("SET TRANSACTION ISOLATION LEVEL READ COMMITTED")
        other.query(f"UPDATE {table} SET version = version")
        errors = await errors_of_writing(range(20))
        held = errors.pop(7)
        assert held.code == ErrorCode.UNAVAILABLE and "holds a lock" in held.message
        assert errors == [None] * 19
        if table != "tao_object":  # Another list of the same slot goes on, and the held one keeps its order.
            reply = await client.write_batch(
                EdgeWrite(EdgeAction.PUT, type_, 7, to_id) for type_, to_id in ((1, 5), (2, 5), (1, 6))
            )
            assert [result.applied for result in reply.edges] == [False, True, False]
    assert await errors_of_writing([7]) == [None]


async def test_many_changes_to_one_object_pack_it_once(lab):
    client = (await lab.node()).client
    fields = {f"f{number}": number for number in range(2000)}
    id_ = await client.add_object(1, fields)
    writes = [ObjectWrite(ObjectAction.INCREMENT, id_, fields=to_values({"f1": 100}))] * 300
    writes.insert(
        100, ObjectWrite(ObjectAction.PATCH, id_, fields=to_values({"f2": "x"}), remove_fields=["f3"])
    )
    with patch.object(object_plan, "pack_fields", wraps=pack_fields) as packing:
        reply = await client.write_batch((), writes)
    assert packing.call_count == 1 and reply.objects[-1].fields == to_values({"f1": 30_001})
    del fields["f3"]
    assert (await client.get_object(id_)).fields == fields | {"f1": 30_001, "f2": "x"}


@pytest.mark.parametrize("count", [15, 16])  # Either side of a longer header.
async def test_an_object_may_be_changed_to_exactly_its_limit(lab, count):
    fields = {chr(65 + number): 1 for number in range(count - 1)}
    client = (await lab.node(max_object_data=len(pack_fields(fields | {"z": 127})))).client
    id_ = await client.add_object(1, fields)
    add = [ObjectWrite(ObjectAction.INCREMENT, id_, fields=to_values({"z": by})) for by in (127, 1, -1)]
    reply = await client.write_batch((), add)
    assert [result.applied for result in reply.objects] == [True, False, True]
    assert (await client.get_object(id_)).fields == fields | {"z": 126}


async def test_edges_with_large_data_take_few_statements(lab, url):
    await asyncio.to_thread(run_tao, "type", "set", 1, "--inverse", 2, "--db", url)
    node = await lab.node(db=url)
    before = node.counter("sql_statements")
    for action, type_, more in (
        (EdgeAction.PUT, 1, {"data": bytes(257)}),
        (EdgeAction.PUT, 3, {"data": bytes(257)}),
        (EdgeAction.CHANGE_TYPE, 3, {"new_type": 4}),
    ):
        reply = await node.client.write_batch(EdgeWrite(action, type_, n, -1, **more) for n in range(500))
        assert all(result.applied for result in reply.edges)
    assert node.counter("sql_statements") - before < 250
    assert (
        await node.client.get_assoc_data(2, -1, 9) == await node.client.get_assoc_data(4, 9, -1) == bytes(257)
    )
