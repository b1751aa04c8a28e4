"""`client_calls KIND ADDRESS TOKEN TYPE CALLS` checks the answer of each of a client's methods.

It uses TYPE, the next five types, and the ids TYPE and TYPE + 5. CALLS is `all`, or `first` for only the
calls that the first release has. It prints the methods that it left out, and tickets.
"""

import asyncio
import json
import sys

import tao

from .clients import AnyClient

LARGE = bytes(range(256)) * 256
FIELDS = {"integer": -(2**63), "real": 0.25, "text": "naïve ☃", "blob": b"\0\xff", "flag": True}
LOW, HIGH = -(2**63), 2**63 - 1


def expect(got, wanted):
    assert got == wanted, f"got {got!r:.500}, and not {wanted!r:.500}"


async def expect_error(error_type, call):
    (outcome,) = await asyncio.gather(call, return_exceptions=True)
    assert type(outcome) is error_type and outcome.message, outcome


async def edges(graph, type_):
    first = await graph.put_assoc(type_, 1, LOW, LARGE, time=10, rank=7)
    await graph.put_assoc(type_, 1, HIGH, "é", time=20)
    expect((await graph.put_assoc(type_, 1, HIGH, time=19, keep_newer=True)).applied, False)
    expect(await graph.add_assoc(type_, 1, 3, b"\0\xff"), True)
    expect(await graph.set_assoc_rank(type_, 1, 3, 9), True)
    expect(await graph.refresh_update_time(type_, 1, 3, time=30), True)
    for freshness in ({}, {}, {"strong": True}, {"ticket": await graph.ticket(1)}):  # A miss, then a hit.
        expect(await graph.list_assoc(type_, 1, 0, 9, **freshness), [3, HIGH, LOW])
        expect(await graph.list_assoc_by_rank(type_, 1, 1, 0, 9, **freshness), [3, LOW])
        expect(await graph.get_assoc_time_range(type_, 1, 20, 10, 9, **freshness), [HIGH, LOW])
        expect(await graph.filter_assoc(type_, 1, [LOW, 4, 3], **freshness), {LOW, 3})
        expect([await graph.is_assoc(type_, 1, to_id, **freshness) for to_id in (3, 4)], [True, False])
        expect(await graph.get_assoc(type_, 1, LOW, **freshness), first.id)
        expect(await graph.get_assoc_data(type_, 1, LOW, **freshness), LARGE)
        expect(await graph.get_assoc_count(type_, 1, **freshness), 3)
        counts = await graph.multi_get_count(type_, [2, 1], **freshness)
        expect(counts, [tao.AssocCount(2, 0), tao.AssocCount(1, 3)])
        edge = tao.Edge(type_, 1, LOW, first.id, 10, 7, first.version, False, LARGE)
        expect(await graph.get_edge(type_, 1, LOW, **freshness), edge)
        found = await graph.get_assocs(type_, 1, [HIGH, 3, 4], **freshness)
        expect([each.data for each in found], [b"\0\xff", "é".encode()])

    expect(await graph.hide_assoc(type_, 1, HIGH), True)
    expect([edge.to_id for edge in await graph.iter_assocs(type_, 1, hidden=True)], [HIGH])
    expect(await graph.restore_assoc(type_, 1, HIGH), True)
    expect(await graph.change_assoc_type(type_, 1, 3, type_ + 1), True)
    expect([await graph.delete_assoc(type_, 1, HIGH) for _ in range(2)], [True, False])
    expect(await graph.invalid(type_, 1), True)
    expect([await graph.list_assoc(each, 1, 0, 9) for each in (type_, type_ + 1)], [[LOW], [3]])


async def pages(graph, type_):
    writes = [tao.EdgeWrite(tao.EdgeAction.PUT, type_, a, b, time=b) for a in (1, 2) for b in range(a, 9)]
    expect([each.applied for each in (await graph.write_batch(writes)).edges], [True] * 15)
    page = await graph.page_assocs(type_, 1, 3)
    expect([edge.to_id for edge in (await graph.page_assocs(type_, 1, 2, cursor=page.cursor)).items], [5, 4])
    oldest = await graph.iter_assocs(type_, 1, order=tao.Order.OLDEST_FIRST, page_size=3)
    expect([edge.to_id for edge in oldest], [*range(1, 9)])
    expect(sorted(await graph.intersect(type_, 1, type_, 2, page_size=2)), [*range(2, 9)])
    expect(sorted((await graph.intersect_page(type_, 1, type_, 2)).items), [*range(2, 9)])
    scanned = await graph.scan_assocs(type_, page_size=4)
    expect(sorted((edge.from_id, edge.to_id) for edge in scanned), [(w.from_id, w.to_id) for w in writes])
    expect((await graph.scan_assocs_page(type_, 4)).items, scanned[:4])
    reply = await graph.read_batch(
        [
            tao.CountQuery(type_, 2),
            tao.LookupQuery(type_, 2, [1, 2], ids_only=True),
            tao.PageQuery(type_, 2, 2, offset=1, ids_only=True),
            tao.ObjectQuery(-type_),
        ]
    )
    count, lookup, ids, absent = reply.results
    expect((count.count, lookup.to_ids, ids.to_ids, absent.graph_object), (7, [2], [7, 6], None))


