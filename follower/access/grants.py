"""What the holder of one credential may do."""

from follower.access.rates import Bucket
from tao.catalog.tokens import TokenRecord
from tao.errors import Denied, Overloaded
from tao.keys import OBJECTS


class Grant:
    def __init__(self, token: TokenRecord, node_bucket: Bucket | None = None) -> None:
        self.token = token
        self._own = Bucket(f"token {token.name}", token.rate_per_s) if token.rate_per_s else None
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
        """For a call that has passed every check. What a token overspends is its own debt, not the node's."""
        if self._node is not None:
            self._node.left -= cost if self._own is None else min(cost, max(1.0, self._own.left))
        if self._own is not None:
            self._own.left -= cost

    def check_type(self, space: int) -> None:
        if self.limits_types and space not in self._types:
            what = "objects" if space == OBJECTS else f"type {space}"
            raise Denied(f"token {self.token.name} has no access to {what}")
