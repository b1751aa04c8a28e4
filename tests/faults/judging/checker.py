"""Judges a history against tao's promises. It does no I/O, and knows nothing of how they are kept.

Every put has data of its own, so a read names the write that it saw. A read must see a *floor* of
writes, which depends on what it asked for. It is stale if what it saw is certainly older than one of
them: by version, or because it was acknowledged before the other began. A write whose outcome is
unknown may take effect at any later time, or never.
"""

from bisect import bisect_left
from collections import Counter, defaultdict
from enum import StrEnum
from itertools import accumulate, pairwise
from typing import NamedTuple

from tests.faults.judging.history import Kind, Op, Outcome

# A lease, a silent stream and a slow machine, together, hide a write from a node for less than this.
UNNOTICED_S = 8.0
ROWS = "the rows"


class Rule(StrEnum):
    DURABLE = "an acknowledged write survives"
    NO_INVENTION = "only writes that may have been applied are seen, and each once"
    COUNT = "a list's count equals its rows"
    ONE_WRITER = "one leader commits to a slot at a time"
    OWN_WRITES = "a caller reads its own writes"
    TICKET = "a read is as fresh as its ticket"
    STRONG = "a strong read sees everything that came before it"
    DEGRADED = "a stale reply says that it is degraded"
    CONVERGES = "every node converges on the rows"
    HITS = "cached reads go on"
    ANSWERS = "a running node answers in time, with a result or a fitting error"
    NO_LOST_UPDATE = "increments and conditional writes lose no update"
    INVERSE = "an edge and its inverse agree"
    UNCHANGED = "an edge that nobody writes keeps its id, time and place"
    ATOMIC = "an atomic batch is applied whole or not at all"
    POPPED_ONCE = "no popped edge is given twice"
    TRAFFIC = "there was enough traffic to tell"


class Violation(NamedTuple):
    rule: Rule
    detail: str


def check(history):
    edges, counters = defaultdict(list), defaultdict(list)
    for op in history.ops:
        if op.kind in (Kind.ADD, Kind.TOTAL):
            counters[op.key].append(op)
        elif op.kind is not Kind.HIT:
            edges[_pair(history, op.key)].append(op)
    written = {op.key for ops in edges.values() for op in ops if op.is_write}
    for survey in history.surveys:
        found = _edges_of(survey)
        for key in written | found.keys():
            data, version = found[key][1:3] if key in found else (None, None)
            edges[_pair(history, key)].append(_look(Kind.READ, key, survey, data, version))
        for key in counters.keys() | survey.totals.keys():
            counters[key].append(_look(Kind.TOTAL, key, survey, survey.totals.get(key, 0)))
    return [
        *(each for key, ops in edges.items() for each in _check_edge(ops, key[0] not in history.inverses)),
        *(each for ops in counters.values() for each in _check_counter(ops)),
        *(each for survey in history.surveys for each in check_survey(history, survey)),
        *_check_unchanged(history),
        *_check_answers(history),
        *_check_deposed(history),
        *(Violation(Rule.COUNT, f"(list, count, rows) was {each}") for each in history.miscounts),
    ]


def traffic(ops):
    """How many calls of each sort succeeded."""
    return Counter(_sort_of(op) for op in ops if op.ok)


def check_traffic(ops, wanted):
    seen = traffic(ops)
    return [
        Violation(Rule.TRAFFIC, f"{seen[sort]} of {least} successful calls of the sort {sort!r}")
        for sort, least in wanted.items()
        if seen[sort] < least
    ]


def _sort_of(op):
    if op.kind is Kind.ADD:
        return op.key[0]
    return "strong" if op.strong else "ticket" if op.ticket_of else op.kind.value


def _pair(history, edge):
    return min(edge, history.inverse_of(edge) or edge)


def _edges_of(survey):
    return {(*key, row.to_id): row for key, rows in survey.lists.items() for row in rows}


def _look(kind, key, survey, value, version=None):
    return Op(kind, key, ROWS, began=survey.began, ended=survey.ended, value=value, version=version)


def _why_it_must_see(read, write):
    """The rule by which this read must reflect this acknowledged write, if there is one."""
    if write.ended >= read.began:
        return None
    if read.client == ROWS:
        return Rule.DURABLE
    if write.key != read.key:  # The direction that the writer did not name may follow later.
        return None
    if write is read.ticket_of:
        return Rule.TICKET
    if read.strong:
        return Rule.STRONG
    if write.client == read.client:
        return Rule.OWN_WRITES
    if read.degraded is False and write.ended < read.began - UNNOTICED_S:
        return Rule.DEGRADED
    return None


