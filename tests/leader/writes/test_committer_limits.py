"""What a batch does when all of it is refused, or when its changes cannot be published."""

from tao import EdgeAction, EdgeWrite, ErrorCode


async def test_splitting_a_batch_of_bad_writes_stops_at_the_timeout(lab):
    lab.rows("CREATE TRIGGER none BEFORE INSERT ON tao_edge BEGIN SELECT RAISE(ABORT, 'no'); END")
    node = await lab.node(request_timeout_s=0.02)  # Far too short for 511 transactions.
    writes = [EdgeWrite(EdgeAction.PUT, 1, 7, to_id) for to_id in range(256)]
    outcomes = await node.submit(writes)
    assert {outcome.code for outcome in outcomes} <= {ErrorCode.INVALID_ARGUMENT, ErrorCode.UNAVAILABLE}
    assert outcomes[-1].code == ErrorCode.UNAVAILABLE
    assert lab.rows("SELECT * FROM tao_edge") == []


async def test_a_commit_whose_changes_cannot_be_published_is_answered_and_seen(lab):
    leader, follower = await lab.nodes(2)
    for node in (leader, follower):
        assert await node.call_basic("listAssoc", 1, 7, 0, 10) == []
    add = leader.term.stream.add

    def all_but_changes(event):
        if event.changes:
            raise ValueError("planted")
        add(event)

    leader.term.stream.add = all_but_changes
    assert await leader.call_basic("addAssoc", 1, 7, 1, "")
    await follower.catch_up(leader)
    for node in (leader, follower):
        assert await node.call_basic("listAssoc", 1, 7, 0, 10) == [1]
