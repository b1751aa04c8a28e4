"""Finds a call by the name in its message, with all that compiled code needs to parse and answer it."""

from collections.abc import Mapping

from follower.api.calls import CallType, OtherCall, ReadCall, RemovalCall, SessionCall, WriteCall, is_write
from tao.native import memory
from tao.wire.codec.parser import Plan, plan_of
from tao.wire.codec.patterns import Patterns
from tao.wire.replies import METHODS, SERVICE_PREFIX


class KnownCall:
    def __init__(self, name: str, row: CallType) -> None:
        self.name = name
        self.encoded_name = name.encode()
        self.row = row
        self.read = row.call if isinstance(row, ReadCall) else -1  # Which read it is.
        self.is_write = is_write(row)
        self.names_writes = isinstance(row, WriteCall)
        self.is_removal = isinstance(row, RemovalCall)
        self.is_session = isinstance(row, SessionCall)
        self.is_other = isinstance(row, OtherCall)
        self.is_free = isinstance(row, OtherCall) and not row.cost
        self.arguments: Plan = plan_of(METHODS[name].args)
        self.patterns = Patterns(self.arguments) if self.read >= 0 else None
        self.result: Plan = plan_of(METHODS[name].result).fields[0]
        self.hits = 0
        self.of_same_size: KnownCall | None = None


class CallTable:
    def __init__(self, rows: Mapping[str, CallType]) -> None:
        self.calls = [KnownCall(name, row) for name, row in rows.items()]
        self._by_name_size: list[KnownCall | None] = [None] * (1 + max(map(len, rows)))
        for call in self.calls[::-1]:  # The first rows are the commonest calls, and are tried first.
            call.of_same_size = self._by_name_size[len(call.name)]
            self._by_name_size[len(call.name)] = call

    def find(self, buffer: bytearray, at: int, size: int) -> KnownCall | None:
        call, skipped = self._find(buffer, at, size), len(SERVICE_PREFIX)
        if call is None and size > skipped and memory.matches(buffer, at, SERVICE_PREFIX):
            return self._find(buffer, at + skipped, size - skipped)
        return call

    def _find(self, buffer: bytearray, at: int, size: int) -> KnownCall | None:
        call = self._by_name_size[size] if size < len(self._by_name_size) else None
        while call is not None and not memory.matches(buffer, at, call.encoded_name):
            call = call.of_same_size
        return call
