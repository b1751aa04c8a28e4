"""Who may call this node.

- A caller without a token is served only while the node is on loopback and the cluster has never had a
  token, or if the operator has said so. A node that has once asked for tokens goes on asking.
- A call is checked on the node that its client reached. What that node forwards travels as a peer call,
  for which only the cluster's secret will do.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from time import monotonic

from follower.access.grants import Grant
from follower.access.rates import Bucket
from tao.catalog.tokens import TokenRecord, digest_of
from tao.messages import peer
from tao.messages.public import AuthenticateReply
from tao.model.errors import Denied, SetupError

_PEER = Grant(TokenRecord("(peer)", ""))
_PEER.is_peer = True


@dataclass(slots=True)
class Session:
    """What is known of the other end of one connection."""

    is_peer: bool = False  # Set by a successful peerHello.
    digest: str | None = None  # Of the token that it last presented, good or not.
    out_of_order: bool = False


class Access:
    def __init__(
        self,
        tokens: Iterable[TokenRecord] = (),
        *,
        exposed: bool = False,
        allow_anonymous: bool = False,
        rate_per_s: int | None = None,
        clock: Callable[[], float] = monotonic,
    ) -> None:
        """`exposed`: the node listens on an address that other machines can reach."""
        self.on_change: Callable[[], None] = lambda: None
        self._allow_anonymous = allow_anonymous
        self._node_bucket = Bucket("this node", rate_per_s, clock) if rate_per_s else None
        self._anonymous: Grant | None = Grant(TokenRecord("(anonymous)", ""), self._node_bucket)
        self._clock = clock
        self._tokens: tuple[TokenRecord, ...] = ()
        self._grants: dict[str, Grant] = {}
        self.update(tokens)
        if exposed and not allow_anonymous and not self.required:
            raise SetupError(
                "this address is open to other machines, and the cluster has no token: "
                "run `tao token create NAME`, or pass --allow-anonymous to let anyone read and write"
            )

    @property
    def required(self) -> bool:
        return self._anonymous is None

    def update(self, tokens: Iterable[TokenRecord]) -> None:
        if (tokens := tuple(tokens)) == self._tokens:
            return
        self._tokens = tokens
        if not self._allow_anonymous:
            self._anonymous = None
        kept = {grant.token: grant for grant in self._grants.values()}  # With what they have spent.
        self._grants = {
            token.digest: kept.get(token) or Grant(token, self._node_bucket, self._clock)
            for token in tokens
            if not token.revoked
        }
        self.on_change()

    def knows(self, token: str) -> bool:
        return digest_of(token) in self._grants

    def authenticate(self, session: Session, token: str) -> AuthenticateReply:
        """After a failure the connection may do nothing, whatever it could do before."""
        session.digest = digest_of(token)
        if session.digest not in self._grants:
            raise Denied("the token is unknown, or has been revoked")
        found = self._grants[session.digest].token
        types = None if found.types is None or found.namespace else sorted(found.types)
        return AuthenticateReply(found.name, found.read_only, types, found.rate_per_s, found.namespace)

    def grant_of(self, session: Session) -> Grant | None:
        if session.is_peer:
            return _PEER
        return self._anonymous if session.digest is None else self._grants.get(session.digest)

    def require(self, session: Session, method: str) -> Grant:
        if method in peer.METHODS and not session.is_peer:
            raise Denied(f"{method} is only for the cluster's own nodes")
        if (grant := self.grant_of(session)) is None:
            raise self.refusal(session)
        return grant

    def refusal(self, session: Session) -> Denied:
        if session.digest is None:
            return Denied("this cluster needs a token: call authenticate, pass token=, or set TAO_TOKEN")
        return Denied("this connection's token is unknown, or has been revoked")
