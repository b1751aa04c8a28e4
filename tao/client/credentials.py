"""What makes a new connection ready for calls: TLS, and then the token."""

import os
from dataclasses import dataclass, field
from ssl import SSLContext
from typing import Self, TypeAlias

from tao.client.calls import AUTHENTICATE, BadReply
from tao.errors import InvalidArgument, SetupError
from tao.tls import trusting
from tao.wire.messages import AuthenticateRequest

Tls: TypeAlias = bool | str | os.PathLike[str] | SSLContext | None


@dataclass(frozen=True, slots=True)
class Credentials:
    tls: SSLContext | None
    # The first call on each connection, if there is a token.
    greeting: bytes | None = field(repr=False)

    @classmethod
    def of(cls, token: str | None, tls: Tls) -> Self:
        if token is None:
            return cls(_context(tls), None)
        if not isinstance(token, str) or not token.strip():
            raise InvalidArgument("token must be the text that `tao token create` printed, or None")
        return cls(_context(tls), AUTHENTICATE.encode(0, (AuthenticateRequest(token.strip()),)))


def check_welcome(reply: bytes) -> None:
    """Raises the node's refusal of the greeting, if that is what it is."""
    try:
        AUTHENTICATE.decode(reply)
    except BadReply as error:
        raise ConnectionError(str(error)) from None


def _context(tls: Tls) -> SSLContext | None:
    if tls is None or tls is False:
        return None
    if isinstance(tls, SSLContext):
        return tls
    if tls is not True and not (tls and isinstance(tls, str | os.PathLike)):
        raise InvalidArgument("tls must be True, the path of a CA file, or an SSLContext")
    try:
        return trusting(None if tls is True else tls)
    except SetupError as error:
        raise InvalidArgument(f"tls: {error}") from None
