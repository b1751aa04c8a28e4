"""A write that is sent again takes effect once, and gives its first result, whoever leads by then."""

import asyncio
import os
from time import monotonic

import pytest

from follower.writes.pending import mint_id
from tao import EdgeAction, EdgeWrite, ObjectAction, ObjectWrite, to_values
from tao.concurrency.promises import Promise
from tao.messages.public import PopRequest, WriteAttempt, WriteRequest
from tao.model.resending import CALL_ID_BYTES
from tao.model.slots import slot_of
from tests.follower.access.examples import code_of
from tests.follower.server.serving import pipelined
from tests.support.commands import Commands
from tests.support.lab import TIMEOUT_S, until

INCREMENT = ObjectWrite(ObjectAction.INCREMENT, 7, fields=to_values({"n": 1}))
NEW_OBJECT = ObjectWrite(ObjectAction.ADD, None, 1)
CALLS = {
    "increment": ("writeBatch", lambda attempt: WriteRequest([], [INCREMENT] * 2, attempt=attempt)),
    "minted ids": ("writeBatch", lambda attempt: WriteRequest([], [NEW_OBJECT] * 2, attempt=attempt)),
    "pop": ("popAssocs", lambda attempt: PopRequest(1, 7, 2, attempt=attempt)),
    "pop with an inverse": ("popAssocs", lambda attempt: PopRequest(3, 7, 2, attempt=attempt)),
    "inverse edge": (
        "writeBatch",
        lambda attempt: WriteRequest([EdgeWrite(EdgeAction.PUT, 3, 7, 9, if_version=0)], attempt=attempt),
    ),
    "atomic batch": (
        "writeAtomic",
        lambda attempt: WriteRequest(
            [EdgeWrite(EdgeAction.PUT, 1, 7, 9, if_version=0)], [INCREMENT, NEW_OBJECT], attempt=attempt
        ),
    ),
}


def attempt_of(call_id, *, is_resend=False, within_s=TIMEOUT_S):
    """The lab's nodes have this process's clock."""
    return WriteAttempt(call_id=call_id, is_resend=is_resend, expires_ms=int(1000 * (monotonic() + within_s)))


def test_a_minted_id_follows_from_its_call_and_index():
    names = [(bytes([call]) * CALL_ID_BYTES, index) for call in range(20) for index in range(20)]
    ids = [mint_id(*name, None) for name in names]
    assert ids == [mint_id(*name, None) for name in names]
    assert len(set(ids)) == len(ids) and min(ids) > 0 and len(set(map(slot_of, ids))) > 350
    assert {slot_of(mint_id(*name, 7)) for name in names} == {slot_of(7)}


async def test_every_kind_of_resent_call_gives_its_first_result_across_a_change_of_leader(lab):
    await asyncio.to_thread(Commands("--db", lab.url), "type set 2 --inverse 3")
    leader, follower = await lab.nodes(2)
    edges = [EdgeWrite(EdgeAction.PUT, assoc_type, 7, to_id) for assoc_type in (1, 3) for to_id in range(5)]
    await leader.client.write_batch(edges, [ObjectWrite(ObjectAction.PUT, 7, 1)])
    call_ids = {name: os.urandom(CALL_ID_BYTES) for name in CALLS}

    async def results(node, *, is_resend):
        calls = [
            (method, request(attempt_of(call_ids[name], is_resend=is_resend)))
            for name, (method, request) in CALLS.items()
        ]
        replies = await pipelined(node, calls)
        return dict(zip(CALLS, [each.edges + getattr(each, "objects", []) for each in replies], strict=True))

    first = await results(leader, is_resend=False)
    assert [edge.to_id for edge in first["pop"] + first["pop with an inverse"]] == [0, 1, 0, 1]
    assert all(each.applied for name in CALLS if "pop" not in name for each in first[name])
    rows = lab.graph_rows()
    assert await results(follower, is_resend=True) == first and lab.graph_rows() == rows
    await lab.fail_over(leader, follower)
    assert await results(follower, is_resend=True) == first and lab.graph_rows() == rows
    # The first attempt itself may be the one that was delayed.
    assert await results(follower, is_resend=False) == first and lab.graph_rows() == rows


async def test_a_node_resends_a_stock_clients_write_when_its_leader_dies_after_the_commit(lab):
    leader, follower = await lab.nodes(2)
    await leader.client.write_batch([], [ObjectWrite(ObjectAction.PUT, 7, 1)])
    write = leader.term.write
    leader.term.write = lambda operations: write(operations) and Promise()
    before = lab.graph_rows()
    writing = asyncio.create_task(pipelined(follower, [("writeBatch", WriteRequest([], [INCREMENT]))]))
    await until(lambda: lab.graph_rows() != before, "the commit")
    await lab.fail_over(leader, follower)
    [reply] = await writing
    assert reply.objects[0].fields == to_values({"n": 1}) and follower.counter("repeated_writes") == 1
    assert (await follower.client.get_object(7)).fields == {"n": 1}


@pytest.mark.parametrize(
    ("call_id", "within_s", "code"),
    [(bytes(CALL_ID_BYTES), -1, "UNAVAILABLE"), (b"short", 9, "INVALID_ARGUMENT")],
)
async def test_an_attempt_that_has_expired_or_has_a_bad_id_is_refused(lab, call_id, within_s, code):
    request = WriteRequest([], [NEW_OBJECT], attempt=attempt_of(call_id, within_s=within_s))
    [reply] = await pipelined(await lab.node(), [("writeBatch", request)])
    assert code_of(reply) == code and not any(lab.graph_rows())
