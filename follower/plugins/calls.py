"""Clients' calls as plugins see them. Nothing that a hook is given can change what the node does."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any

from msgspec.structs import astuple, replace

from tao.messages.public import EdgeAction, EdgeWrite
from tao.model.keys import split_list_key
from tao.model.types.inverses import Inverses, counterpart_of_write
from tao.model.writes import Write, keys_of_write
from tao.plugins import ClientCall, ListKey
from tao.plugins.loading import PluginScope

Ahead = dict[ListKey, tuple[tuple[EdgeWrite, ...], ...]]


class _ReadOnlyWrite(EdgeWrite, frozen=True):  # type: ignore[misc]
    """Hooks of several calls and plugins share it."""


@dataclass(eq=False, slots=True)
class HookedCall:
    name: str
    arguments: Any
    token: str
    address: str
    size: int
    writes: Sequence[Write] | None  # None: it is not a call that names its writes.
    edges: list[EdgeWrite] = field(default_factory=list)
    by_list: dict[ListKey, list[EdgeWrite]] = field(default_factory=dict)

    def add_edge(self, write: EdgeWrite, inverses: Inverses) -> None:
        if write.action == EdgeAction.CHANGE_TYPE and (
            write.assoc_type in inverses or write.new_type in inverses
        ):
            return  # The leader will refuse it, so no hook should count on it.
        for edge in _both_directions(write, inverses):
            self.edges.append(edge)
            for key in set(keys_of_write(edge)):
                self.by_list.setdefault(split_list_key(key), []).append(edge)

    def is_in(self, scope: PluginScope) -> bool:
        if self.name not in scope.calls:
            return False
        return (
            scope.types is None or self.writes is None or any(key[0] in scope.types for key in self.by_list)
        )

    def for_plugin(self, ahead: Ahead) -> ClientCall:
        return ClientCall(self.name, self.arguments, self.token, self.address, tuple(self.edges), ahead)


class WritesUnderWay:
    """The edge writes of hooked calls that have been neither refused nor answered, by list."""

    def __init__(self) -> None:
        self._lists: dict[ListKey, dict[HookedCall, tuple[EdgeWrite, ...]]] = {}

    def add(self, call: HookedCall) -> None:
        for key, writes in call.by_list.items():
            self._lists.setdefault(key, {})[call] = tuple(writes)

    def ahead_of(self, call: HookedCall) -> Ahead:
        ahead = {}
        for key in call.by_list:
            calls = self._lists[key]
            ahead[key] = tuple(calls[each] for each in takewhile(lambda each: each is not call, calls))
        return ahead

    def discard(self, call: HookedCall) -> None:
        for key in call.by_list:
            if (calls := self._lists.get(key)) and calls.pop(call, None) and not calls:
                del self._lists[key]


def _both_directions(write: EdgeWrite, inverses: Inverses) -> Iterator[EdgeWrite]:
    yield (edge := _ReadOnlyWrite(*astuple(write)))
    if (other := counterpart_of_write(inverses, write)) is not None:
        yield replace(edge, **other._asdict())
