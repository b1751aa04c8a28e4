"""Judges a history against tao's promises. It does no I/O, and knows nothing of how they are kept.

Every put has data of its own, so a read names the write that it saw. A read must see a *floor* of
writes, which depends on what it asked for. It is stale if what it saw is certainly older than one of
them: by version, or because it was acknowledged before the other began. A write whose outcome is
unknown may take effect until its time is up, or never: see `History.settled_at`.
"""

from bisect import bisect_left
from collections import Counter, defaultdict
from itertools import accumulate, pairwise

from tests.faults.judging import once
from tests.faults.judging.answers import check_answers
from tests.faults.judging.history import COMMIT_ALLOWANCE_S, Kind, Op
from tests.faults.judging.rules import Rule, Violation
from tests.faults.judging.transactions import serializability

# A lease, a silent stream and a slow machine, together, hide a write from a node for less than this.
UNNOTICED_S = 8.0
ROWS = "the rows"


def check(history):
    edges, counters = defaultdict(list), defaultdict(list)
    for op in history.ops:
        if op.kind in (Kind.ADD, Kind.TOTAL):
            counters[op.key].append(op)
        elif op.kind in (Kind.PUT, Kind.DELETE, Kind.READ):
            edges[history.pair_of(op.key)].append(op)
    written = {op.key for ops in edges.values() for op in ops if op.is_write}
    for survey in history.surveys:
        found = _edges_of(survey)
        for key in written | found.keys():
            data, version = found[key][1:3] if key in found else (None, None)
            edges[history.pair_of(key)].append(_look(Kind.READ, key, survey, data, version))
        for key in counters.keys() | survey.totals.keys():
            counters[key].append(_look(Kind.TOTAL, key, survey, survey.totals.get(key, 0)))
    return [
        *(each for key, ops in edges.items() for each in _check_edge(history, key, ops)),
        *(each for ops in counters.values() for each in _check_counter(history, ops)),
        *(each for survey in history.surveys for each in check_survey(history, survey)),
        *_check_unchanged(history),
        *once.check_mints(history),
        *once.check_pops(history),
        *once.check_repeats(history),
        *serializability.check(history.ops),
        *check_answers(history),
        *_check_commits(history),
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
    if op.kind is Kind.VIEW:
        return "strong view" if op.strong else "view"
    if op.kind is Kind.POP and not op.value:
        return "empty pop"
    return "strong" if op.strong else "ticket" if op.ticket_of else op.kind.value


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


def _check_edge(history, edge, ops):
    versioned = edge[0] not in history.inverses  # The two directions of a pair count versions apart.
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

    settled = {op: history.settled_at(op) for op in ops if op.is_write}
    # These were seen, so they had been committed by the time that they settled.
    seen_unknown = [put for put in versions if not put.ok]

    for first, second in pairwise(sorted(versions, key=versions.get)):
        if versions[first] == versions[second] or (second.ok and second.ended < first.began):
            yield Violation(Rule.ONE_WRITER, f"versions are out of order: {first}, {second}")
        elif settled[second] < first.began:
            yield Violation(Rule.IN_TIME, f"{second} landed after {first}")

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
            floor += [(put, Rule.IN_TIME) for put in seen_unknown if settled[put] < read.began]
        for write, rule in floor:
            sources = [source for source in sources if not older(source, write)]
            # With no source at all, the read saw the edge as it was before any write.
            if not sources:
                yield Violation(rule, f"{read} missed {write}")
                break
        else:
            if floor and all(settled[source] < max(write.began for write, _ in floor) for source in sources):
                yield Violation(Rule.IN_TIME, f"{read} saw one of {sources}, which must have landed late")


def _check_counter(history, ops):
    attempts = sorted(op.began for op in ops if op.is_write and op.may_apply)
    settled = sorted(history.settled_at(op) for op in ops if op.is_write and op.may_apply)
    unknown = sorted(history.settled_at(op) for op in ops if op.is_write and op.may_apply and not op.ok)
    never_applied = 0  # Or each unknown outcome would excuse one double count for ever.
    seen = sorted((op for op in ops if op.ok), key=lambda op: op.ended)
    ends = [op.ended for op in seen]
    highest = [0, *accumulate((op.value for op in seen), max)]
    by_value, latest_of = {}, {}
    for op in seen:
        if (excess := op.value - bisect_left(attempts, op.ended) + never_applied) > 0:
            yield Violation(Rule.NO_INVENTION, f"an add landed twice, late or though refused, before {op}")
            never_applied -= excess  # Or every later total would be reported too.
        if op.is_write or op.strong or op.client == ROWS:
            # An acknowledged write that the total lacks is a lost update, and is reported as that below.
            lacking = bisect_left(settled, op.began) + op.is_write - op.value
            never_applied = max(never_applied, min(lacking, bisect_left(unknown, op.began)))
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
    for edge in sorted(survey.queued):
        if (inverse := history.inverse_of(edge)) and inverse not in survey.queued:
            yield Violation(Rule.INVERSE, f"{edge} is stored, but {inverse} is not")


def _check_unchanged(history):
    for earlier, later in pairwise(history.surveys):
        for key, rows in earlier.lists.items():
            now = later.lists.get(key, [])
            kept = {row.data for row in rows} & {row.data for row in now}
            if [row for row in rows if row.data in kept] != [row for row in now if row.data in kept]:
                yield Violation(Rule.UNCHANGED, f"list {key} was {rows}, and is {now}")


def _check_commits(history):
    for op in history.ops:
        sent = history.commits_sent.get(op.value) if op.kind is Kind.PUT else None
        if sent is not None and sent > op.expires + COMMIT_ALLOWANCE_S:
            yield Violation(Rule.IN_TIME, f"a commit was sent {sent - op.expires:.2f} s too late for {op}")


def _check_deposed(history):
    for node, ids, began, ended in history.deposed:
        for op in history.ops:
            meanwhile = op.node == node and began < op.began and op.ended < ended
            if meanwhile and op.is_write and op.ok and op.key[1] in ids and op.key[0] not in history.inverses:
                yield Violation(Rule.ONE_WRITER, f"a deposed leader acknowledged {op}")
