"""The statements that only transactions use, on a real server."""

import pytest

from tao import Conflict, CountQuery
from tao.catalog.setup import init_cluster
from tao.model.limits import MIB
from tests.support.lab import until
from tests.support.layouts import add_second_database, declare, ids_in_quarters
from tests.support.rows import Rows
from tests.transactions.conftest import FOLLOWED_BY, FOLLOWS, LIKES, USER
from tests.transactions.helping import put, put_object

IDS = A, B, C, D = ids_in_quarters(6)


async def test_commits_aborts_unique_values_and_removals(lab, mysql_host, mysql_url, request):
    init_cluster(mysql_url)
    add_second_database(mysql_url, second := mysql_host.create_database())
    request.addfinalizer(lambda: mysql_host.drop_database(second))
    declare(mysql_url, inverses=[(FOLLOWS, FOLLOWED_BY)], unique=[(USER, "name", False)])
    graph = (await lab.nodes(2, db=mysql_url))[1].client
    large = [put_object(id_, data=bytes(MIB - 100)) for id_ in (A, A, A, B)]
    await graph.write_batch([put(FOLLOWS, A, D)], large, atomic=True)
    assert len((await graph.get_object(A)).fields["data"]) == MIB - 100
    await graph.write_batch([put(FOLLOWED_BY, A, C)], [put_object(C, USER, name="c")], atomic=True)
    with pytest.raises(Conflict, match="'name'"):
        await graph.write_batch([put(FOLLOWS, A, C)], [put_object(D, USER, name="c")], atomic=True)
    assert (await graph.find_object(USER, "name", "c")).id == C
    for to_id in range(100):  # After these, the leader would take new edges to be new without a read.
        await graph.add_assoc(LIKES, A, to_id)
    await graph.delete_assoc(LIKES, A, -1, time=5, keep_newer=True)
    assert not (await graph.put_assoc(LIKES, A, -1, time=4, keep_newer=True)).applied
    queries = [CountQuery(FOLLOWS, A), CountQuery(FOLLOWS, C), CountQuery(FOLLOWED_BY, D)]
    reply = await graph.read_batch(queries, atomic=True, strong=True)
    assert [result.count for result in reply.results] == [1, 1, 1]
    for rows in map(Rows, (mysql_url, second)):
        request.addfinalizer(rows.close)
        await until(
            lambda rows=rows: not rows("SELECT slot FROM tao_transaction UNION SELECT slot FROM tao_outbox")
        )
