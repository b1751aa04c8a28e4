"""The permissions and rate limits of one token."""

from collections.abc import Callable
from time import monotonic

from follower.access.rates import Bucket
from tao.catalog.tokens import TokenRecord
from tao.model.errors import Denied, Overloaded
from tao.model.keys import OBJECTS
from tao.model.types.namespaces import Namespace


class Grant:
    def __init__(
        self, token: TokenRecord, node_bucket: Bucket | None = None, clock: Callable[[], float] = monotonic
    ) -> None:
        self.token = token
        self.namespace: Namespace | None = None
        self._own = Bucket(f"token {token.name}", token.rate_per_s, clock) if token.rate_per_s else None
        self._node = node_bucket
        self.buckets = [bucket for bucket in (self._own, node_bucket) if bucket]
        self.has_rate = bool(self.buckets)
        self.limits_types = token.types is not None
        self._types = frozenset(token.types or ())

    def check_write(self) -> None:
        if self.token.read_only:
            raise Denied(f"token {self.token.name} is read-only")

    def check_rate(self) -> None:
        for bucket in self.buckets:
            if not bucket.has_room():
                raise Overloaded(
                    f"{bucket.owner} is over its rate of {bucket.rate_per_s} operations a second"
                )

    def charge(self, cost: int) -> None:
        """Charges a call that has passed every check.

        The node's bucket pays no more than the token has left.
        """
        if self._node is not None:
            self._node.left -= cost if self._own is None else min(cost, max(1.0, self._own.left))
        if self._own is not None:
            self._own.left -= cost

    def check_type(self, space: int) -> None:
        if self.limits_types and space not in self._types:
            what = "objects" if space == OBJECTS else f"type {space}"
            raise Denied(f"token {self.token.name} has no access to {what}")
