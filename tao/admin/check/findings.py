"""What a check found, and how to put it right."""

from collections import Counter
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from time import monotonic

from tao.admin.session import AdminSession
from tao.messages.public import EdgeAction, EdgeWrite
from tao.model.errors import TaoError
from tao.model.keys import split_list_key
from tao.routing.operations import Operation, of_edge

CALL_S = 10.0
_MAX_LISTED = 1000

Repair = Callable[[], Awaitable[None]]


@dataclass
class Finding:
    kind: str
    text: str
    repaired: bool = False


@dataclass
class Report:
    repairing: bool
    checked: Counter[str] = field(default_factory=Counter)
    findings: list[Finding] = field(default_factory=list)  # The first few.
    skipped: list[str] = field(default_factory=list)  # What could not be compared, and does no harm.
    found: int = 0
    repaired: int = 0

    async def add(self, kind: str, text: str, repair: Repair | None = None) -> None:
        finding = Finding(kind, text)
        self.found += 1
        if self.repairing and repair is not None:
            try:
                await repair()
                finding.repaired = True
                self.repaired += 1
            except TaoError as error:
                finding.text += f"; the repair failed: {error.message}"
        if len(self.findings) < _MAX_LISTED:
            self.findings.append(finding)


async def recount(session: AdminSession, key: bytes) -> None:
    write = EdgeWrite(EdgeAction.RECOUNT, *split_list_key(key), 0)
    await repair_with(session, of_edge(write))


async def repair_with(session: AdminSession, operation: Operation) -> None:
    await session.forwarder.deliver([operation], monotonic() + CALL_S)
    raise_any_error(operation)


def raise_any_error(operation: Operation) -> None:
    assert operation.outcome is not None
    if (error := operation.outcome.error()) is not None:
        raise error
