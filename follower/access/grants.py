"""The permissions and rate limits of one token."""

from array import array
from collections.abc import Callable, Iterable
from time import monotonic

from follower.access.rates import Bucket
from tao.catalog.tokens import TokenRecord
from tao.messages.public import EdgeWrite
from tao.model.errors import Denied, Overloaded
from tao.model.keys import OBJECTS
from tao.model.types.namespaces import Namespace, foreign_object
from tao.model.writes import Write
from tao.native import memory


class Grant:
    def __init__(
        self, token: TokenRecord, node_bucket: Bucket | None = None, clock: Callable[[], float] = monotonic
    ) -> None:
        self.token = token
        self.is_peer = False
        self.namespace = Namespace(token.namespace, token.namespace_types) if token.namespace else None
        self._bounds = bytearray(array("q", token.namespace_types.bounds))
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
        """OBJECTS stands for what no limit on types can cover."""
        if self.limits_types and not self._namespace_has(space) and space not in self._types:
            if self.namespace is None:
                what = "objects" if space == OBJECTS else f"type {space}"
            else:
                what = "what is" if space == OBJECTS else f"type {space}, which is"
                what += f" outside namespace {self.namespace.name}"
            raise Denied(f"token {self.token.name} has no access to {what}")

    def check_objects(self) -> None:
        """Whether it may ask about objects, each of which must then pass `check_object`."""
        if self.namespace is None:
            self.check_type(OBJECTS)

    def check_object(self, id_: int, object_type: int) -> None:
        if self.namespace is not None and not self._namespace_has(object_type):
            raise foreign_object(id_)

    def confine(self, writes: Iterable[Write]) -> None:
        """Checks the types that the writes name. Only the leader can check the type of a stored object."""
        for write in writes:
            if isinstance(write, EdgeWrite):
                self.check_type(write.assoc_type)
                named = write.new_type
            else:
                self.check_objects()
                write.in_namespace, named = self.token.namespace, write.object_type
            if named is not None:
                self.check_type(named)

    def _namespace_has(self, number: int) -> bool:
        """As `number in TypeSet`, in C integers."""
        low, high = 0, len(self._bounds) >> 3
        while low < high:
            middle = low + high >> 1
            if number < memory.word(self._bounds, middle):
                high = middle
            else:
                low = middle + 1
        return low & 1 == 1
