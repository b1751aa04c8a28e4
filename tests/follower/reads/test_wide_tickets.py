"""A ticket for many slots stays small, is honoured, and costs at most one check of each slot."""

import asyncio

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tao import AsyncClient, EdgeAction, EdgeWrite, InvalidArgument, merge_tickets
from tao.cache.freshness.slot_checks import SlotChecks
from tao.model.slots import SLOT_COUNT, id_in_slot
from tao.model.tickets import SLOTS_PER_GROUP, STRONG_TICKET, Demands, exact_tickets
from tests.support.commands import Commands
from tests.support.raw import idl

IDS = [id_in_slot(8 * number, 1) for number in range(200)]
UNRELATED = [id_in_slot(8 * number + 4, 1) for number in range(20)]
PUTS = [EdgeWrite(EdgeAction.PUT, 1, id_, 7) for id_ in IDS]


async def counts(client, ids=IDS, **options):
    return {each.count for each in await client.multi_get_count(1, ids, **options)}


def fills(leader):
    return leader.counter("database_fills")


async def test_a_lagging_node_honours_it_with_one_check_of_each_slot(lab):
    leader, lagging = await lab.nodes(2)
    assert await counts(lagging.client, IDS + UNRELATED) == {0}
    lagging.pulled.hold()
    ticket = (await leader.client.write_batch(PUTS)).ticket
    assert len(ticket) <= 641 and ticket == leader.client.ticket() and await counts(lagging.client) == {0}
    before = fills(leader)
    for _ in range(3):
        assert await counts(lagging.client, IDS * 2, ticket=ticket) == {1}
        assert await counts(lagging.client, UNRELATED, ticket=ticket) == {0}
    assert fills(leader) - before == len(IDS)

    await leader.client.add_assoc(1, UNRELATED[0], 7)
    merged, before = merge_tickets(ticket, leader.client.ticket(UNRELATED[0])), fills(leader)
    assert await counts(lagging.client, [*IDS, UNRELATED[0]], ticket=merged) == {1}
    assert fills(leader) == before

    later = (await leader.client.write_batch([EdgeWrite(EdgeAction.PUT, 1, id_, 8) for id_ in IDS])).ticket
    assert await counts(lagging.client, ticket=later) == {2}


async def test_adopting_it_again_costs_nothing_more(lab):
    leader, lagging = await lab.nodes(2)
    await counts(lagging.client)
    lagging.pulled.hold()
    ticket, before = (await leader.client.write_batch(PUTS)).ticket, fills(leader)
    for _ in range(2):
        async with AsyncClient(lagging.address, discover=False) as reader:
            for _ in range(2):
                reader.adopt_ticket(ticket)
                assert (
                    await counts(reader) == await counts(reader, IDS[:1], ticket=reader.ticket(IDS[0])) == {1}
                )
    assert fills(leader) - before == len(IDS)


async def test_a_client_needs_no_check_for_its_own_purge(lab):
    await asyncio.to_thread(Commands("--db", lab.url), "type set 1 --inverse 2")
    leader, follower = await lab.nodes(2)
    await leader.client.write_batch(PUTS)
    await follower.catch_up(leader)
    assert await counts(follower.client, IDS + UNRELATED) == {0, 1}
    async with AsyncClient([leader.address, follower.address], discover=False, spread_reads=True) as client:
        assert await client.purge(7) == len(IDS)
        before = fills(leader)
        for _ in range(10):
            assert await counts(client, IDS + UNRELATED) == {0}
            assert await counts(client, IDS[:1], ticket=client.ticket(IDS[0])) == {0}
    assert fills(leader) == before


async def test_a_stock_client_gets_what_older_clients_can_read_and_two_cheaper_forms(lab):
    leader, lagging = await lab.nodes(2)
    await counts(lagging.client)
    lagging.pulled.hold()
    edges = [idl().EdgeWrite(idl().EdgeAction.PUT, 1, id_, 7) for id_ in IDS]
    reply = await leader.call_basic("writeBatch", idl().WriteRequest(edges))
    assert reply.ticket == STRONG_TICKET
    for ids, tickets in ((IDS[:100], [reply.wide.ticket]), (IDS[100:], reply.wide.exactTickets)):
        queries = [idl().Query(count=idl().CountQuery(1, id_)) for id_ in ids]
        read = await lagging.call_basic("readBatch", idl().ReadRequest(queries, idl().Freshness(tickets)))
        assert {result.count for result in read.results} == {1}


SEQUENCES = st.integers(0, 90).flatmap(
    lambda size: st.dictionaries(
        st.integers(0, SLOT_COUNT - 1), st.integers(0, 99), min_size=size, max_size=size
    )
)


@given(st.lists(SEQUENCES, max_size=4))
def test_merging_loses_no_demand(writes):
    ticket = merge_tickets()
    for sequences in writes:
        ticket = merge_tickets(ticket, *exact_tickets(sequences))
    demands = Demands.of([ticket])
    assert len(ticket) <= 641 and not demands.is_strong and merge_tickets(ticket, ticket) == ticket
    for slot, sequence in (pair for sequences in writes for pair in sequences.items()):
        assert demands.sequences.get(slot, -1) >= sequence or demands.groups >> slot // SLOTS_PER_GROUP & 1


def test_more_writes_never_go_under_a_name_that_a_node_has_seen():
    first = Demands(dict.fromkeys(range(100), 1)).ticket()
    merged = merge_tickets(first, *exact_tickets(dict.fromkeys(range(50), 2)))
    assert Demands.of([first]).names != Demands.of([merged]).names
    for damaged in (first[:-1], first + b"\0", first[:1]):
        with pytest.raises(InvalidArgument, match="ticket"):
            merge_tickets(damaged)


def test_a_check_counts_only_for_the_names_that_were_seen_before_it_began():
    checks = SlotChecks()
    first, began = checks.first_seen(b"a"), checks.clock
    second = checks.first_seen(b"b")
    checks.note(5, began, 70)
    assert first <= checks.checked_at(5) < second and checks.first_seen(b"a") == first
    for number in range(40_000):
        checks.first_seen(b"%d" % number)
    assert checks.first_seen(b"a") > checks.checked_at(5)
