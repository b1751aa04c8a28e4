"""Claims, which say in which stream each slot's changes are.

A leader stores a claim before it serves any slots. A slot's claims, in the order of their ranks, are its
whole history. A reader follows one claim's stream until the stream has no more for the slot, and then goes on
to the next claim's stream.
"""

import secrets
import time
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from tao.messages.peer import FeedWitness
from tao.model.errors import CursorExpired
from tao.model.feed.slot_sets import SlotSet, slots_between, to_bounds, to_spans

NO_END = 2**63 - 1

_RANDOM_BITS = 31
_START_AGAIN = "start again with a snapshot"


class FeedClaim(NamedTuple):
    # These three are the claim's rank. The first two name the fences' owner, and `attempt` is needed because
    # one owner may raise the fences more than once.
    generation: int
    epoch: int
    attempt: int
    first_slot: int
    last_slot: int
    stream: int
    start_number: int  # No entry has this number, and the claim's entries have higher ones.
    is_first: bool  # The stream has no earlier entry for any of these slots.
    time_ms: int
    database_name: str
    # A witness of the stream, from when the slots moved to another database. After a move, the old database
    # can lose these entries while the slots' rows survive. That would be a gap even for a reader who never
    # saw the entries.
    known_number: int = 0
    known_offset: int = 0


class Stretch(NamedTuple):
    """What a reader has left to read of the claim that some of its slots are in."""

    slots: SlotSet
    database: str
    end: int  # Entries above this belong to a later claim.
    successor: FeedClaim | None
    witness: FeedWitness


def new_stream_id() -> int:
    """The id begins with the time, which is used only to explain why a stream is unknown."""
    return int(time.time()) << _RANDOM_BITS | secrets.randbits(_RANDOM_BITS)


def too_old(why: str = "is older than the log") -> CursorExpired:
    return CursorExpired(f"the cursor {why}: {_START_AGAIN}")


def lost_commits(database: str) -> CursorExpired:
    return CursorExpired(f"database {database} has lost commits that this cursor depends on: {_START_AGAIN}")


def find_stretches(claims: Sequence[FeedClaim], slots: SlotSet, stream: int, number: int) -> list[Stretch]:
    """For a reader of these slots at this place. Raises CursorExpired if a slot's history lacks the place."""
    stretches = []
    for span, history in _histories(claims, slots):
        begun = [
            index
            for index, claim in enumerate(history)
            if claim.stream == stream and (claim.is_first or claim.start_number <= number)
        ]
        if not begun:
            if history and stream >> _RANDOM_BITS >= history[0].time_ms // 1000:
                raise lost_commits(history[-1].database_name)
            raise too_old("is older than the log, or its database has lost commits")
        later = history[begun[-1] + 1 :]
        # A place at a claim's start belongs to that claim, so the current claim ends just before.
        end = next((claim.start_number - 1 for claim in later if claim.stream == stream), NO_END)
        own = history[begun[-1]]
        witness = FeedWitness(own.known_number, own.known_offset)
        stretches.append(Stretch(span, own.database_name, end, later[0] if later else None, witness))
    return stretches


def next_places(ended: Iterable[Stretch]) -> list[tuple[SlotSet, int, int]]:
    """Where the slots go on, as (slots, stream, number).

    A move gives a stream many small claims. The claims with `is_first` can all be read from the earliest of
    their starts, which keeps a cursor small.
    """
    places: dict[tuple[int, int | None], tuple[SlotSet, int]] = {}
    for slots, _, _, claim, _ in ended:
        assert claim is not None
        key = claim.stream, None if claim.is_first else claim.start_number
        others, start = places.get(key, (0, NO_END))
        places[key] = others | slots, min(start, claim.start_number)
    return [(slots, stream, start) for (stream, _), (slots, start) in places.items()]


def restricted(claims: Iterable[FeedClaim], slots: SlotSet) -> list[FeedClaim]:
    """The parts of the claims that concern these slots."""
    return [
        claim._replace(first_slot=first, last_slot=last)
        for claim in claims
        for first, last in to_spans(slots & slots_between(claim.first_slot, claim.last_slot))
    ]


def without_outdated(claims: Iterable[FeedClaim], before_ms: int) -> list[FeedClaim]:
    """Drops the claims, or the parts of claims, that a later claim replaced before `before_ms`.

    Each slot loses only the start of its history, so no history gets a gap.
    """
    kept, ended = [], 0
    for claim in sorted(claims, reverse=True):
        kept += restricted([claim], ~ended)
        if claim.time_ms < before_ms:
            ended |= slots_between(claim.first_slot, claim.last_slot)
    return kept


def _histories(claims: Sequence[FeedClaim], slots: SlotSet) -> Iterator[tuple[SlotSet, list[FeedClaim]]]:
    """Cuts the slots into spans whose slots share one history."""
    cuts = sorted(
        {*to_bounds(slots), *(at for each in claims for at in (each.first_slot, each.last_slot + 1))}
    )
    histories: list[list[FeedClaim]] = [[] for _ in cuts]
    for claim in sorted(claims):
        for index in range(bisect_left(cuts, claim.first_slot), bisect_left(cuts, claim.last_slot + 1)):
            histories[index].append(claim)
    for first, end, history in zip(cuts, cuts[1:], histories, strict=False):
        if slots >> first & 1:
            yield slots_between(first, end - 1), history
