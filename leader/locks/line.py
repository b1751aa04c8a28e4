"""The operations that wait for locks, in the order of their arrival. No I/O, and no clock.

A PREPARE or a HOLD keeps its locks until its coordinator takes the next step, or for a second or more if the
coordinator has frozen. If a frozen coordinator's steps stayed in line, each would get the locks in turn, and
the delays would add up. So a waiting step is sent back after a moment, and its place is kept for another
moment. A running coordinator sends the step again and loses nothing. A frozen coordinator's places all lapse
together.
"""

from collections.abc import Iterator

from leader.locks.claims import Claim, ClaimSet
from tao.routing.actions import HOLD, PREPARE
from tao.routing.operations import Operation

SEND_BACK_AFTER_S = 0.25
PLACE_KEPT_S = 0.25


class _Place:
    def __init__(self, head: Operation, claims: list[Claim], needs: list[Claim], since: float) -> None:
        self.head = head
        self.claims = claims
        self.needs = needs
        self.since = since  # When its operation last arrived, or was sent back.
        self.is_vacant = False


class Line:
    def __init__(self) -> None:
        self.wanted = ClaimSet()
        self._places: dict[object, _Place] = {}

    def __len__(self) -> int:
        return len(self._places)

    def join(self, head: Operation, claims: list[Claim], needs: list[Claim], now: float) -> None:
        """The operation waits until nothing conflicts with `needs`. Later operations wait behind `claims`."""
        self._places[_name_of(head)] = _Place(head, claims, needs, now)
        self.wanted.add(claims)

    def rejoin(self, head: Operation, now: float) -> bool:
        """Returns a step that was sent back to its old place. False if the step has no place."""
        place = self._places.get(_name_of(head))
        if place is None:
            return False
        place.head, place.since, place.is_vacant = head, now, False
        return True

    def take_next(self, granted: ClaimSet) -> Iterator[Operation]:
        """Removes and yields each operation that is no longer blocked.

        The caller grants its claims at once.
        """
        places, self._places, self.wanted = self._places, {}, ClaimSet()
        for name, place in places.items():
            needs = place.needs
            if place.is_vacant or self.wanted.conflicts_with(needs) or granted.conflicts_with(needs):
                self._places[name] = place
                self.wanted.add(place.claims)
            else:
                yield place.head

    def take_late(self, now: float) -> list[Operation]:
        """Removes and returns the operations whose time is up.

        Also drops the vacant places that have lapsed.
        """
        late = []
        for name, place in list(self._places.items()):
            if now >= (place.since + PLACE_KEPT_S if place.is_vacant else place.head.deadline):
                self.wanted.remove(self._places.pop(name).claims)
                late += [] if place.is_vacant else [place.head]
        return late

    def send_back(self, now: float) -> list[Operation]:
        """The steps that must now be answered with IN_LINE."""
        steps = []
        for place in self._places.values():
            is_due = not place.is_vacant and now >= place.since + SEND_BACK_AFTER_S
            if is_due and place.head.action in (PREPARE, HOLD):
                place.is_vacant, place.since = True, now
                steps.append(place.head)
        return steps


def _name_of(head: Operation) -> object:
    """A step has the same name each time that it is sent, and no two steps under way share a name."""
    return (head.slot, head.data) if head.action in (PREPARE, HOLD) else head
