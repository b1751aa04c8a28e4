"""A write whose outcome is unknown is sent again under its id, and is never then called "not applied"."""

import threading
import time

import pytest

import tao
from tao.client.writes import resends
from tao.messages.public import PopReply
from tao.model.resending import NO_LOG
from tao.model.tickets import Demands, encode_ticket
from tests.client.scripted import HANG_UP, SILENCE, refused, written
from tests.support import wait_until

DONE, OTHER = tao.WriteResult(True, 1, 1), tao.WriteResult(True, 2, 2)
UNKNOWN, REFUSED = refused(tao.OutcomeUnknown("lost COMMIT")), refused(tao.Unavailable("no leader"))
CONFLICT, DENIED = refused(tao.Conflict("version 3")), refused(tao.Denied("not yours"))


def attempts(*nodes):
    return [call.args.request.attempt for node in nodes for call in node.calls()]


def puts(count):
    return [tao.EdgeWrite(tao.EdgeAction.PUT, 1, from_id, 3) for from_id in range(count)]


@pytest.mark.parametrize("loss", [HANG_UP, tao.OutcomeUnknown("lost COMMIT"), written(results=[UNKNOWN])])
def test_a_write_in_doubt_is_sent_again_under_its_id(connect, fake, loss):
    fake.script["writeBatch"] = [tao.Overloaded("busy"), loss, tao.Unavailable("no leader")]
    client = connect(fake, discover=False)
    assert client.add_assoc(1, 2, 3) and client.add_assoc(1, 2, 3)
    *tries, later = attempts(fake)
    assert [each.is_resend for each in attempts(fake)] == [None, None, True, True, None]
    (call_id,) = {each.call_id for each in tries}
    assert len(call_id) == 16 and later.call_id != call_id


def test_a_pop_is_sent_again(connect, fake):
    fake.script["popAssocs"] = [HANG_UP, PopReply([], encode_ticket({}))]
    assert connect(fake).pop_assocs(1, 2) == []
    first, second = attempts(fake)
    assert first.call_id == second.call_id is not None and second.is_resend


@pytest.mark.parametrize(
    "refusal",
    [
        *(error("no") for error in (tao.Unavailable, tao.Overloaded, tao.Denied, tao.InvalidArgument)),
        tao.Unavailable(NO_LOG),
        written(results=[REFUSED]),
        written(results=[DENIED]),
    ],
)
def test_a_refusal_settles_no_doubt(connect, fake, refusal):
    fake.script["writeBatch"], fake.always["writeBatch"] = [tao.OutcomeUnknown("lost COMMIT")], refusal
    with pytest.raises(tao.OutcomeUnknown, match="lost COMMIT"):
        connect(fake, timeout_s=0.7).add_assoc(1, 2, 3)
    assert len({each.call_id for each in attempts(fake)}) == 1


def test_a_failed_condition_settles_the_doubt(connect, fake):
    fake.script["writeBatch"] = [HANG_UP, written(results=[CONFLICT])]
    with pytest.raises(tao.Conflict):
        connect(fake).put_assoc(1, 2, 3, if_version=2)


def test_a_write_has_expired_when_it_ends_as_unknown(connect, fake):
    fake.always["writeBatch"] = HANG_UP
    with pytest.raises(tao.OutcomeUnknown):
        connect(fake, timeout_s=0.3).add_assoc(1, 2, 3)
    assert max(each.expires_ms for each in attempts(fake)) <= fake.clock_ms()


@pytest.mark.parametrize(
    ("replies", "expected"),
    [
        ([[DONE, UNKNOWN, REFUSED], [REFUSED, OTHER, CONFLICT]], [DONE, OTHER, CONFLICT]),
        ([[DONE, UNKNOWN, REFUSED], [DONE, OTHER, REFUSED]], [DONE, OTHER, REFUSED]),
        ([[CONFLICT, UNKNOWN, REFUSED]], [CONFLICT, UNKNOWN, REFUSED]),
        ([[DONE, UNKNOWN, REFUSED], tao.OutcomeUnknown("lost COMMIT")], [DONE, UNKNOWN, UNKNOWN]),
        ([tao.OutcomeUnknown("lost COMMIT"), [DONE, REFUSED, DENIED]], [DONE, UNKNOWN, UNKNOWN]),
    ],
)
def test_a_batch_keeps_the_best_that_is_known_of_each_write(connect, fake, replies, expected):
    script = [written({7: 1}, each) if isinstance(each, list) else each for each in replies]
    fake.script["writeBatch"], fake.always["writeBatch"] = script, tao.Unavailable("no leader")
    reply = connect(fake, timeout_s=0.4).write_batch(puts(3))
    assert (reply.edges, Demands.of([reply.ticket]).sequences) == (expected, {7: 1})


