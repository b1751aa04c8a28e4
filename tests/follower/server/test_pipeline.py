"""The order of one connection's calls, with no sockets and no time."""

from hypothesis import given, seed, settings
from hypothesis import strategies as st

from follower.server import pipeline as rules
from follower.server.pipeline import MAX_BATCH_WRITES, MAX_HELD_BYTES, MAX_WEIGHT, PendingCall, Pipeline


def call(name, keys, writes=0, kind="writes", in_order=True, weight=1, arrival=0):
    pending = PendingCall(name, 1, arrival, in_order)
    pending.keys, pending.deadline = keys and set(keys), arrival + 4
    pending.weight, pending.writes = weight, writes
    pending.is_write, pending.batch_kind = bool(writes), kind if writes else None
    return pending


def filled(*calls):
    pipeline = Pipeline()
    for each in calls:
        pipeline.add(each)
    return pipeline


def start(pipeline):
    return {"".join(each.request for each in job.calls): job for job in iter(pipeline.next_job, None)}


def finish(pipeline, job):
    pipeline.finish(job, [bytearray(each.request.encode()) for each in job.calls])
    return b"".join(pipeline.replies()).decode()


def test_calls_on_different_keys_overlap_and_are_answered_in_order():
    pipeline = filled(call("1", "a"), call("2", "b", writes=1), call("3", "a", writes=1))
    jobs = start(pipeline)
    assert list(jobs) == ["1", "2"]
    assert (finish(pipeline, jobs["2"]), start(pipeline)) == ("", {})
    assert finish(pipeline, jobs["1"]) == "12"
    assert finish(pipeline, start(pipeline)["3"]) == "3"


def test_writes_to_one_list_share_a_batch_unless_a_read_comes_between():
    pipeline = filled(*(call(name, "a", writes=name != "3") for name in "12345"))
    for expected in ("12", "3", "45"):
        [(names, job)] = start(pipeline).items()
        assert names == finish(pipeline, job) == expected


def test_a_batch_takes_no_write_that_is_late_large_or_of_another_kind():
    for second in (
        call("2", "a", writes=1, arrival=1),
        call("2", "a", writes=MAX_BATCH_WRITES),
        call("2", "a", writes=1, kind="pops"),
        call("2", "a", writes=1, kind=None),
        call("2", "ab", writes=1),  # It would make the batch wait for the read of b.
    ):
        assert list(start(filled(call("0", "b"), call("1", "a", writes=1), second))) == ["0", "1"]


def test_reads_wait_only_for_writes_and_a_write_for_all_reads_before_it():
    pipeline = filled(
        call("1", "a"), call("2", "a"), call("3", None), call("4", "a", 1), call("5", "a"), call("6", None)
    )
    reads = start(pipeline)
    assert list(reads) == ["1", "2", "3"]
    for job in reads.values():
        assert start(pipeline) == {}
        finish(pipeline, job)
    [(name, write)] = start(pipeline).items()
    assert name == finish(pipeline, write) == "4"
    assert list(start(pipeline)) == ["5", "6"]


def test_writes_that_may_touch_any_key_share_a_batch_only_with_their_kind():
    pipeline = filled(*(call(name, None, 1, kind) for name, kind in zip("12345", "aabba", strict=True)))
    for expected in ("12", "34", "5"):
        [(names, job)] = start(pipeline).items()
        assert names == finish(pipeline, job) == expected


def test_a_long_chain_of_calls_that_wait_for_each_other_stays_in_the_socket():
    pipeline = filled(*(call("x", "a", writes=number % 2) for number in range(rules.MAX_BLOCKED_JOBS)))
    assert pipeline.has_room(True, 1000)
    pipeline.add(call("x", "a"))
    assert not pipeline.has_room(True, 1000) and pipeline.has_room(False, 1000)
    finish(pipeline, pipeline.next_job())
    assert pipeline.has_room(True, 1000)


def test_a_call_out_of_order_waits_for_nothing():
    pipeline = filled(call("1", None, 1), call("2", "a", 1, in_order=False), call("3", "a", in_order=False))
    jobs = start(pipeline)
    assert [finish(pipeline, jobs[name]) for name in "312"] == ["3", "1", "2"]


def test_weight_and_waiting_replies_are_bounded_and_the_first_call_always_runs():
    pipeline = filled(call("1", "a", weight=MAX_WEIGHT + 1), call("2", "b"))
    assert (
        not pipeline.has_room(True, 100) and pipeline.has_room(False, 100) and not pipeline.has_room(False, 2)
    )
    [(name, job)] = start(pipeline).items()
    assert name == finish(pipeline, job) == "1"
    pipeline.add_reply(bytearray(MAX_HELD_BYTES), True)
    assert not pipeline.has_room(True, 100)
    pipeline.add(call("3", "c"))
    assert list(start(pipeline)) == ["2"]


def test_after_a_connection_is_lost_nothing_more_starts():
    pipeline = filled(call("1", "a"), call("2", "a", writes=1))
    [job] = start(pipeline).values()
    pipeline.abandon()
    assert (pipeline.request_bytes, finish(pipeline, job), start(pipeline), pipeline.request_bytes) == (
        1,
        "",
        {},
        0,
    )


KEYS = st.none() | st.sets(st.sampled_from("abc"), min_size=1)
CALLS = st.tuples(
    KEYS,
    st.integers(0, 1),
    st.sampled_from(["writes", "writes", "pops", None]),
    st.sampled_from([1, rules.MAX_WEIGHT]),
)


@seed(2)
@settings(max_examples=400, deadline=None, database=None)
@given(st.lists(CALLS | st.integers(0, 3) | st.just("start"), max_size=25))
def test_no_call_passes_one_that_it_could_observe(steps):
    pipeline, calls, running, ended, replies = Pipeline(), {}, [], set(), ""

    def start_all():
        for names, job in start(pipeline).items():
            running.append((names, job))
            assert list(names) == sorted(names)
            for name in names:
                for earlier in (each for each in calls if each < name and each not in ended):
                    one, other = calls[earlier], calls[name]
                    shared = (one.keys or set("abc")) & (other.keys or set("abc"))
                    batched = earlier in names and one.batch_kind and one.batch_kind == other.batch_kind
                    assert not shared or batched or not (one.is_write or other.is_write)

    def end(index):
        names, job = running.pop(index % len(running))
        ended.update(names)
        return finish(pipeline, job)

    for step in steps:
        if step == "start":
            start_all()
        elif isinstance(step, int):
            replies += end(step) if running else ""
        else:
            keys, writes, kind, weight = step
            name = chr(ord("A") + len(calls))
            calls[name] = call(name, keys, writes, kind, weight=weight)
            pipeline.add(calls[name])
    while start_all() or running:
        replies += end(0)
    assert replies == "".join(calls)
    assert (pipeline.calls, pipeline.request_bytes, pipeline.held_bytes, pipeline.latest) == (0, 0, 0, {})
