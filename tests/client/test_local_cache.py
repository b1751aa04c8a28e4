"""The client keeps only what a node calls hot, only for the time given, and never past its own write."""

import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

import tao
from tao.client.methods import base, local_cache
from tao.messages.public import QueryResult, ReadReply
from tao.model.tickets import encode_ticket
from tests.client.scripted import HANG_UP

LIFE_S = 10


class Rig:
    """A node whose answer, to either form of listAssoc, is how many reads it has had; and a still clock."""

    def __init__(self, node):
        self.node, self.client = node, None
        self.hot, self.degraded, self.now, self.reads, self.during_read = True, False, 0, 0, lambda: None
        node.always = {"listAssoc": self._ids, "readBatch": self._hinted}

    def read(self, from_id=1, **options):
        return self.client.list_assoc(1, from_id, 0, 10, **options)[0]

    def kept(self, from_id=1):
        """Reads until the answer is kept, and gives it."""
        *_, answer, again = [self.read(from_id) for _ in range(3)]
        assert answer == again
        return answer

    def _ids(self, _call):
        self.reads += 1
        self.during_read()
        return [self.reads]

    def _hinted(self, call):
        hot = self.hot if call.args.request.want_hot else None
        return ReadReply([QueryResult(to_ids=self._ids(call), hot=hot)], self.degraded)


@pytest.fixture
def rig(fake, connect, monkeypatch):
    rig = Rig(fake)
    monkeypatch.setattr(base, "LocalCache", partial(local_cache.LocalCache, clock=lambda: rig.now))
    rig.client = connect(fake, local_cache_s=LIFE_S)
    return rig


def test_it_is_off_unless_asked_for(fake, connect):
    client = connect(fake)
    assert [client.get_assoc_count(1, 1) for _ in range(3)] == [0, 0, 0]
    assert len(fake.calls("getAssocCount")) == 3
    for bad in (-1, float("inf"), float("nan")):
        with pytest.raises(tao.InvalidArgument, match="local_cache_s"):
            connect(fake, local_cache_s=bad)


def test_an_answer_lives_from_when_it_was_asked_for(rig):
    rig.read()
    rig.during_read = lambda: setattr(rig, "now", rig.now + LIFE_S - 1)
    assert [rig.read(), rig.read()] == [2, 2]
    rig.now = LIFE_S
    assert rig.read() == 3


@pytest.mark.parametrize("state", [{"hot": False}, {"degraded": True}])
def test_other_answers_are_not_kept_and_seldom_ask_for_the_hint(rig, state):
    vars(rig).update(state)
    assert [rig.read() for _ in range(5)] == [1, 2, 3, 4, 5]
    assert len(rig.node.calls("readBatch")) == 1
    rig.hot, rig.degraded, rig.now = True, False, LIFE_S
    assert [rig.read(), rig.read()] == [6, 6]


def test_own_writes_clear_both_ends_and_nothing_else(rig):
    before = [rig.kept(from_id) for from_id in (1, 2, 3)]
    rig.client.add_assoc(1, 1, 2)
    assert [rig.read(from_id) == old for from_id, old in zip((1, 2, 3), before, strict=True)] == [
        False,
        False,
        True,
    ]


def test_whatever_demands_freshness_goes_to_the_node(rig):
    old = rig.kept()
    assert old < rig.read(strong=True) < rig.read(ticket=encode_ticket({1: 1}))
    rig.client.adopt_ticket(encode_ticket({1: 1}))
    assert rig.read() > old
    old = rig.kept()
    rig.node.script["writeBatch"] = [HANG_UP, tao.Denied("so the doubt stays")]
    with pytest.raises(tao.OutcomeUnknown):
        rig.client.write_batch([tao.EdgeWrite(tao.EdgeAction.PUT, 1, 1, 2)])
    assert rig.read() > old


def test_a_read_that_overlaps_a_write_is_not_kept(fake):
    with tao.Client(fake.address, local_cache_s=LIFE_S) as client, ThreadPoolExecutor() as threads:
        rig, arrived, release = Rig(fake), threading.Event(), threading.Event()
        rig.client = client
        fake.script["writeBatch"] = [lambda call: arrived.set() or (release.wait(30) and fake.default(call))]
        writing = threads.submit(client.add_assoc, 1, 1, 2)
        assert arrived.wait(30)
        old = rig.kept()
        release.set()
        assert writing.result()
        assert rig.read() > old


def test_callers_get_their_own_copy_and_the_usual_errors(rig):
    for _ in range(3):
        rig.client.list_assoc(1, 1, 0, 10).clear()
    assert rig.read() == 2
    with pytest.raises(tao.InvalidArgument, match="limit"):
        rig.client.list_assoc(1, 1, 0, [10])
    rig.client.close()
    with pytest.raises(RuntimeError, match="closed"):
        rig.read()


def test_only_so_many_answers_are_kept(rig, monkeypatch):
    monkeypatch.setattr(local_cache, "MAX_KEPT", 1)
    rig.kept(1)
    assert len({rig.read(2) for _ in range(4)}) == 4
    rig.now = LIFE_S
    rig.kept(2)
