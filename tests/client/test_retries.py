"""Only what is safe is tried again, and only within the call's time."""

import time

import pytest

import tao
from tao.wire.codec.protocols import BINARY
from tests.client.scripted import HANG_UP, SILENCE, Raw, refused, written
from tests.support import free_port


def uncoded_error(call):
    message = BINARY.encode_exception(call.name, call.call.seqid, "something broke")
    return Raw(len(message).to_bytes(4) + message)


@pytest.mark.parametrize("error", [tao.InvalidArgument, tao.Denied, tao.Conflict, tao.OutcomeUnknown])
def test_a_final_error_is_raised_as_its_type_at_once(connect, fake, error):
    if error is tao.OutcomeUnknown:
        fake.clock_offset_ms = None  # Only from an old node is that final.
    fake.always = {"getAssoc": error("why"), "writeBatch": error("why")}
    fake.script["writeBatch"] = [written(results=[refused(error("why"))])]
    client = connect(fake)
    for call in (client.get_assoc, client.add_assoc, client.add_assoc):
        with pytest.raises(error) as raised:
            call(1, 2, 3)
        assert raised.value.message == "why"
    assert len(fake.calls()) == 3
    assert len(fake.connections) == 1


def test_a_read_is_repeated(connect, fake):
    fake.script["getAssoc"] = [HANG_UP, tao.Unavailable("no leader"), tao.Overloaded("busy")]
    assert connect(fake).get_assoc(1, 2, 3) == 3


def test_a_refused_write_is_repeated(connect, fake):
    fake.script["writeBatch"] = [
        tao.Unavailable("no leader"),
        written(results=[refused(tao.Overloaded("busy"))]),
    ]
    assert connect(fake).add_assoc(1, 2, 3) is True
    assert len(fake.calls()) == 3


def test_a_batch_that_was_partly_applied_is_not_repeated(connect, fake):
    results = [refused(tao.Unavailable("no leader")), tao.WriteResult(True, 1, 1)]
    fake.script["writeBatch"] = [written(results=results)]
    writes = [tao.EdgeWrite(tao.EdgeAction.PUT, 1, from_id, 3) for from_id in (1, 2)]
    assert connect(fake).write_batch(writes).edges == results


@pytest.mark.parametrize("answer", [HANG_UP, SILENCE, Raw(b"HTTP/1.1 400 Bad Request\r\n"), uncoded_error])
def test_a_write_that_an_old_node_may_have_got_is_never_sent_again(connect, scripted, answer):
    first, second = scripted(), scripted()
    first.clock_offset_ms = None
    first.script["writeBatch"] = [answer]
    with pytest.raises(tao.OutcomeUnknown):
        connect(first, second, discover=False, timeout_s=0.3).add_assoc(1, 2, 3)
    assert (len(first.calls()), len(second.calls())) == (1, 0)


def test_a_write_that_could_not_connect_goes_to_the_next_node(connect, fake):
    assert connect(f"127.0.0.1:{free_port()}", fake, discover=False).add_assoc(1, 2, 3) is True


def test_a_write_is_not_sent_on_a_connection_that_the_node_closed(connect, fake):
    client = connect(fake)
    client.add_assoc(1, 2, 3)
    fake.hang_up()
    assert client.add_assoc(1, 2, 4) is True
    assert len(fake.calls()) == 2


def test_retries_pause_and_end_with_the_timeout(connect, fake):
    fake.always["getAssoc"] = tao.Overloaded("busy")
    started = time.monotonic()
    with pytest.raises(tao.Overloaded, match="busy"):
        connect(fake, timeout_s=0.5).get_assoc(1, 2, 3)
    assert time.monotonic() - started < 2
    assert 2 <= len(fake.calls()) <= 10


def test_slow_refusals_do_not_end_as_an_unknown_outcome(connect, fake):
    def refuse_slowly(_):
        time.sleep(0.6)
        return tao.Unavailable("no database")

    fake.always["writeBatch"] = refuse_slowly
    with pytest.raises(tao.Unavailable, match="no database"):
        connect(fake, timeout_s=1).add_assoc(1, 2, 3)


def test_an_address_that_never_answered_fails_without_waiting(connect):
    address = f"127.0.0.1:{free_port()}"
    started = time.monotonic()
    with pytest.raises(tao.Unavailable, match=f"cannot connect to {address}"):
        connect(address, timeout_s=60).add_assoc(1, 2, 3)
    assert time.monotonic() - started < 10


def test_a_frozen_node_gets_no_write_until_it_answers_again(connect, fake):
    client = connect(fake, timeout_s=0.4)
    client.get_assoc(1, 2, 3)
    fake.frozen = True
    with pytest.raises(tao.Unavailable, match="timed out"):
        client.get_assoc(1, 2, 3)
    with pytest.raises(tao.Unavailable):
        client.add_assoc(1, 2, 3)
    assert fake.calls("writeBatch") == []
    fake.frozen = False
    assert client.add_assoc(1, 2, 3) is True