def test_a_batchs_ticket_covers_every_attempt(connect, fake):
    fake.script["writeBatch"] = [written({7: 1}, [DONE, UNKNOWN]), written({8: 2}, [REFUSED, OTHER])]
    client = connect(fake)
    assert client.write_batch(puts(2)).ticket == client.ticket() == encode_ticket({7: 1, 8: 2})


def test_a_frozen_node_is_left_in_time(connect, scripted):
    first, second = scripted(), scripted()
    client = connect(first, second, discover=False, timeout_s=1)
    client.add_assoc(1, 2, 3)
    first.frozen = True
    assert client.add_assoc(1, 2, 4)
    _, lost, resent = attempts(first, second)
    assert lost.call_id == resent.call_id and resent.is_resend


def test_a_slow_node_that_answers_pings_gets_no_duplicate(connect, fake):
    def answer_after_a_ping(call):
        def answer():
            wait_until(lambda: len(fake.calls("setConnectionOptions")) >= 2)
            call.connection.sendall(call.reply(written()))

        threading.Thread(target=answer).start()
        return SILENCE

    fake.script["writeBatch"] = [answer_after_a_ping]
    assert connect(fake, timeout_s=1).add_assoc(1, 2, 3)
    assert len(fake.calls()) == 1


def test_a_call_that_a_live_node_never_answers_is_sent_again(connect, fake, monkeypatch):
    monkeypatch.setattr(resends, "PATIENCE_S", 0.1)
    fake.script["writeBatch"] = [SILENCE]
    assert connect(fake, timeout_s=2).add_assoc(1, 2, 3)


def test_a_write_in_doubt_goes_to_no_old_node(connect, scripted):
    new, old = scripted(), scripted()
    new.script["writeBatch"], old.clock_offset_ms = [HANG_UP], None
    assert connect(new, old, discover=False, timeout_s=1.5).add_assoc(1, 2, 3)
    assert (len(new.calls()), old.calls()) == (2, []) and old.connections


def test_an_id_lives_no_longer_than_its_results_are_kept(connect, fake, monkeypatch):
    monkeypatch.setattr(resends, "MAX_CALL_LIFE_S", 0.3)
    fake.script["writeBatch"], fake.always["writeBatch"] = [tao.Unavailable("no leader")], HANG_UP
    started = time.monotonic()
    with pytest.raises(tao.OutcomeUnknown):
        connect(fake, timeout_s=60).add_assoc(1, 2, 3)
    assert time.monotonic() - started < 10
    clean, *in_doubt = attempts(fake)
    assert len({each.call_id for each in in_doubt} - {clean.call_id}) == 1 < len(in_doubt)
    assert max(each.expires_ms for each in in_doubt) <= fake.clock_ms()


@pytest.mark.parametrize("as_result", [False, True])
def test_writes_go_without_ids_for_a_while_if_a_leader_keeps_no_log(connect, fake, monkeypatch, as_result):
    monkeypatch.setattr(resends, "WITHOUT_IDS_S", 0.3)
    no_log = tao.Unavailable(NO_LOG)
    fake.script["writeBatch"] = [written(results=[refused(no_log)]) if as_result else no_log, HANG_UP]
    client = connect(fake)
    with pytest.raises(tao.OutcomeUnknown):
        client.add_assoc(1, 2, 3)
    first, second = attempts(fake)
    assert first.call_id and second.call_id is None and abs(second.expires_ms - first.expires_ms) < 50
    wait_until(lambda: client.add_assoc(1, 2, 3) and attempts(fake)[-1].call_id)
