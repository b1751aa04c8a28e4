"""Writes to one edge. All go through writeBatch, since only that returns a ticket.

With `if_version`, a write raises Conflict unless the edge is at that version; 0 means no edge. With
`if_exists`, it does so unless there is an edge.
"""

from tao.client.methods.arguments import as_bytes
from tao.client.methods.base import RequestId, operation
from tao.client.methods.batches import BatchMethods, was_applied, whole_result
from tao.client.requests.steps import Work
from tao.messages.public import EdgeAction, EdgeWrite, WriteResult


class EdgeWriteMethods(BatchMethods):
    @operation
    def add_assoc(
        self,
        assoc_type: int,
        from_id: int,
        to_id: int,
        data: bytes | str = b"",
        *,
        if_exists: bool = False,
        request_id: RequestId = None,
    ) -> Work[bool]:
        """Creates the edge, or replaces its data and sets its time to now. Text is stored as UTF-8."""
        write = EdgeWrite(
            EdgeAction.PUT, assoc_type, from_id, to_id, as_bytes(data), if_exists=if_exists or None
        )
        return self._write(write, request_id, was_applied)

    @operation
    def put_assoc(
        self,
        assoc_type: int,
        from_id: int,
        to_id: int,
        data: bytes | str | None = None,
        *,
        time: int | None = None,
        rank: int | None = None,
        hidden: bool = False,
        keep_newer: bool = False,
        if_version: int | None = None,
        if_exists: bool = False,
        request_id: RequestId = None,
    ) -> Work[WriteResult]:
        """Creates or updates the edge, and gives its id and version. Data and rank stay unless given.

        With `keep_newer` and a `time`, an edge with a later time is left alone.
        """
        write = EdgeWrite(
            EdgeAction.PUT,
            assoc_type,
            from_id,
            to_id,
            data=None if data is None else as_bytes(data),
            time=time,
            rank=rank,
            hidden=hidden or None,
            keep_newer=keep_newer or None,
            if_version=if_version,
            if_exists=if_exists or None,
        )
        return self._write(write, request_id, whole_result)

    @operation
    def delete_assoc(
        self,
        assoc_type: int,
        from_id: int,
        to_id: int,
        *,
        time: int | None = None,
        keep_newer: bool = False,
        if_version: int | None = None,
        if_exists: bool = False,
        request_id: RequestId = None,
    ) -> Work[bool]:
        """True if there was an edge to remove, hidden or not.

        With `keep_newer` and a `time`, an edge with a later time is left alone. For a week after that, a PUT
        with `keep_newer` does nothing unless its time is later.
        """
        write = EdgeWrite(
            EdgeAction.REMOVE,
            assoc_type,
            from_id,
            to_id,
            time=time,
            keep_newer=keep_newer or None,
            if_version=if_version,
            if_exists=if_exists or None,
        )
        return self._write(write, request_id, was_applied)

    @operation
    def refresh_update_time(
        self,
        assoc_type: int,
        from_id: int,
        to_id: int,
        *,
        time: int | None = None,
        if_version: int | None = None,
        if_exists: bool = False,
        request_id: RequestId = None,
    ) -> Work[bool]:
        """Sets the edge's time, to now unless given. False if there is no edge."""
        write = EdgeWrite(
            EdgeAction.TOUCH,
            assoc_type,
            from_id,
            to_id,
            time=time,
            if_version=if_version,
            if_exists=if_exists or None,
        )
        return self._write(write, request_id, was_applied)

    @operation
    def set_assoc_rank(
        self,
        assoc_type: int,
        from_id: int,
        to_id: int,
        rank: int,
        *,
        if_version: int | None = None,
        if_exists: bool = False,
        request_id: RequestId = None,
    ) -> Work[bool]:
        """Sets the rank; the place in list order stays. False if there is no edge."""
        write = EdgeWrite(
            EdgeAction.SET_RANK,
            assoc_type,
            from_id,
            to_id,
            rank=rank,
            if_version=if_version,
            if_exists=if_exists or None,
        )
        return self._write(write, request_id, was_applied)

    @operation
    def set_assoc_data(
        self,
        assoc_type: int,
        from_id: int,
        to_id: int,
        data: bytes | str,
        *,
        if_version: int | None = None,
        if_exists: bool = False,
        request_id: RequestId = None,
    ) -> Work[bool]:
        """Replaces the data; the time and the place in list order stay. False if there is no visible edge."""
        write = EdgeWrite(
            EdgeAction.SET_DATA,
            assoc_type,
            from_id,
            to_id,
            as_bytes(data),
            if_version=if_version,
            if_exists=if_exists or None,
        )
        return self._write(write, request_id, was_applied)

    @operation
    def hide_assoc(
        self,
        assoc_type: int,
        from_id: int,
        to_id: int,
        *,
        if_version: int | None = None,
        if_exists: bool = False,
        request_id: RequestId = None,
    ) -> Work[bool]:
        """Leaves the edge out of lists and counts, but keeps it. False if there is no visible edge."""
        write = EdgeWrite(
            EdgeAction.HIDE, assoc_type, from_id, to_id, if_version=if_version, if_exists=if_exists or None
        )
        return self._write(write, request_id, was_applied)

    @operation
    def restore_assoc(
        self,
        assoc_type: int,
        from_id: int,
        to_id: int,
        *,
        if_version: int | None = None,
        if_exists: bool = False,
        request_id: RequestId = None,
    ) -> Work[bool]:
        """Puts a hidden edge back in its old place. False if there is no hidden edge."""
        write = EdgeWrite(
            EdgeAction.RESTORE, assoc_type, from_id, to_id, if_version=if_version, if_exists=if_exists or None
        )
        return self._write(write, request_id, was_applied)

    @operation
    def change_assoc_type(
        self,
        assoc_type: int,
        from_id: int,
        to_id: int,
        new_type: int,
        *,
        if_version: int | None = None,
        if_exists: bool = False,
        request_id: RequestId = None,
    ) -> Work[bool]:
        """Moves the edge to the list of `new_type`, replacing any edge there. False if there is no edge."""
        write = EdgeWrite(
            EdgeAction.CHANGE_TYPE,
            assoc_type,
            from_id,
            to_id,
            new_type=new_type,
            if_version=if_version,
            if_exists=if_exists or None,
        )
        return self._write(write, request_id, was_applied)

    @operation
    def invalid(self, assoc_type: int, from_id: int, *, request_id: RequestId = None) -> Work[bool]:
        """For use after editing the database directly: recounts the list, and every node forgets it."""
        write = EdgeWrite(EdgeAction.RECOUNT, assoc_type, from_id, 0)
        return self._write(write, request_id, was_applied)
