"""Which slots of one database this leader may use just now. No I/O happens here."""

from collections.abc import Callable, Iterable, Mapping

from tao.catalog.view import Range
from tao.inverses import Inverses
from tao.slots import SLOT_COUNT, spans_of
from tao.storage.fences import Fence, Token

Span = tuple[int, int, Token]


class Claims:
    def __init__(self, epoch: int, fenced_out: Callable[[], None], out_of_date: Callable[[], None]) -> None:
        # For each slot, the last commit whose outcome is unknown. Reads wait until that cannot change.
        self.unsettled: dict[int, object] = {}
        # They change only with the generation, so they always go with the tokens.
        self.inverses: Inverses = {}
        self._epoch = epoch
        self._fenced_out = fenced_out
        self._out_of_date = out_of_date
        self._wanted: list[Span] = []
        self._held: list[Token | None] = [None] * SLOT_COUNT
        self._missing: list[Span] | None = None  # Kept, since every general read asks. None: not worked out.

    def token(self, slot: int) -> Token | None:
        """None unless the slot is ours by the map, and its fence has been raised."""
        return self._held[slot]

    def readable_token(self, slot: int) -> Token | None:
        return None if slot in self.unsettled else self._held[slot]

    def tokens(self, slots: Iterable[int]) -> dict[int, Token]:
        return {slot: token for slot in slots if (token := self._held[slot]) is not None}

    def want(self, ranges: Iterable[Range]) -> None:
        """These are ours by the map. Any other slot, and any of an older generation, is let go at once."""
        self._wanted = [
            (span.first, span.last, Token(span.placement.generation, self._epoch)) for span in ranges
        ]
        held: list[Token | None] = [None] * SLOT_COUNT
        for first, last, token in self._wanted:
            held[first : last + 1] = [token if old == token else None for old in self._held[first : last + 1]]
        self._held, self._missing = held, None

    def wanted_spans(self) -> list[tuple[int, int]]:
        return [(first, last) for first, last, _token in self._wanted]

    def missing(self) -> list[Span]:
        """Those whose fences are still to be raised."""
        if self._missing is None:
            self._missing = self._find_missing()
        return self._missing

    def _find_missing(self) -> list[Span]:
        return [
            (start, end, token)
            for first, last, token in self._wanted
            if None in self._held[first : last + 1]
            for start, end in spans_of(slot for slot in range(first, last + 1) if self._held[slot] is None)
        ]

    def any_held(self) -> int | None:
        return next((first for first, _last, _token in self._wanted if self._held[first] is not None), None)

    def raised(self, first: int, last: int, token: Token) -> None:
        for start, end, wanted in self._wanted:  # The map may have changed meanwhile.
            start, end = max(first, start), min(last, end)
            if wanted == token and start <= end:
                self._held[start : end + 1] = [token] * (end - start + 1)
        self._missing = None

    def unsettle(self, slots: Iterable[int]) -> None:
        self.unsettled.update(dict.fromkeys(slots, object()))

    def settled(self, commits: Mapping[int, object]) -> None:
        self.unsettled = {
            slot: last for slot, last in self.unsettled.items() if commits.get(slot) is not last
        }

    def release_all(self) -> None:
        self._held, self._missing = [None] * SLOT_COUNT, None

    def refused(self, slot: int, fence: Fence | None) -> None:
        """A fence did not admit us."""
        mine = self._held[slot]
        if mine is not None and (fence is None or fence.token != mine):
            self._held[slot] = self._missing = None
            if fence is not None:
                self.outranked(mine, fence.token)
        self._out_of_date()

    def outranked(self, mine: Token, other: Token) -> None:
        if other.generation == mine.generation and other.epoch > mine.epoch:
            self._fenced_out()
        else:
            self._out_of_date()
