"""Judges the writes whose result cannot be had again by asking: minted ids, pops, and repeated requests.

Clients rest during a survey, so a call that began before a survey also ended before it.
"""

from collections import defaultdict

from tests.faults.judging.history import Kind
from tests.faults.judging.rules import Rule, Violation


def check_mints(history):
    mints = {op.value: op for op in history.ops if op.kind is Kind.MINT}
    never_applied = set()
    for survey in history.surveys:
        for tag, ids in survey.minted.items():
            op = mints.get(tag)
            if len(ids) > 1 or op is None or not op.may_apply:
                yield Violation(Rule.NO_INVENTION, f"objects {ids} come from {op or 'no call'}")
            elif op in never_applied:
                yield Violation(Rule.IN_TIME, f"object {ids[0]} appeared long after {op}")
        for tag, op in mints.items():
            ids = survey.minted.get(tag, [])
            if op.ok and op.ended < survey.began and op.result.id not in ids:
                yield Violation(Rule.DURABLE, f"{op} left the objects {ids}")
            elif not ids and history.settled_at(op) < survey.began:
                never_applied.add(op)


def check_pops(history):
    """Each edge is pushed only once, and may be popped from either of its two lists."""
    pushes = {history.pair_of(op.key): op for op in history.ops if op.kind is Kind.PUSH}
    pops = [op for op in history.ops if op.kind is Kind.POP]
    given = {}
    for pop in pops:
        for to_id in pop.value if pop.ok else ():
            edge = history.pair_of((*pop.key, to_id))
            if edge in given:
                yield Violation(Rule.POPPED_ONCE, f"{edge} went to {given[edge]} and to {pop}")
            elif not _may_have_pushed(pushes.get(edge), pop.ended):
                yield Violation(Rule.NO_INVENTION, f"{pop} gave {edge}, pushed by {pushes.get(edge)}")
            given.setdefault(edge, pop)
    for survey in history.surveys:
        stored = {history.pair_of(edge) for edge in survey.queued}
        taken = {edge for edge, pop in given.items() if pop.began < survey.began}
        for edge in sorted(stored):
            if edge in taken:
                yield Violation(Rule.POPPED_ONCE, f"{edge} is still stored after {given[edge]}")
            elif not _may_have_pushed(pushes.get(edge), survey.ended):
                yield Violation(Rule.NO_INVENTION, f"{edge} is stored, pushed by {pushes.get(edge)}")
        gone = [
            push
            for edge, push in pushes.items()
            if push.ok and push.ended < survey.began and edge not in stored and edge not in taken
        ]
        unknown = [pop for pop in pops if pop.may_apply and not pop.ok and pop.began < survey.began]
        for push in _unexplained(history, gone, unknown):
            yield Violation(Rule.NONE_VANISHES, f"nobody has the edge of {push}")


def check_repeats(history):
    for op in history.ops:
        if op.kind is Kind.REPEAT and op.ok and op.result != op.repeat_of.result:
            yield Violation(Rule.FIRST_RESULT, f"{op} repeats {op.repeat_of}")


def _may_have_pushed(push, by):
    return push is not None and push.may_apply and push.began < by


def _unexplained(history, gone, unknown_pops):
    """The pushes left over when each pop is blamed for as many as its limit allows: a bipartite matching."""
    blamed = defaultdict(list)

    def could_take(pop, push):
        lists = push.key[:2], (history.inverse_of(push.key) or push.key)[:2]
        return pop.key in lists and push.began < history.settled_at(pop)

    def blame(push, tried):
        for pop in unknown_pops:
            if pop in tried or not could_take(pop, push):
                continue
            tried.add(pop)
            others = blamed[pop]
            if len(others) == pop.limit:
                if (moved := next((other for other in others if blame(other, tried)), None)) is None:
                    continue
                others.remove(moved)
            others.append(push)
            return True
        return False

    return [push for push in gone if not blame(push, set())]
