"""The checker, on made-up histories. Each bad one differs from a good one in a single respect."""

import pytest

from tests.faults.judging.checker import UNNOTICED_S, check_traffic
from tests.faults.judging.history import Deposed, Kind, Outage, Outcome, Survey
from tests.faults.judging.made_up import COUNTER, LIST, add, broken, delete, op, put, read, row, survey, total
from tests.faults.judging.rules import Rule


def test_a_cached_read_may_lag():
    assert not broken(put(0, b"a"), put(1, b"b"), read(2, b"a"), read(3, None))


@pytest.mark.parametrize("stale", [None, b"a"])
@pytest.mark.parametrize("rule", [Rule.OWN_WRITES, Rule.STRONG, Rule.TICKET])
def test_a_read_must_see_its_floor(rule, stale):
    first, second = put(0, b"a"), put(1, b"b")
    demand = {
        Rule.OWN_WRITES: {"client": "writer"},
        Rule.STRONG: {"strong": True},
        Rule.TICKET: {"ticket_of": second},
    }[rule]
    assert not broken(first, second, read(2, b"b", **demand))
    assert broken(first, second, read(2, stale, **demand)) == {rule}


def test_a_ticket_demands_nothing_of_later_writes():
    first = put(0, b"a")
    assert not broken(first, put(1, b"b"), read(2, b"a", ticket_of=first))


def test_overlapping_writes_are_ordered_by_their_versions_alone():
    assert not broken(put(0, b"a"), put(0, b"b"), read(2, b"a", strong=True))
    assert broken(put(0, b"a", version=1), put(0, b"b", version=2), read(2, b"a", strong=True)) == {
        Rule.STRONG
    }


def test_a_strong_read_does_not_go_back_on_what_another_has_seen():
    writes = put(0, b"a", version=1), put(1, b"b", outcome=Outcome.UNKNOWN)
    assert not broken(*writes, read(3, b"a", strong=True))
    assert broken(*writes, read(2, b"b", version=2), read(3, b"a", strong=True)) == {Rule.STRONG}


def test_a_reply_that_is_long_stale_must_say_so():
    assert not broken(put(0, b"a"), read(UNNOTICED_S + 1, None, degraded=True), read(1, None, degraded=False))
    assert broken(put(0, b"a"), read(UNNOTICED_S + 1, None, degraded=False)) == {Rule.DEGRADED}


def test_an_acknowledged_write_must_be_in_the_rows():
    assert not broken(put(0, b"a"), surveys=[survey(row(b"a"))])
    assert broken(put(0, b"a"), surveys=[survey()]) == {Rule.DURABLE}
    assert broken(delete(0), put(1, b"a"), surveys=[survey()]) == {Rule.DURABLE}


def test_a_deleted_edge_must_not_come_back():
    assert not broken(put(0, b"a"), delete(1), surveys=[survey()])
    assert broken(put(0, b"a"), delete(1), surveys=[survey(row(b"a"))]) == {Rule.DURABLE}


@pytest.mark.parametrize("rows", [[row(b"a")], [row(b"b")]])
def test_a_write_of_unknown_outcome_may_land_late_or_never(rows):
    assert not broken(put(0, b"a", outcome=Outcome.UNKNOWN), put(1, b"b"), surveys=[survey(*rows)])


def test_a_write_of_unknown_outcome_stays_once_it_has_been_seen():
    assert broken(put(0, b"a", outcome=Outcome.UNKNOWN), read(1, b"a"), surveys=[survey()]) == {Rule.DURABLE}


def test_a_refused_write_must_never_take_effect():
    assert broken(put(0, b"a", outcome=Outcome.REFUSED), read(1, b"a")) == {Rule.NO_INVENTION}
    assert broken(put(0, b"a"), delete(1, outcome=Outcome.REFUSED), surveys=[survey()]) == {Rule.DURABLE}


def test_nothing_is_seen_before_it_is_written_or_applied_twice():
    assert broken(read(0, b"a"), put(1, b"a")) == {Rule.NO_INVENTION}
    assert broken(surveys=[survey(row(b"a"))]) == {Rule.NO_INVENTION}
    assert broken(put(0, b"a", version=1), read(1, b"a", version=2)) == {Rule.NO_INVENTION}


@pytest.mark.parametrize("version", [1, 2])
def test_versions_rise_with_time(version):
    assert broken(put(0, b"a", version=2), put(1, b"b", version=version)) == {Rule.ONE_WRITER}


