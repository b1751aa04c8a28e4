"""Objects, with their fields as plain dicts.

With `if_version`, a write raises Conflict unless the object is at that version; 0 means no object.
With `if_exists`, it does so unless there is an object.
An object expires `ttl_ms` after the write, or at `expires_at`; `expires_at=0` takes an expiry away.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import cast

from tao.client.methods.arguments import Opaque, as_cursor, as_values, listed
from tao.client.methods.base import Page, Pager, RequestId, iteration, operation
from tao.client.methods.batches import (
    DEFAULT_PAGE_SIZE,
    BatchMethods,
    checked_page_size,
    was_applied,
    whole_result,
)
from tao.client.requests.attempts import Plain, ReadKind, RoutedFind, RoutedRead, slot_for
from tao.client.requests.calls import SCAN_OBJECTS, ObjectCodec
from tao.client.requests.steps import Steps, Work
from tao.messages.json_forms import JsonForm
from tao.messages.public import (
    FindReply,
    FindRequest,
    GraphObject,
    ObjectAction,
    ObjectQuery,
    ObjectWrite,
    Query,
    ReadReply,
    ScanReply,
    ScanRequest,
    WriteResult,
)
from tao.model.errors import InvalidArgument
from tao.model.values import Scalar, from_values


@dataclass(slots=True)
class Object(JsonForm):
    id: int
    object_type: int
    created_at: int
    version: int
    fields: dict[str, Scalar]
    expires_at: int | None = None

    @classmethod
    def from_wire(cls, found: GraphObject) -> "Object":
        """For the objects in a `read_batch` reply."""
        fields = from_values(found.fields)
        return cls(found.id, found.object_type, found.created_at, found.version, fields, found.expires_at)


def _query(id_: int) -> list[Query]:
    return [Query(graph_object=ObjectQuery(id_))]


def _only_object(reply: ReadReply, *_: object) -> Object | None:
    found = reply.results[0].graph_object
    return Object.from_wire(found) if found else None


def _objects_in(reply: ReadReply) -> list[Object | None]:
    return [Object.from_wire(each.graph_object) if each.graph_object else None for each in reply.results]


def _sum_in(result: WriteResult, field: str) -> int | float | None:
    return cast("int | float | None", from_values(result.fields or {}).get(field))


_GET_OBJECT: ReadKind[Object | None] = ReadKind(ObjectCodec(Object), _query, _only_object)


class ObjectMethods(BatchMethods):
    @operation
    def add_object(
        self,
        object_type: int,
        fields: Mapping[str, Scalar] | None = None,
        *,
        id: int | None = None,
        near_id: int | None = None,
        ttl_ms: int | None = None,
        expires_at: int | None = None,
        created_at: int | None = None,
        request_id: RequestId = None,
    ) -> Work[int]:
        """Creates an object and gives its id: `id` (Conflict if taken), or a new one, beside `near_id`."""
        write = ObjectWrite(
            ObjectAction.ADD,
            id,
            object_type,
            as_values(fields or {}),
            near_id=near_id,
            ttl_ms=ttl_ms,
            expires_at=expires_at,
            created_at=created_at,
        )
        return self._write(write, request_id, lambda result: result.id)

    @operation
    def put_object(
        self,
        id: int,
        object_type: int,
        fields: Mapping[str, Scalar],
        *,
        ttl_ms: int | None = None,
        expires_at: int | None = None,
        created_at: int | None = None,
        if_version: int | None = None,
        if_exists: bool = False,
        request_id: RequestId = None,
    ) -> Work[WriteResult]:
        """Creates the object, or replaces its type, fields and expiry. Gives its new version."""
        write = ObjectWrite(
            ObjectAction.PUT,
            id,
            object_type,
            as_values(fields),
            ttl_ms=ttl_ms,
            expires_at=expires_at,
            created_at=created_at,
            if_version=if_version,
            if_exists=if_exists or None,
        )
        return self._write(write, request_id, whole_result)

    @operation
    def update_object(
        self,
        id: int,
        fields: Mapping[str, Scalar] | None = None,
        *,
        remove: Iterable[str] = (),
        ttl_ms: int | None = None,
        expires_at: int | None = None,
        if_version: int | None = None,
        if_exists: bool = False,
        request_id: RequestId = None,
    ) -> Work[bool]:
        """Sets `fields` and drops those in `remove`; the others stay. False if there is no object."""
        write = ObjectWrite(
            ObjectAction.PATCH,
            id,
            fields=as_values(fields or {}),
            remove_fields=listed("remove", remove) or None,
            ttl_ms=ttl_ms,
            expires_at=expires_at,
            if_version=if_version,
            if_exists=if_exists or None,
        )
        return self._write(write, request_id, was_applied)

    @operation
    def replace_object(
        self,
        id: int,
        fields: Mapping[str, Scalar],
        *,
        ttl_ms: int | None = None,
        expires_at: int | None = None,
        if_version: int | None = None,
        if_exists: bool = False,
        request_id: RequestId = None,
    ) -> Work[bool]:
        """Replaces all of the object's fields. False if there is no object."""
        write = ObjectWrite(
            ObjectAction.REPLACE,
            id,
            fields=as_values(fields),
            ttl_ms=ttl_ms,
            expires_at=expires_at,
            if_version=if_version,
            if_exists=if_exists or None,
        )
        return self._write(write, request_id, was_applied)

    @operation
    def delete_object(
        self, id: int, *, if_version: int | None = None, if_exists: bool = False, request_id: RequestId = None
    ) -> Work[bool]:
        """True if there was an object to remove. Its edges stay."""
        write = ObjectWrite(ObjectAction.REMOVE, id, if_version=if_version, if_exists=if_exists or None)
        return self._write(write, request_id, was_applied)

    @operation
    def increment(
        self,
        id: int,
        field: str,
        by: int | float = 1,
        *,
        if_version: int | None = None,
        if_exists: bool = False,
        request_id: RequestId = None,
    ) -> Work[int | float | None]:
        """Adds to a field, which starts at 0, and gives the sum. None if there is no object."""
        if not isinstance(field, str):
            raise InvalidArgument(f"field must be a str, not {type(field).__name__}")
        write = ObjectWrite(
            ObjectAction.INCREMENT,
            id,
            fields=as_values({field: by}),
            if_version=if_version,
            if_exists=if_exists or None,
        )
        return self._write(write, request_id, lambda result: _sum_in(result, field))

    @operation
    def get_object(
        self, id: int, *, strong: bool = False, ticket: bytes | None = None
    ) -> Work[Object | None]:
        """The object, or None."""
        return RoutedRead(_GET_OBJECT, (id,), (slot_for(id),), strong, ticket)

    @operation
    def get_objects(
        self, ids: Iterable[int], *, strong: bool = False, ticket: bytes | None = None
    ) -> Steps[list[Object | None]]:
        """One entry for each id, in the order given."""
        return self._read_batch(map(ObjectQuery, listed("ids", ids)), strong, ticket, _objects_in)

    @operation
    def find_object(
        self,
        object_type: int,
        field: str,
        value: Scalar,
        *,
        strong: bool = False,
        ticket: bytes | None = None,
    ) -> Steps[Object | None]:
        """The object that has this value in a unique field, or None."""
        if not isinstance(field, str):
            raise InvalidArgument(f"field must be a str, not {type(field).__name__}")
        reply = yield from self._find(
            FindRequest(object_type, field, as_values({field: value})[field]), strong, ticket
        )
        return Object.from_wire(reply.graph_object) if reply.graph_object else None

    def _find(self, request: FindRequest, strong: bool, ticket: bytes | None) -> Steps[FindReply]:
        """Only the reply says which slots it came from. If this client has written there, it asks again."""
        slots: list[int] = []
        while True:
            asked = RoutedFind(request, slots, strong, ticket)
            reply: FindReply = yield asked
            unasked = [slot for slot in reply.slots if slot not in slots]
            if strong or self._state.own_writes.demand(asked.node, unasked) is None:
                return reply
            slots = slots + unasked

    @operation
    def scan_objects_page(
        self, object_type: int, limit: int = DEFAULT_PAGE_SIZE, cursor: Opaque = None
    ) -> Steps[Page[Object]]:
        """One page of `scan_objects`, for a scan that can be resumed."""
        return self._scan_objects(ScanRequest(object_type, limit, as_cursor(cursor)))

    @iteration
    def scan_objects(self, object_type: int, *, page_size: int = DEFAULT_PAGE_SIZE) -> Pager[Object]:
        """Every object of a type, from the database."""
        limit = checked_page_size(page_size)
        return lambda cursor: self._scan_objects(ScanRequest(object_type, limit, cursor))

    def _scan_objects(self, scan: ScanRequest) -> Steps[Page[Object]]:
        reply: ScanReply = yield Plain(SCAN_OBJECTS, scan)
        return Page([Object.from_wire(found) for found in reply.objects], reply.cursor)
