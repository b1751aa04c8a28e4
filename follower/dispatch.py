"""What a connection needs from the rest of the node."""

from collections.abc import Coroutine
from dataclasses import dataclass
from typing import Any, Protocol


@dataclass(slots=True)
class Session:
    """What is known of the other end of one connection."""

    # Set by a successful peerHello. A peer's calls run concurrently and are answered as they finish.
    is_peer: bool = False
    # Of the token that it last presented, good or not.
    digest: str | None = None


class Dispatcher(Protocol):
    def call(self, session: Session, method: str, args: Any) -> object | Coroutine[Any, Any, object]:
        """The call's return value, or a coroutine for it when it must wait. Failures are TaoErrors."""
