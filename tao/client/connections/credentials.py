"""What makes a new connection ready for calls: TLS, a check of the cluster, and then the token."""

import os
from dataclasses import dataclass, field
from ssl import SSLContext
from typing import Self, TypeAlias

from tao.client.requests.calls import AUTHENTICATE, SET_CONNECTION_OPTIONS, BadReply
from tao.messages.public import AuthenticateReply, AuthenticateRequest, ConnectionOptions
from tao.model.errors import InvalidArgument, SetupError, TaoError
from tao.net.tls import trusting

Tls: TypeAlias = bool | str | os.PathLike[str] | SSLContext | None

# One of these is the first call on each connection.
ASK_FOR_IN_ORDER = SET_CONNECTION_OPTIONS.encode(0, (ConnectionOptions(),))
ASK_FOR_OUT_OF_ORDER = SET_CONNECTION_OPTIONS.encode(0, (ConnectionOptions(out_of_order=True),))


@dataclass(slots=True)
class Credentials:
    tls: SSLContext | None
    authenticate_call: bytes | None = field(repr=False)  # None without a token.
    cluster_id: str | None = None  # That of the first node that said.
    limits_types: bool = False  # Whether the token does, as a node last said.

    @classmethod
    def of(cls, token: str | None, tls: Tls) -> Self:
        if token is None:
            return cls(_context(tls), None)
        if not isinstance(token, str) or not token.strip():
            raise InvalidArgument("token must be the text that `tao token create` printed, or None")
        return cls(_context(tls), AUTHENTICATE.encode(0, (AuthenticateRequest(token.strip()),)))

    def check_options_reply(self, reply: bytes) -> ConnectionOptions:
        """Raises ConnectionError if the node is of another cluster, which must be sent nothing more."""
        try:
            options: ConnectionOptions = SET_CONNECTION_OPTIONS.decode(reply)
        except (BadReply, TaoError):  # It is shutting down, or is of the first release.
            return ConnectionOptions()
        self.cluster_id = self.cluster_id or options.cluster_id
        if options.cluster_id not in (None, self.cluster_id):
            raise ConnectionError(
                "it is a node of another cluster than the one that this client first reached"
            )
        return options

    def check_authenticate_reply(self, reply: bytes) -> None:
        """Raises the node's error if it refused the token."""
        try:
            granted: AuthenticateReply = AUTHENTICATE.decode(reply)
        except BadReply as error:
            raise ConnectionError(str(error)) from None
        self.limits_types = granted.types is not None or granted.token_namespace is not None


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
