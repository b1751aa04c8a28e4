"""What a batch does when all of it is refused, or when its changes cannot be published."""

from time import monotonic

from tao import EdgeAction, EdgeWrite, ErrorCode
from tests.support.lab import TIMEOUT_S


async def test_splitting_a_batch_of_bad_writes_stops_at_the_timeout(lab):
    lab.rows("CREATE TRIGGER none BEFORE INSERT ON tao_edge BEGIN SELECT RAISE(ABORT, 'no'); END")
    node = await lab.node(request_timeout_s=0.02)  # Far too short for 511 transactions.
    writes = [EdgeWrite(EdgeAction.PUT, 1, 7, to_id) for to_id in range(256)]
    reply = await node.store.writes.submit(writes, monotonic() + TIMEOUT_S)
    assert {result.error.code for result in reply.edges} <= {
        ErrorCode.INVALID_ARGUMENT,
        ErrorCode.UNAVAILABLE,
    }
    assert reply.edges[-1].error.code == ErrorCode.UNAVAILABLE
    assert lab.rows("SELECT * FROM tao_edge") == []


async def test_a_commit_whose_changes_cannot_be_published_is_answered_and_seen(lab):
    leader, follower = await lab.nodes(2)
    for node in (leader, follower):
        assert await node.call_basic("listAssoc", 1, 7, 0, 10) == []
    publish = leader.term.stream.publish

    def all_but_changes(event):
        if event.changes:
            raise ValueError("planted")
        publish(event)

    leader.term.stream.publish = all_but_changes
    assert await leader.call_basic("addAssoc", 1, 7, 1, "")
    await follower.catch_up(leader)
    for node in (leader, follower):
        assert await node.call_basic("listAssoc", 1, 7, 0, 10) == [1]
