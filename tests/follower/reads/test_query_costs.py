"""What pages and intersections cost, counted in rows and requests."""

import asyncio
from functools import partial
from itertools import cycle

import pytest

from tao import EdgeAction, EdgeWrite, ErrorCode, IntersectQuery, Order, PageQuery
from tao.catalog.setup import init_cluster
from tao.messages.public import Query, ReadRequest
from tao.model.keys import list_key
from tao.net.addresses import parse_address
from tao.wire.framing import FRAMED_BINARY
from tests.follower.server.serving import RawClient
from tests.support.lab import until

LONG = 3000
READS = ("read_key", "read_next", "read_prev", "icp_attempts")


async def add_list(node, from_id, to_ids):
    # One time and one rank, so that only the last parts of a cursor tell the edges apart.
    await node.client.write_batch(EdgeWrite(EdgeAction.PUT, 1, from_id, to_id, time=5) for to_id in to_ids)


async def test_deep_pages_and_intersections_read_few_rows(lab, start_mysql):
    mysql = start_mysql()  # Its counters are of the whole server.
    init_cluster(url := mysql.create_database())
    node = await lab.node(db=url, max_prefix=20)
    await add_list(node, 1, range(LONG))
    await add_list(node, 2, [5, -1, LONG - 1])

    async def with_rows_read(query):
        def total():
            counters = dict(mysql.execute("SHOW GLOBAL STATUS LIKE 'Handler%%'"))
            return sum(int(counters.get(f"Handler_{name}", 0)) for name in READS)

        before = total()
        [result] = (await node.client.read_batch([query])).results
        return result.to_ids, total() - before

    for order in Order:
        skipped, by_offset = await with_rows_read(PageQuery(1, 1, 10, order, offset=LONG // 2, ids_only=True))
        page = await node.client.page_assocs(1, 1, 1, order=order, offset=LONG // 2 - 1)
        resumed, by_cursor = await with_rows_read(PageQuery(1, 1, 10, order, page.cursor, ids_only=True))
        assert resumed == skipped and len(resumed) == 10
        assert by_offset > LONG // 2 and by_cursor < 300, order

    for one, other in [(1, 2), (2, 1)]:
        node.cache.forget(list_key(1, 1))
        shared, rows_read = await with_rows_read(IntersectQuery(1, one, 1, other, 1000))
        assert shared == [LONG - 1, 5] and rows_read < 300


@pytest.mark.mysql
async def test_an_offset_reads_none_of_the_rows_that_it_skips(lab, start_mysql):
    mysql = start_mysql()
    init_cluster(url := mysql.create_database())
    node = await lab.node(db=url, max_prefix=20)
    await add_list(node, 1, range(LONG))

    def pages_read():
        return int(mysql.execute("SHOW GLOBAL STATUS LIKE 'Innodb_buffer_pool_read_requests'")[0][1])

    async def is_cheap(order):
        """A row would take two pages. Until the writes are purged, InnoDB looks in rows for their ages."""
        before = pages_read()
        assert len((await node.client.page_assocs(1, 1, 10, order=order, offset=next(offsets))).items) == 10
        return pages_read() - before < LONG

    offsets = cycle(range(LONG - 400, LONG - 10))
    for order in Order:
        await until(partial(is_cheap, order))


async def test_a_batch_of_intersections_shares_its_requests(lab):
    leader, follower = await lab.nodes(2)
    await add_list(leader, 0, range(10))
    await leader.client.write_batch(EdgeWrite(EdgeAction.PUT, 1, id_, id_) for id_ in range(1, 17))
    await follower.catch_up(leader)
    reply = await follower.client.read_batch(IntersectQuery(1, id_, 1, 0, 10) for id_ in range(1, 17))
    assert [result.to_ids for result in reply.results] == [[id_] * (id_ < 10) for id_ in range(1, 17)]
    assert follower.fetches_to[leader.address] <= 4


async def test_a_huge_batch_of_cached_intersections_holds_nobody_up_and_ends_at_the_deadline(lab):
    size = 10_000  # So that on any machine the batch needs many times its deadline.
    sizes = {"max_prefix": size, "min_fill": size, "max_limit": size}
    leader, node = await lab.node(**sizes), await lab.node(request_timeout_s=0.3, **sizes)
    await add_list(leader, 1, range(size))
    await add_list(leader, 2, range(size, 2 * size))
    await node.catch_up(leader)
    query = IntersectQuery(1, 1, 1, 2, size)
    for each in (leader, node):
        await each.client.read_batch([query])

    client = RawClient(*await asyncio.open_connection(*parse_address(node.address)), FRAMED_BINARY)
    hits = node.counter("cache_hits")
    batch = asyncio.create_task(client.call("readBatch", ReadRequest([Query(intersect=query)] * 10_000)))
    await until(lambda: node.counter("cache_hits") > hits)
    assert await node.client.get_assoc_count(1, 1) == size and not batch.done()
    assert (await batch).code == ErrorCode.UNAVAILABLE and "ask for fewer" in (await batch).message
    client.writer.close()


async def test_a_reply_of_megabytes_keeps_its_order_whatever_is_cached(lab):
    _, follower = await lab.nodes(2)
    data = [bytes([id_]) * 60_000 for id_ in range(40)]
    await follower.client.write_batch(EdgeWrite(EdgeAction.PUT, 1, id_, 7, data[id_]) for id_ in range(40))
    for ids in (range(0, 40, 3), range(40), range(40)):
        reply = await follower.client.read_batch(PageQuery(1, id_, 10) for id_ in ids)
        assert [result.edges[0].data for result in reply.results] == [data[id_] for id_ in ids]