def test_a_deposed_leader_must_not_acknowledge():
    deposed = [Deposed("node", frozenset([5]), 1, 3)]
    assert not broken(put(0.9, b"a"), put(2, b"b", outcome=Outcome.REFUSED), put(2.9, b"c"), deposed=deposed)
    assert broken(put(2, b"a"), deposed=deposed) == {Rule.ONE_WRITER}


@pytest.mark.parametrize(
    ("question", "right", "wrong"),
    [(("count", LIST), 1, 0), (("ids", LIST, 5), [6], []), (("rows", LIST, 5), [row(b"a")], [row(b"old")])],
)
def test_every_node_must_agree_with_the_rows(question, right, wrong):
    def answering(answer):
        return broken(put(0, b"a"), surveys=[survey(row(b"a"), answers={"node": {question: answer}})])

    assert (answering(right), answering(wrong)) == (set(), {Rule.CONVERGES})


def test_an_untouched_edge_keeps_its_id_and_place():
    def after(*rows):
        before = survey(row(b"a"), row(b"b", 7), at=50)
        return broken(put(0, b"a"), put(0, b"b", key=(*LIST, 7)), surveys=[before, survey(*rows)])

    assert not after(row(b"a"), row(b"b", 7))
    assert after(row(b"b", 7), row(b"a")) == after(row(b"a", id_=2), row(b"b", 7)) == {Rule.UNCHANGED}


def test_both_directions_are_one_edge():
    inverses, backwards = {1: 2, 2: 1}, (2, 6, 5)
    whole = Survey(99, 100, {LIST: [row(b"a")], (2, 6): [row(b"a", 5)]})
    unknown = put(0, b"a", outcome=Outcome.UNKNOWN)
    assert not broken(put(0, b"a"), surveys=[whole], inverses=inverses)
    assert broken(unknown, surveys=[survey(row(b"a"))], inverses=inverses) == {Rule.INVERSE}
    assert broken(put(0, b"a"), delete(1, key=backwards), surveys=[whole], inverses=inverses) == {
        Rule.DURABLE
    }


def test_a_counter_loses_no_update_and_invents_none():
    def ending_at(value, *ops):
        return broken(*ops, surveys=[survey(totals={COUNTER: value})])

    adds = add(0, 1), add(1, None, outcome=Outcome.UNKNOWN), add(2, 2, outcome=Outcome.CONFLICT)
    assert ending_at(1, *adds) == ending_at(2, *adds) == set()
    assert ending_at(0, *adds) == {Rule.DURABLE}
    assert ending_at(3, *adds) == {Rule.NO_INVENTION}
    assert ending_at(1, add(0, 1), add(0, 1)) == {Rule.NO_LOST_UPDATE}


def test_reads_of_a_counter_have_floors_too():
    first = add(0, 1)
    assert not broken(first, total(1, 0), total(1, 1, strong=True))
    assert broken(first, total(1, 0, strong=True)) == {Rule.STRONG}
    assert broken(first, total(1, 0, ticket_of=first)) == {Rule.TICKET}
    assert broken(first, total(1, 0, client="writer")) == {Rule.OWN_WRITES}


def test_only_an_outage_excuses_silence():
    silent = op(Kind.HIT, 1, outcome=Outcome.SILENT)
    assert not broken(silent, outages=[Outage("node", 0, 2)])
    assert broken(silent, outages=[Outage("other", 0, 2), Outage("node", 3, 4)]) == {Rule.ANSWERS}
    assert broken(put(0, b"a", outcome=Outcome.WRONG)) == {Rule.ANSWERS}


def test_a_cached_read_must_succeed():
    assert not broken(op(Kind.HIT, 0, True))
    assert broken(op(Kind.HIT, 0, outcome=Outcome.REFUSED)) == broken(op(Kind.HIT, 0, False)) == {Rule.HITS}


def test_a_miscount_is_reported():
    assert broken(miscounts=[(LIST, 2, 1)]) == {Rule.COUNT}


def test_failed_calls_are_not_traffic():
    ops = [put(0, b"a"), put(1, b"b", outcome=Outcome.REFUSED), read(2, b"a", strong=True)]
    assert not check_traffic(ops, {"put": 1, "strong": 1})
    assert [rule for rule, _ in check_traffic(ops, {"put": 2, "ticket": 1})] == [Rule.TRAFFIC] * 2
