"""What the clients' logic asks of a driver, and what a driver may answer."""

import select
from collections.abc import Generator
from typing import TypeAlias, TypeVar

R = TypeVar("R")

# (address, framed request, seconds to wait, whether it is a write). The driver sends back the framed reply,
# or throws Lost, or a TaoError if it has no connection to send on. A plain tuple, since every call makes one.
Exchange: TypeAlias = tuple[str, bytes, float, bool]
Pause: TypeAlias = float
Steps: TypeAlias = Generator[Exchange | Pause, bytes, R]

_VERSION = b"\x80\x01"


class Lost(Exception):
    """No reply came. `sent` is false only if the node certainly did not get the request."""

    def __init__(self, address: str, cause: Exception, *, sent: bool) -> None:
        self.sent = sent
        self.timed_out = isinstance(cause, TimeoutError)
        reason = "timed out" if self.timed_out else getattr(cause, "strerror", None) or str(cause)
        reason = reason or "it closed the connection"
        super().__init__(f"{'no reply from' if sent else 'cannot connect to'} {address}: {reason}")


def is_whole_reply(received: bytes | bytearray, request: bytes) -> bool:
    """False if more must come. Anything but exactly the reply to this request is a ConnectionError."""
    missing = 4 + int.from_bytes(received[:4]) - len(received)
    # A message starts: frame length (4), version and kind (4), name length (4), name, sequence id (4).
    body = 16 + request[11]
    if missing == 0 and received[8:body] == request[8:body]:
        return True
    if missing > 0 and _VERSION.startswith(received[4:6]):
        return False
    raise ConnectionError("it sent something other than the reply to this call")


def has_input(descriptor: int) -> bool:
    """On an idle connection, input can only be the node hanging up."""
    if not hasattr(select, "poll"):
        return bool(select.select([descriptor], [], [], 0)[0])
    poller = select.poll()
    poller.register(descriptor, select.POLLIN)
    return bool(poller.poll(0))
