"""A read demands just enough freshness to see the client's writes."""

import pytest

import tao
from tao.client.requests import own_writes
from tao.client.requests.routing import KnownNode
from tao.messages.public import ReadReply
from tao.model.slots import id_in_slot
from tao.model.tickets import decode_tickets, encode_ticket
from tests.client.scripted import written

SLOT = 7
ID, OTHER_ID = id_in_slot(SLOT, 1), id_in_slot(8, 1)
STRONG = "strong"


def meaning(freshness):
    return freshness and (STRONG if freshness.strong else decode_tickets(freshness.tickets))


def demanded(client, node, from_id=ID, **options):
    """What a read asked of the node: None if it was the plain basic call."""
    node.received.clear()
    client.get_assoc_count(1, from_id, **options)
    (call,) = node.calls()
    return None if call.name == "getAssocCount" else meaning(call.args.request.freshness)


@pytest.mark.parametrize(("sequences", "expected"), [({SLOT: 5}, {SLOT: 5}), (None, STRONG)])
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


@pytest.mark.parametrize(("sequences", "expected"), [({SLOT: 5}, {SLOT: 5}), (None, STRONG)])
def test_demands_end_once_the_node_is_current_long_after_the_write(
    connect, fake, monkeypatch, sequences, expected
):
    client = connect(fake)
    client.adopt_ticket(encode_ticket(sequences))
    monkeypatch.setattr(own_writes, "SETTLE_S", 0)
    fake.script["readBatch"] = [ReadReply([tao.QueryResult(count=0)], degraded=True)]
    assert [demanded(client, fake) for _ in range(3)] == [expected, expected, None]


@pytest.mark.parametrize(("sequences", "expected"), [({SLOT: 5}, {SLOT: 5}), (None, STRONG)])
def test_a_read_of_another_slot_ends_no_demand(connect, fake, monkeypatch, sequences, expected):
    client = connect(fake)
    client.adopt_ticket(encode_ticket(sequences))
    monkeypatch.setattr(own_writes, "SETTLE_S", 0)
    client.read_batch([tao.CountQuery(1, OTHER_ID)])
    assert demanded(client, fake) == expected


def test_a_node_that_took_a_later_write_is_still_told_of_an_earlier_one():
    own, first, second = own_writes.OwnWrites(), KnownNode("a:1"), KnownNode("b:1")
    for node, sequence in ((first, 5), (second, 7), (second, 6)):
        own.record(encode_ticket({SLOT: sequence}), node, (), 0)
    assert [meaning(own.demand(node, [SLOT])) for node in (first, second)] == [{SLOT: 7}, {SLOT: 5}]


def test_only_a_write_sent_after_an_overflow_replaces_it():
    own, node, other = own_writes.OwnWrites(), KnownNode("a:1"), KnownNode("b:1")
    own.record(encode_ticket(None), node, [SLOT], 0)
    own.record(encode_ticket({SLOT: 5}), node, (), sent_at=float("-inf"))
    assert meaning(own.demand(other, [SLOT])) == STRONG
    assert decode_tickets([own.ticket(None)]) is None
    own.record(encode_ticket({SLOT: 9}), node, (), sent_at=float("inf"))
    assert meaning(own.demand(other, [SLOT])) == {SLOT: 9}


def test_a_read_of_many_written_slots_carries_several_tickets():
    own = own_writes.OwnWrites()
    for slot in range(200):
        own.adopt(encode_ticket({slot: 3}))
    assert meaning(own.demand(KnownNode("a:1"), range(300))) == dict.fromkeys(range(200), 3)
