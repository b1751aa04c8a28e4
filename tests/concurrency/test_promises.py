"""A promise runs its callbacks at once, and always gets a result."""

import asyncio
from inspect import CORO_CLOSED, getcoroutinestate
from time import monotonic

from tao import ErrorCode
from tao.concurrency.background import result_of, wait_for_all
from tao.concurrency.promises import Promise, promise_of, resolved
from tao.routing.outcomes import decide_later
from tests.follower.server.serving import on_both_loops


def test_callbacks_run_at_once_and_in_order_and_only_the_first_result_counts():
    promise, seen = Promise(), []
    for name in "ab":
        promise.add_done_callback(lambda done, name=name: seen.append((name, done.result())))
    promise.add_done_callback(seen.append)
    promise.remove_done_callback(seen.append)
    assert not promise.done() and not seen
    promise.set_result(1)
    promise.set_result(2)
    promise.add_done_callback(lambda done: seen.append(("late", done.result())))
    assert promise.done() and seen == [("a", 1), ("b", 1), ("late", 1)]


def test_a_callback_that_crashes_keeps_the_result_from_no_other(caplog):
    promise, seen = Promise(), []
    promise.add_done_callback(lambda _done: 1 / 0)
    promise.add_done_callback(seen.append)
    promise.set_result(None)
    assert seen == [promise] and "ZeroDivisionError" in caplog.text


@on_both_loops
async def test_work_that_crashes_or_is_cancelled_still_gives_a_result():
    async def work(error):
        if error is not None:
            raise error
        return "done"

    promises = [promise_of(work(error), "crashed") for error in (None, KeyError, asyncio.CancelledError)]
    assert [await result_of(each) for each in promises] == ["done", "crashed", "crashed"]


@on_both_loops
async def test_waiting_for_promises_ends_at_the_deadline_and_leaves_them_pending():
    late = Promise()
    await wait_for_all([resolved(1), late], monotonic())
    assert not late.done()
    asyncio.get_running_loop().call_soon(late.set_result, 2)
    await wait_for_all([late], monotonic() + 3600)
    assert late.result() == 2


@on_both_loops
async def test_work_that_is_cancelled_before_it_starts_is_closed_and_gives_a_result():
    others, works = asyncio.all_tasks(), [asyncio.sleep(0), asyncio.sleep(0)]
    promises = promise_of(works[0], "crashed"), decide_later(works[1], 1)
    for task in asyncio.all_tasks() - others:
        task.cancel()
    crashed, [outcome] = [await result_of(each) for each in promises]
    assert (crashed, outcome.code) == ("crashed", ErrorCode.OUTCOME_UNKNOWN)
    assert {getcoroutinestate(work) for work in works} == {CORO_CLOSED}
