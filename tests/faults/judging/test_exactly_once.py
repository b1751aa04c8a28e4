"""The rules for writes that are sent again, on made-up histories."""

import pytest

from tao import WriteResult
from tests.faults.judging.answers import WAKING_S
from tests.faults.judging.checker import check
from tests.faults.judging.history import COMMIT_ALLOWANCE_S, History, Kind, Outage, Outcome, Span
from tests.faults.judging.made_up import COUNTER, add, broken, delete, op, put, read, row, survey, total
from tests.faults.judging.rules import Rule

UNKNOWN, REFUSED = {"outcome": Outcome.UNKNOWN}, {"outcome": Outcome.REFUSED}
TIMED_OUT = UNKNOWN | {"expires": 1}
IN_ALLOWANCE, TOO_LATE = 1 + COMMIT_ALLOWANCE_S - 0.1, 1 + COMMIT_ALLOWANCE_S + 0.1
QUEUE, INVERSES = (1, 5), {1: 2, 2: 1}


def mint(at, tag, id_=None, **details):
    return op(Kind.MINT, at, tag, ("tag", None), result=id_ and WriteResult(True, id_, 1), **details)


def push(at, to_id, **details):
    return op(Kind.PUSH, at, key=(*QUEUE, to_id), **details)


def pop(at, *to_ids, key=QUEUE, limit=1, **details):
    return op(Kind.POP, at, list(to_ids), key, limit=limit, **details)


def leaving(*to_ids):
    return [survey(queued={(*QUEUE, to_id) for to_id in to_ids})]


def test_an_increment_counts_once_and_a_refused_one_never():
    assert not broken(add(0, 1), add(1, None, **REFUSED), add(2, 2))
    assert broken(add(0, 1), add(1, None, **REFUSED), add(2, 3)) == {Rule.NO_INVENTION}
    assert broken(add(0, 2)) == {Rule.NO_INVENTION}


def test_an_increment_that_never_landed_excuses_no_later_double_count():
    unknown = add(0, None, **TIMED_OUT)
    assert not broken(unknown, add(IN_ALLOWANCE, 1), add(5, 3))
    assert not broken(unknown, add(TOO_LATE, 2), add(5, 3))
    assert broken(unknown, add(TOO_LATE, 1), add(5, 3)) == {Rule.NO_INVENTION}
    ending_at_one = [survey(totals={COUNTER: 1})]
    assert not broken(unknown, total(TOO_LATE, 0), surveys=ending_at_one)
    assert broken(unknown, total(TOO_LATE, 0, strong=True), surveys=ending_at_one) == {Rule.NO_INVENTION}


def test_a_double_count_is_reported_once():
    assert len(check(History([add(0, 2), add(1, 3), total(2, 3, strong=True)]))) == 1


def test_a_minted_object_exists_once_under_the_id_that_its_caller_got():
    def with_objects(*ids):
        return broken(mint(0, "a", 7), surveys=[survey(minted={"a": list(ids)} if ids else {})])

    assert not with_objects(7)
    assert with_objects(7, 8) == {Rule.NO_INVENTION}
    assert with_objects() == with_objects(8) == {Rule.DURABLE}


def test_a_mint_that_failed_leaves_what_its_error_allows():
    none, one = survey(at=50), survey(minted={"a": [7]})
    assert not broken(mint(0, "a", **TIMED_OUT), surveys=[none])
    assert not broken(mint(0, "a", **TIMED_OUT), surveys=[one])
    assert broken(mint(0, "a", **TIMED_OUT), surveys=[none, one]) == {Rule.IN_TIME}
    assert broken(mint(0, "a", **REFUSED), surveys=[one]) == broken(surveys=[one]) == {Rule.NO_INVENTION}


def test_a_popped_edge_goes_to_one_caller_and_leaves_the_list():
    assert not broken(push(0, 6), push(0, 7), pop(1, 6), pop(2), surveys=leaving(7))
    assert broken(push(0, 6), pop(1, 6), pop(2, 6)) == {Rule.POPPED_ONCE}
    assert broken(push(0, 6), pop(1, 6), surveys=leaving(6)) == {Rule.POPPED_ONCE}


def test_only_an_edge_that_was_pushed_is_popped_or_stored():
    assert not broken(push(0, 6, **UNKNOWN), pop(1, 6))
    assert broken(push(0, 6, **REFUSED), pop(1, 6)) == broken(pop(0, 6), push(1, 6)) == {Rule.NO_INVENTION}
    assert broken(push(0, 6, **REFUSED), surveys=leaving(6)) == {Rule.NO_INVENTION}


def test_both_directions_of_a_queued_edge_are_one_edge():
    backwards = pop(1, 5, key=(2, 6))
    assert not broken(push(0, 6), backwards, surveys=leaving(), inverses=INVERSES)
    assert broken(push(0, 6), backwards, pop(1, 6), inverses=INVERSES) == {Rule.POPPED_ONCE}
    assert broken(push(0, 6), surveys=leaving(6), inverses=INVERSES) == {Rule.INVERSE}


