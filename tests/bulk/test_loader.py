"""The loader, against a stand-in for the cluster. A write here is (owner, number)."""

import random
import threading

import pytest

from tao.bulk.loader import Loader, WriteKind
from tao.messages.public import ErrorCode, Failure, WriteResult
from tao.model.errors import Denied, InvalidArgument, OutcomeUnknown, Unavailable
from tao.model.limits import MIB

DONE = WriteResult(True, 1, 1)
WRITES = [(number % 50, number) for number in range(3000)]


def failed(code):
    return WriteResult(False, 0, 0, Failure(code, "because"))


def loader_for(send, size=1, retry_for_s=10):
    return Loader(WriteKind(send, lambda write: write[0], lambda _: size, str), retry_for_s)


def test_each_owner_ends_in_file_order_through_failures():
    applied = {}
    chance = random.Random(1)
    faults = iter(["part", "lost", "part", "refused"] * 3)

    def send(batch):
        fault = next(faults, None)
        if fault == "refused":
            raise Unavailable("no leader")
        results = [
            failed(ErrorCode.OVERLOADED) if fault == "part" and chance.random() < 0.1 else DONE for _ in batch
        ]
        for write, result in zip(batch, results, strict=True):
            if result is DONE:
                applied.pop(write, None)
                applied[write] = True
        if fault == "lost":
            raise OutcomeUnknown("no reply")
        return results

    loader = loader_for(send, size=200)  # So that there are several windows.
    loader.load(WRITES)
    assert sorted(applied, key=lambda write: write[0]) == sorted(WRITES)
    assert loader.written == len(WRITES)


def test_lanes_send_at_the_same_time():
    two = threading.Barrier(2, timeout=10)
    first_calls = iter(range(2))

    def send(batch):
        if next(first_calls, None) is not None:
            two.wait()
        return [DONE] * len(batch)

    loader = loader_for(send)
    loader.load(WRITES)
    assert loader.written == len(WRITES)


def test_batches_are_bounded_in_bytes():
    sizes = []
    loader_for(lambda batch: sizes.append(len(batch)) or [DONE] * len(batch), size=MIB // 4).load(WRITES)
    assert max(sizes) == 4


@pytest.mark.parametrize(
    ("seconds_for", "size"),
    [(lambda writes: writes / 1024, 819), (lambda writes: 2, 100), (lambda writes: 0.25, 4000)],
    ids=["slow writes", "a distant leader", "a short batch waits as long as a full one"],
)
def test_batches_fit_the_time_that_they_take(monkeypatch, seconds_for, size):
    now, sizes = [0.0], []
    monkeypatch.setattr("tao.bulk.loader.monotonic", lambda: now[0])

    def send(batch):
        now[0] += seconds_for(len(batch))
        sizes.append(len(batch))
        return [DONE] * len(batch)

    loader_for(send, size=64).load((1, number) for number in range(30_000))
    assert max(sizes[1:]) == sizes[-2] == size


def test_a_batch_of_shuffled_input_touches_few_lists():
    batches = []
    loader = loader_for(lambda batch: batches.append(batch) or [DONE] * len(batch))
    loader.load((number % 1000, number) for number in range(20_000))
    assert sum(len({owner for owner, _ in batch}) for batch in batches) <= 1000 + len(batches)


def test_reading_keeps_a_bounded_way_ahead_of_writing():
    def writes():
        for number in range(2000):
            ahead.append(number - loader.written)
            yield number % 50, number

    ahead = []
    loader = loader_for(lambda batch: [DONE] * len(batch), size=MIB // 8)
    loader.load(writes())
    assert max(ahead) * MIB // 8 <= 24 * MIB


def test_batches_shrink_to_a_lower_limit():
    def send(batch):
        if len(batch) > 30:
            raise InvalidArgument("too many operations")
        return [DONE] * len(batch)

    loader = loader_for(send)
    loader.load(WRITES)
    assert loader.written == len(WRITES)


@pytest.mark.parametrize(
    ("code", "error"), [(ErrorCode.UNAVAILABLE, Unavailable), (ErrorCode.DENIED, Denied)]
)
def test_a_lasting_failure_stops_an_endless_input(code, error):
    loader = loader_for(lambda batch: [failed(code)] * len(batch), size=64, retry_for_s=0.05)
    with pytest.raises(error, match="because"):
        loader.load(iter(lambda: (1, 1), None))
    assert loader.written == 0


def test_what_came_before_a_bad_row_is_written():
    def writes():
        yield from WRITES[:7]
        raise ValueError("bad row")

    loader = loader_for(lambda batch: [DONE] * len(batch))
    with pytest.raises(ValueError, match="bad row"):
        loader.load(writes())
    assert loader.written == 7
