"""What a batch does when all of it is refused, or when its changes cannot be published."""

from time import monotonic

from leader import committer
from tao import EdgeAction, EdgeWrite, ErrorCode
from tests.support.lab import PATIENCE_S


async def test_splitting_a_batch_of_bad_writes_stops_at_the_timeout(lab, monkeypatch):
    lab.rows("CREATE TRIGGER none BEFORE INSERT ON tao_edge BEGIN SELECT RAISE(ABORT, 'no'); END")
    node, transactions, write_batch = await lab.node(), [], committer.write_batch
    monkeypatch.setattr(committer, "write_batch", lambda *args: transactions.append(1) or write_batch(*args))
    # Each transaction seems to take a twentieth of the timeout.
    monkeypatch.setattr(committer, "monotonic", lambda: monotonic() + len(transactions) * PATIENCE_S / 20)
    writes = [EdgeWrite(EdgeAction.PUT, 1, 7, to_id) for to_id in range(256)]
    reply = await node.store.committer.submit(writes, monotonic() + PATIENCE_S)
    assert {result.error.code for result in reply.edges} <= {
        ErrorCode.INVALID_ARGUMENT,
        ErrorCode.UNAVAILABLE,
    }
    assert reply.edges[-1].error.code == ErrorCode.UNAVAILABLE
    assert len(transactions) < 40 and lab.rows("SELECT * FROM tao_edge") == []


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