@pytest.mark.parametrize(
    ("suspect", "rules"),
    [
        (pop(6, limit=2, **UNKNOWN), set()),
        (pop(6, limit=1, **UNKNOWN), {Rule.NONE_VANISHES}),
        (pop(6, limit=2, **REFUSED), {Rule.NONE_VANISHES}),
        (pop(6, limit=2), {Rule.NONE_VANISHES}),
        (pop(6, limit=2, key=(1, 9), **UNKNOWN), {Rule.NONE_VANISHES}),
        (pop(0, limit=2, **TIMED_OUT), {Rule.NONE_VANISHES}),
    ],
    ids=["unknown", "over its limit", "refused", "answered", "of another list", "out of time"],
)
def test_edges_vanish_only_into_a_pop_of_unknown_outcome(suspect, rules):
    assert broken(push(5, 6), push(5, 7), suspect, surveys=leaving()) == rules


def test_the_blame_for_vanished_edges_is_shared_out_in_any_way_that_fits():
    either, only_first = pop(1, **UNKNOWN), pop(1, key=(2, 6), **UNKNOWN)
    assert not broken(push(0, 6), push(0, 7), either, only_first, surveys=leaving(), inverses=INVERSES)


def test_a_repeated_request_gives_its_first_result():
    first = put(0, b"a", result=WriteResult(True, 7, 1))
    assert not broken(first, op(Kind.REPEAT, 1, repeat_of=first, result=WriteResult(True, 7, 1)))
    second = op(Kind.REPEAT, 1, repeat_of=first, result=WriteResult(True, 7, 2))
    assert broken(first, second) == {Rule.FIRST_RESULT}


def test_a_put_does_not_land_after_its_time_was_up():
    def after_a_delete(at, **details):
        return broken(put(0, b"a", **TIMED_OUT), delete(at), surveys=[survey(row(b"a"))], **details)

    assert not after_a_delete(IN_ALLOWANCE)
    assert after_a_delete(TOO_LATE) == {Rule.IN_TIME}
    assert not after_a_delete(5, held_commits=[Span(0.5, 5)])
    assert after_a_delete(5, held_commits=[Span(0.5, 3), Span(TOO_LATE, 5)]) == {Rule.IN_TIME}


def test_nor_does_a_delete():
    assert not broken(delete(0, **TIMED_OUT), put(IN_ALLOWANCE, b"a"), surveys=[survey()])
    assert broken(delete(0, **TIMED_OUT), put(TOO_LATE, b"a"), surveys=[survey()]) == {Rule.IN_TIME}


def test_a_late_put_shows_in_its_version_or_in_a_strong_read_that_missed_it():
    late, seen = put(0, b"a", **TIMED_OUT), read(9, b"a", version=2)
    assert not broken(late, put(IN_ALLOWANCE, b"b", version=1), read(IN_ALLOWANCE, None, strong=True), seen)
    assert broken(late, put(TOO_LATE, b"b", version=1), seen) == {Rule.IN_TIME}
    assert broken(late, read(TOO_LATE, None, strong=True), seen) == {Rule.IN_TIME}


def test_a_commit_is_not_sent_after_its_time_was_up():
    assert not broken(put(0, b"a", **TIMED_OUT), commits_sent={b"a": IN_ALLOWANCE})
    assert broken(put(0, b"a", **TIMED_OUT), commits_sent={b"a": TOO_LATE}) == {Rule.IN_TIME}


@pytest.mark.parametrize("resends", [True, False])
def test_an_outcome_is_unknown_only_once_the_time_has_about_run_out(resends):
    def after(seconds, **details):
        return broken(
            put(0, b"a", lasts=seconds, timeout_s=10, expires=10, resends=resends, **UNKNOWN), **details
        )

    assert not after(9)
    assert after(7) == {Rule.KEEPS_TRYING}
    # Only its node can send a stock client's write again.
    assert after(7, outages=[Outage("node", 1, 2)]) == ({Rule.KEEPS_TRYING} if resends else set())


@pytest.mark.parametrize("failure", [UNKNOWN, REFUSED])
def test_no_call_fails_through_a_survivable_fault(failure):
    def during_one(call, **details):
        return broken(call, survivable=[Span(5, 10)], **details)

    assert during_one(put(4.9, b"a", **failure)) == during_one(read(9, None, **REFUSED)) == {Rule.NO_FAILURE}
    assert during_one(put(4, b"a", **failure)) == during_one(put(11, b"a", **failure)) == set()
    assert during_one(put(6, b"a", is_hasty=True, **failure)) == set()
    assert during_one(put(6, b"a", outcome=Outcome.CONFLICT)) == set()
    assert not during_one(put(6, b"a", **failure), outages=[Outage("node", 5, 6)])
    others = [Outage("other", 5, 9), Outage("node", 1, 5.9 - WAKING_S)]
    assert during_one(put(6, b"a", **failure), outages=others) == {Rule.NO_FAILURE}
