"""Where one leader and database hold both directions of an edge, one transaction writes them."""

from time import monotonic

import pytest

from tao import EdgeAction, EdgeWrite
from tao.concurrency.background import result_of
from tao.routing.operations import of_match
from tao.routing.outcomes import NO_SEQUENCE
from tests.support.commands import Commands
from tests.support.lab import TIMEOUT_S, Gate

BOTH_WAYS = "SELECT assoc_type, from_id, to_id, data FROM tao_edge ORDER BY assoc_type"


@pytest.fixture(autouse=True)
def _inverse(lab):
    Commands("--db", lab.url)("type set 1 --inverse 2")


async def test_a_write_needs_no_outbox_and_is_seen_both_ways_on_its_node(lab):
    leader, follower = await lab.nodes(2)
    assert await follower.client.list_assoc(2, 8, 0, 5) == []
    follower.pulled.hold()
    assert await follower.call_basic("addAssoc", 1, 7, 8, "x")
    assert await follower.call_basic("listAssoc", 2, 8, 0, 5) == [7]
    assert (leader.counter("commits"), lab.rows("SELECT * FROM tao_outbox")) == (1, [])


@pytest.mark.parametrize(
    ("later", "expected"),
    [
        (EdgeWrite(EdgeAction.PUT, 1, 7, 8, b"new"), [(1, 7, 8, b"new"), (2, 8, 7, b"new")]),
        (EdgeWrite(EdgeAction.PUT, 1, 7, 8, bytes(300)), [(1, 7, 8, bytes(300)), (2, 8, 7, bytes(300))]),
        (EdgeWrite(EdgeAction.REMOVE, 1, 7, 8), []),
    ],
)
async def test_a_match_that_read_the_primary_earlier_cannot_undo_a_later_write(lab, later, expected):
    """1. A match reads the primary. 2. A write sets both directions. 3. The match reaches its transaction."""
    node, gate = await lab.node(), Gate()
    await node.client.add_assoc(1, 7, 8, b"old")
    node.term.counterparts.read = gate.after(node.term.counterparts.read)
    gate.hold()
    match = of_match(2, 8, 7)
    match.deadline = monotonic() + TIMEOUT_S
    matching = node.term.write([match])
    await gate.holding()
    assert (await node.submit([later]))[0].inverse_sequence != NO_SEQUENCE
    gate.release()
    assert not (await result_of(matching))[0].applied
    assert lab.rows(BOTH_WAYS) == expected
