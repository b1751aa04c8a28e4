"""The feed's decisions, with no I/O."""

from random import Random

import pytest

from follower.feed import cursors
from leader.feed.stream import FeedStream
from tao.concurrency.background import Signal
from tao.messages.peer import FeedEntry, FeedWitness
from tao.model.errors import CursorExpired
from tao.model.feed.claims import FeedClaim, find_stretches, new_stream_id, next_places, without_outdated
from tao.model.feed.slot_sets import from_bounds, slots_between, to_bounds, to_flags, union_of
from tao.model.feed.tail import Tail


def entry(number=0, size=1):
    return FeedEntry(number, 1, 1, bytes(size))


def numbers(tail, after=0):
    return [each.number for each in tail.read(after, None, 100).entries]


def test_the_tail_stops_before_an_undecided_entry():
    stream = FeedStream(Signal())
    slow, aborted, quick = (stream.take_numbers([entry()]) for _ in range(3))
    stream.decide(quick, True)
    stream.decide(aborted, False)
    assert (stream.tail.number, numbers(stream.tail)) == (0, [])
    stream.decide(slow, True)
    assert (stream.tail.number, numbers(stream.tail), stream.tail.witness) == (3, [1, 3], FeedWitness(3, 2))


def test_a_tail_is_bounded_in_bytes_and_in_age():
    tail = Tail(0, FeedWitness())
    for number in range(1, 101):
        tail.add(entry(number, 100_000), now=number / 100)
    assert tail.read(50, None, 1) is None and numbers(tail, 98) == [99, 100]
    tail.drop_old(now=1.995, shortest_keep_s=1)
    assert tail.read(98, None, 1) is None and numbers(tail, 99) == [100]


def test_slots_keep_their_meaning_in_every_form():
    random = Random(1)
    for _ in range(20):
        spans = [sorted(random.choices([0, 16383, *random.sample(range(16384), 4)], k=2)) for _ in range(3)]
        slots = union_of(spans)
        assert from_bounds(to_bounds(slots)) == slots
        assert to_flags(slots) == bytes(
            any(first <= n <= last for first, last in spans) for n in range(16384)
        )


def random_history(random):
    """Three streams trade eight slots. Gives the claims, and each stream's (number, slot, change)."""
    claims, logs, last, claimed, holders = [], {1: [], 2: [], 3: []}, dict.fromkeys((1, 2, 3), 0), {}, {}
    for step in range(60):
        if not holders or random.random() < 0.3:
            stream = random.choice([1, 2, 3])
            first, end = sorted(random.choices(range(8), k=2)) if holders else (0, 7)
            slots, last[stream] = slots_between(first, end), last[stream] + 1
            is_first, claimed[stream] = not slots & claimed.get(stream, 0), slots | claimed.get(stream, 0)
            claims.append(FeedClaim(step, 0, 0, first, end, stream, last[stream], is_first, step, "db0"))
            holders |= dict.fromkeys(range(first, end + 1), stream)
        else:
            stream = holders[slot := random.randrange(8)]
            last[stream] += 1
            logs[stream].append((last[stream], slot, step))
    return claims, logs


def follow(claims, logs, places):
    """Reads as a leader does. Gives each slot's changes."""
    found = {slot: [] for slot in range(8)}
    while places:
        slots, stream, number = places.pop()
        stretches = find_stretches(claims, slots, stream, number)
        end = min(each.end for each in stretches)
        for at, slot, change in logs[stream]:
            if number < at <= end and slots >> slot & 1:
                found[slot].append(change)
        places += next_places(each for each in stretches if each.end == end and each.successor)
        if staying := sum(each.slots for each in stretches if each.end > end):
            places.append((staying, stream, end))
    return found


@pytest.mark.parametrize("seed", range(5))
def test_claims_lead_through_each_slots_changes_once_and_in_order(seed):
    for claims, logs in map(random_history, [Random(seed)] * 40):
        written = sorted((change, slot) for log in logs.values() for _, slot, change in log)
        expected = {slot: [change for change, its in written if its == slot] for slot in range(8)}
        assert follow(claims, logs, [(255, claims[0].stream, 1)]) == expected
        # Once old claims are dropped, a reader that is still in one fails, and any other misses nothing.
        kept = without_outdated(claims, before_ms=30)
        for claim in claims:
            place = 1 << claim.first_slot, claim.stream, claim.start_number
            if any(each[:3] == claim[:3] and each.first_slot == claim.first_slot for each in kept):
                assert follow(kept, logs, [place]) == follow(claims, logs, [place])
            else:
                assert claim.time_ms < 30
                with pytest.raises(CursorExpired):
                    follow(kept, logs, [place])


def test_a_cursor_of_four_shards_and_four_databases_is_under_a_kibibyte():
    """Each of the sixteen streams is years old, and has two ranges of slots."""
    places, ends = [], []
    for index in range(16):
        slots = union_of((start, start + 511) for start in (512 * index, 512 * index + 8192))
        witness = FeedWitness(2**40 + 900, 2**50)
        places.append(cursors.Place(slots, new_stream_id(), 2**40, 700, witness))
        ends.append(places[-1]._replace(number=2**40 + 900))
    cursor = cursors.encode(cursors.Cursor(2**40, places), "cluster", ends) + cursors.change_end(
        512, 2**40 + 5, 3
    )
    assert len(cursor) < 1024
    assert cursors.decode(cursor, "cluster").places == [
        ends[0],
        places[1]._replace(number=2**40 + 5, done=3),
        *places[2:],
    ]