async def objects(graph, type_):
    minted = await graph.add_object(type_, FIELDS, created_at=5, expires_at=2**62)
    seen = await graph.get_object(minted)
    expect(seen, tao.Object(minted, type_, 5, seen.version, FIELDS, 2**62))
    await graph.put_object(type_, type_, {"large": LARGE * 8, "n": 1})
    expect(await graph.increment(type_, "n", 2), 3)
    expect(await graph.update_object(minted, {"new": 1}, remove=FIELDS, if_version=seen.version), True)
    both = await graph.get_objects([type_, minted])
    expect([each.fields for each in both], [{"large": LARGE * 8, "n": 3}, {"new": 1}])
    expect(await graph.delete_object(type_), True)
    expect(await graph.replace_object(minted, {"only": ""}), True)
    scanned = await graph.scan_objects(type_)
    expect([(each.id, each.fields) for each in scanned], [(minted, {"only": ""})])
    expect((await graph.scan_objects_page(type_)).items, scanned)


async def errors(graph, type_):
    await graph.add_assoc(type_, 1, 2)
    await expect_error(tao.Conflict, graph.put_assoc(type_, 1, 2, if_version=0))
    await expect_error(tao.InvalidArgument, graph.list_assoc(type_, 1, 0, 10**6))
    await expect_error(tao.InvalidArgument, graph.add_assoc(type_, 1, 2, LARGE + b"!"))
    await expect_error(tao.InvalidArgument, graph.page_assocs(type_, 1, cursor=b"?"))
    reply = await graph.write_batch([tao.EdgeWrite(tao.EdgeAction.REMOVE, type_, 1, 2, if_version=0)])
    expect(reply.edges[0].error.code, tao.ErrorCode.CONFLICT)
    expect(await graph.list_assoc(type_, 1, 0, 9), [2])


async def calls_at_once(graph, type_):
    """More than the pool has connections, so each reply must find its own caller."""

    async def write_and_read(from_id):
        await graph.add_assoc(type_, from_id, 1, str(from_id))
        return int(await graph.get_assoc_data(type_, from_id, 1))

    expect(await asyncio.gather(*map(write_and_read, range(100))), [*range(100)])


async def later_calls(graph, type_):
    owner = type_  # A purge takes an id's lists of every type, so no other run may use this id.
    writes = [tao.EdgeWrite(tao.EdgeAction.PUT, type_, a, b, time=b) for a in (owner, 2) for b in range(1, 6)]
    expect([each.created for each in (await graph.write_batch(writes[:5], atomic=True)).edges], [True] * 5)
    await graph.write_batch(writes[7:])
    expect(await graph.set_assoc_data(type_, owner, 1, LARGE), True)
    expect(sorted(await graph.combine([(type_, owner)], none_of=[(type_, 2)], page_size=2)), [1, 2])
    expect(sorted((await graph.combine_page([(type_, owner), (type_, 2)])).items), [3, 4, 5])
    expect([(edge.to_id, edge.data) for edge in await graph.pop_assocs(type_, owner)], [(1, LARGE)])
    expect(await graph.assoc_types(owner), [type_])
    expect([await graph.clear_assocs(type_, 2), await graph.purge(owner)], [3, 4])
    expect([each.count for each in await graph.multi_get_count(type_, [owner, 2])], [0, 0])
    assert graph.cluster_id


async def cluster(graph, address):
    expect([node.address for node in (await graph.cluster_map()).nodes], [address])
    expect((await graph.node_stats()).leader, True)
    assert all(isinstance(key, tao.HotKey) for key in await graph.hot_keys())


async def main(kind, address, token, type_, calls):
    async with AnyClient(kind, address, token="wrong") as stranger:
        await expect_error(tao.Denied, stranger.is_assoc(type_, 1, 2))
    async with AnyClient(kind, address, token=token, pool_size=4) as graph:
        await edges(graph, type_)
        await pages(graph, type_ + 2)
        await objects(graph, type_)
        await errors(graph, type_ + 3)
        few = tao.merge_tickets(await graph.ticket(1), await graph.ticket(2))
        await graph.adopt_ticket(few)
        await calls_at_once(graph, type_ + 4)
        if calls == "all":
            await later_calls(graph, type_ + 5)
        await cluster(graph, address)
        tickets = [few.hex(), (await graph.ticket()).hex()]
    async with AnyClient(kind, address, token=token, local_cache_s=60) as caching:
        expect([await caching.list_assoc(type_, 1, 0, 9) for _ in range(3)], [[LOW]] * 3)
    unused = [name for name in dir(getattr(tao, kind)) if name[0] != "_" and name not in graph.used]
    print(json.dumps({"unused": unused, "tickets": tickets}))


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:4], int(sys.argv[4]), sys.argv[5]))