def _check_edge(ops, versioned):
    """`versioned` is false for a pair of inverses, whose two directions count versions apart."""
    puts = {op.value: op for op in ops if op.kind is Kind.PUT}
    deletes = [op for op in ops if op.kind is Kind.DELETE and op.may_apply]
    acknowledged = [op for op in ops if op.is_write and op.ok]
    reads = [op for op in ops if op.kind is Kind.READ and op.ok]
    versions = {}
    for op in acknowledged + reads:
        put = puts.get(op.value)
        if versioned and op.version and put and versions.setdefault(put, op.version) != op.version:
            yield Violation(Rule.NO_INVENTION, f"{put} was applied again: {op}")

    def older(first, second):
        if first in versions and second in versions:
            return versions[first] < versions[second]
        return first.ok and first.ended < second.began

    for first, second in pairwise(sorted(versions, key=versions.get)):
        if versions[first] == versions[second] or (second.ok and second.ended < first.began):
            yield Violation(Rule.ONE_WRITER, f"versions are out of order: {first}, {second}")

    for read in reads:
        sources = deletes if read.value is None else [puts[read.value]] if read.value in puts else []
        sources = [op for op in sources if op.may_apply and op.began < read.ended]
        if read.value is not None and not sources:
            yield Violation(Rule.NO_INVENTION, f"{read} saw {puts.get(read.value, 'what nobody wrote')}")
            continue
        floor = [(write, rule) for write in acknowledged if (rule := _why_it_must_see(read, write))]
        if read.strong or read.client == ROWS:  # What anyone has seen is committed, acknowledged or not.
            rule = Rule.STRONG if read.strong else Rule.DURABLE
            earlier = {seen.value for seen in reads if seen.key == read.key and seen.ended < read.began}
            floor += [(puts[value], rule) for value in earlier & puts.keys()]
        for write, rule in floor:
            sources = [source for source in sources if not older(source, write)]
            # With no source at all, the read saw the edge as it was before any write.
            if not sources:
                yield Violation(rule, f"{read} missed {write}")
                break


def _check_counter(ops):
    attempts = sorted(op.began for op in ops if op.is_write and op.may_apply)
    seen = sorted((op for op in ops if op.ok), key=lambda op: op.ended)
    ends = [op.ended for op in seen]
    highest = [0, *accumulate((op.value for op in seen), max)]
    by_value, latest_of = {}, {}
    for op in seen:
        if op.value > bisect_left(attempts, op.ended):
            yield Violation(Rule.NO_INVENTION, f"{op} counts more than was ever added")
        before = highest[bisect_left(ends, op.began)]
        if op.is_write:
            latest_of[op.client] = op
            if by_value.setdefault(op.value, op) is not op or op.value <= before:
                yield Violation(Rule.NO_LOST_UPDATE, f"{op} reached a total that had been reached before")
            continue
        floor = [
            (write.value, _why_it_must_see(op, write))
            for write in (op.ticket_of, latest_of.get(op.client))
            if write
        ]
        if op.strong or op.client == ROWS:
            floor.append((before, Rule.STRONG if op.strong else Rule.DURABLE))
        for least, rule in floor:
            if rule and op.value < least:
                yield Violation(rule, f"{op} is below {least}")


def check_survey(history, survey):
    """What a survey shows by itself."""
    for node, answers in survey.answers.items():
        for question, answer in answers.items():
            if answer != (expected := survey.expected(question)):
                yield Violation(Rule.CONVERGES, f"{node} answers {question} with {answer}, not {expected}")
    found = _edges_of(survey)
    for edge, row in found.items():
        inverse = history.inverse_of(edge)
        if inverse and (inverse not in found or found[inverse].data != row.data):
            yield Violation(Rule.INVERSE, f"{edge} is {row}, but {inverse} is {found.get(inverse)}")


def _check_unchanged(history):
    for earlier, later in pairwise(history.surveys):
        for key, rows in earlier.lists.items():
            now = later.lists.get(key, [])
            kept = {row.data for row in rows} & {row.data for row in now}
            if [row for row in rows if row.data in kept] != [row for row in now if row.data in kept]:
                yield Violation(Rule.UNCHANGED, f"list {key} was {rows}, and is {now}")


def _check_answers(history):
    def excused(op):
        return any(
            outage.node == op.node and outage.began < op.ended and op.began < outage.ended
            for outage in history.outages
        )

    for op in history.ops:
        if op.outcome is Outcome.WRONG or (op.outcome is Outcome.SILENT and not excused(op)):
            yield Violation(Rule.ANSWERS, str(op))
        elif op.kind is Kind.HIT and op.outcome is not Outcome.SILENT and not (op.ok and op.value):
            yield Violation(Rule.HITS, str(op))


def _check_deposed(history):
    for node, ids, began, ended in history.deposed:
        for op in history.ops:
            meanwhile = op.node == node and began < op.began and op.ended < ended
            if meanwhile and op.is_write and op.ok and op.key[1] in ids and op.key[0] not in history.inverses:
                yield Violation(Rule.ONE_WRITER, f"a deposed leader acknowledged {op}")
