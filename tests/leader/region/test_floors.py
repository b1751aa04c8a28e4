from leader.region.floors import Floors
from tao.messages.peer import Event, SlotSpan
from tao.model.fetches import UNKNOWN_SEQUENCE
from tao.model.keys import list_key
from tao.model.slots import id_in_slot


def test_what_was_heard_proves_nothing_until_the_leader_has_told_the_rest():
    floors = Floors()
    floors.follow(Event(sequences={0: 9}))
    assert floors.floor(0) is None
    floors.learn(0, [7, UNKNOWN_SEQUENCE, 4], floors.clock)
    assert [floors.floor(slot) for slot in range(3)] == [9, None, 4]
    assert floors.unknown(0, 2) == (1, 1)


def test_a_doubt_outweighs_sequences_that_were_asked_for_before_it():
    floors = Floors()
    floors.learn(0, [1, 1, 1, 1], floors.clock)
    asked_at = floors.clock
    floors.follow(
        Event(
            doubted_keys=[list_key(1, id_in_slot(0, 5))],
            doubted_slots=[SlotSpan(1, 1)],
            dropped_slots=[SlotSpan(2, 2)],
        )
    )
    floors.learn(0, [2, 2, 2, 2], asked_at)
    assert [floors.floor(slot) for slot in range(4)] == [None, None, None, 2]
