"""A read demands just enough freshness to see the client's writes."""

import pytest

import tao
from tao.client.requests import own_writes
from tao.client.requests.routing import KnownNode
from tao.messages.public import ReadReply
from tao.model.slots import id_in_slot
from tao.model.tickets import STRONG_TICKET, Demands, encode_ticket, foreign_ticket
from tests.client.scripted import written

SLOT = 7
ID, OTHER_ID = id_in_slot(SLOT, 1), id_in_slot(8, 1)
WIDE = "wide"


def meaning(freshness):
    if freshness is None:
        return None
    demands = Demands.of(freshness.tickets)
    assert not freshness.strong and not demands.is_strong
    return WIDE if demands.names else demands.sequences


def ticket_for(sequences):
    return STRONG_TICKET if sequences is None else encode_ticket(sequences)


def demanded(client, node, from_id=ID, **options):
    """What a read asked of the node: None if it was the plain basic call."""
    node.received.clear()
    client.get_assoc_count(1, from_id, **options)
    (call,) = node.calls()
    return None if call.name == "getAssocCount" else meaning(call.args.request.freshness)


@pytest.mark.parametrize(("sequences", "expected"), [({SLOT: 5}, {SLOT: 5}), (None, WIDE)])
def test_only_other_nodes_are_told_of_a_write(connect, scripted, sequences, expected):
    first, second = scripted(), scripted()
    first.always["writeBatch"] = written(sequences)
    client = connect(first, second, discover=False)
    client.add_assoc(1, ID, 3)
    assert demanded(client, first) is None
    first.close()
    assert demanded(client, second) == expected
    assert demanded(client, second, OTHER_ID) is None


def test_a_seed_that_is_not_in_the_map_may_be_any_node(connect, fake):
    fake.map = tao.ClusterMap(1, [], [], "")
    fake.always["writeBatch"] = written({SLOT: 5})
    client = connect(fake)
    client.add_assoc(1, ID, 3)
    assert demanded(client, fake) == {SLOT: 5}


def test_a_ticket_carries_writes_to_another_client(connect, fake):
    fake.script["writeBatch"] = [written({SLOT: 5}), written({8: 2})]
    writer, reader = connect(fake), connect(fake)
    writer.add_assoc(1, ID, 3)
    writer.add_assoc(1, OTHER_ID, 3)
    assert demanded(reader, fake, ticket=writer.ticket(ID)) == {SLOT: 5}
    assert demanded(reader, fake) is None
    reader.adopt_ticket(writer.ticket())
    assert [demanded(reader, fake), demanded(reader, fake, OTHER_ID)] == [{SLOT: 5}, {8: 2}]
    assert reader.ticket() == writer.ticket()
    with pytest.raises(tao.InvalidArgument):
        reader.adopt_ticket(b"nonsense")


@pytest.mark.parametrize(("sequences", "expected"), [({SLOT: 5}, {SLOT: 5}), (None, WIDE)])
def test_demands_end_once_the_node_is_current_long_after_the_write(
    connect, fake, monkeypatch, sequences, expected
):
    client = connect(fake)
    client.adopt_ticket(ticket_for(sequences))
    monkeypatch.setattr(own_writes, "SETTLE_S", 0)
    fake.script["readBatch"] = [ReadReply([tao.QueryResult(count=0)], degraded=True)]
    assert [demanded(client, fake) for _ in range(3)] == [expected, expected, None]


@pytest.mark.parametrize(("sequences", "expected"), [({SLOT: 5}, {SLOT: 5}), (None, WIDE)])
def test_a_read_of_another_slot_ends_no_demand(connect, fake, monkeypatch, sequences, expected):
    client = connect(fake)
    client.adopt_ticket(ticket_for(sequences))
    monkeypatch.setattr(own_writes, "SETTLE_S", 0)
    client.read_batch([tao.CountQuery(1, OTHER_ID)])
    assert demanded(client, fake) == expected


def test_a_node_that_took_a_later_write_is_still_told_of_an_earlier_one():
    own, first, second = own_writes.OwnWrites(), KnownNode("a:1"), KnownNode("b:1")
    for node, sequence in ((first, 5), (second, 7), (second, 6)):
        own.record(written({SLOT: sequence}), node, ())
    assert [meaning(own.demand(node, [SLOT])) for node in (first, second)] == [{SLOT: 7}, {SLOT: 5}]


def test_an_old_nodes_overflow_makes_a_ticket_only_for_the_slots_that_were_written():
    own, node, other = own_writes.OwnWrites(), KnownNode("a:1"), KnownNode("b:1")
    own.record(written(None), node, [SLOT])
    assert [meaning(own.demand(each, [SLOT])) for each in (node, other)] == [None, WIDE]
    assert own.demand(other, [100]) is None and own.ticket([100]) == encode_ticket({})
    first = Demands.of([own.ticket([SLOT])]).names
    own.record(written(None), other, [SLOT])
    assert meaning(own.demand(node, [SLOT])) == meaning(own.demand(other, [SLOT])) == WIDE
    assert first and Demands.of([own.ticket([SLOT])]).names not in (first, set())


def test_an_old_node_that_refuses_a_wide_ticket_is_asked_for_a_strong_read(connect, fake):
    fake.script["readBatch"] = [foreign_ticket()]
    assert connect(fake).get_assoc_count(1, ID, ticket=Demands(dict.fromkeys(range(99), 1)).ticket()) == 0
    assert [call.args.request.freshness.strong for call in fake.calls()] == [None, True]


def test_a_read_of_many_written_slots_carries_several_tickets():
    own = own_writes.OwnWrites()
    for slot in range(200):
        own.adopt(encode_ticket({slot: 3}))
    assert meaning(own.demand(KnownNode("a:1"), range(300))) == dict.fromkeys(range(200), 3)
