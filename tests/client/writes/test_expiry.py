"""A write expires with its call, by the clock of the node that gets it."""

import pytest

import tao
from tao.client.requests import clock
from tao.messages.public import ClearReply
from tao.model.resending import EXPIRED
from tao.model.tickets import encode_ticket
from tests.client.scripted import HANG_UP, SILENCE, written


def left_ms(node):
    return node.calls()[-1].args.request.attempt.expires_ms - node.clock_ms()


def step(removed, done, total=None):
    return ClearReply(removed, done, encode_ticket({}), total)


@pytest.mark.parametrize("offset_ms", [-(10**12), 10**15])
def test_the_expiry_is_the_calls_deadline(connect, fake, offset_ms):
    fake.clock_offset_ms = offset_ms
    connect(fake).add_assoc(1, 2, 3)
    assert 8000 < left_ms(fake) <= 10_000


def test_each_connection_has_its_own_clock(connect, fake):
    client = connect(fake)
    client.add_assoc(1, 2, 3)
    fake.clock_offset_ms -= 500_000  # As if a balancer chose another node.
    fake.script["writeBatch"] = [HANG_UP]
    client.add_assoc(1, 2, 3)
    assert 0 < left_ms(fake) <= 10_000


def test_an_old_node_is_sent_no_attempt(connect, fake):
    fake.clock_offset_ms = None
    assert connect(fake).add_assoc(1, 2, 3)
    assert fake.calls()[0].args.request.attempt is None


def test_only_a_write_has_an_old_reading_renewed(connect, fake, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(clock, "MAX_READING_AGE_S", 0)
        client = connect(fake, discover=False)
        client.get_assoc(1, 2, 3)
        client.get_assoc(1, 2, 3)
    client.add_assoc(1, 2, 3)
    client.add_assoc(1, 2, 3)
    names = ["setConnectionOptions", "getAssoc", "getAssoc", "setConnectionOptions", *["writeBatch"] * 2]
    assert ([call.name for call in fake.received], len(fake.connections)) == (names, 1)


def test_the_clock_is_read_again_after_a_write_expired_early(connect, fake):
    fake.always["writeBatch"] = lambda _: written() if left_ms(fake) > 0 else tao.Unavailable(EXPIRED)
    client = connect(fake)
    client.add_assoc(1, 2, 3)
    fake.clock_offset_ms += 500_000  # As if the client's machine had been suspended.
    assert client.add_assoc(1, 2, 3)
    assert (len(fake.calls()), len(fake.connections)) == (3, 1)


def test_a_node_that_freezes_while_its_clock_is_read_gets_no_write(connect, scripted, monkeypatch):
    first, second = scripted(), scripted()
    client = connect(first, second, discover=False, timeout_s=1)
    with monkeypatch.context() as patch:
        patch.setattr(clock, "MAX_READING_AGE_S", 0)
        client.get_assoc(1, 2, 3)
    first.frozen = True
    assert client.add_assoc(1, 2, 3)
    assert first.calls("writeBatch") == [] and not second.calls()[0].args.request.attempt.is_resend


@pytest.mark.parametrize("loss", [HANG_UP, SILENCE, tao.OutcomeUnknown("lost COMMIT")])
def test_a_lost_step_has_expired_before_the_next_is_sent(connect, fake, loss):
    def after_the_loss(_):
        lost_left_ms.append(fake.calls()[1].args.request.attempt.expires_ms - fake.clock_ms())
        return step(3, True)

    lost_left_ms = []
    fake.script["clearAssocs"] = [step(5, False), loss, after_the_loss]
    assert connect(fake, timeout_s=1).clear_assocs(1, 2) == 8
    assert lost_left_ms[0] <= 0
    requests = [call.args.request for call in fake.calls()]
    assert {(each.attempt.call_id, each.removed_before) for each in requests} == {(None, None)}


def test_a_step_that_an_old_node_lost_is_not_followed_by_another(connect, fake):
    fake.clock_offset_ms, fake.script["purge"] = None, [HANG_UP]
    with pytest.raises(tao.OutcomeUnknown):
        connect(fake).purge(2)


def test_steps_with_a_request_id_carry_their_count_and_give_the_first_total(connect, fake):
    fake.script["purge"] = [step(5, False), step(2, False), step(0, True, total=40)]
    assert connect(fake).purge(2, request_id="job") == 40
    sent = [(call.args.request.request_id, call.args.request.removed_before) for call in fake.calls()]
    assert sent == [(b"job", 0), (b"job", 5), (b"job", 7)]
