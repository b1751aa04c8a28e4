"""Reading the rows with plain SQL, and asking every node the same."""

from collections import defaultdict
from contextlib import suppress
from functools import partial
from time import monotonic

from tao import CountQuery, PageQuery, Query, TaoError
from tao.client.requests import calls
from tao.model.values import unpack_fields
from tests.faults.judging import checker
from tests.faults.judging.history import Row, Survey
from tests.faults.workload import graph
from tests.support import wait_until
from tests.support.connection import Connection

_EDGES = """SELECT slot, assoc_type, from_id, to_id, data, version, id, time_ms FROM tao_edge
    WHERE NOT hidden AND assoc_type BETWEEN 0 AND 99 ORDER BY time_ms DESC, seq DESC"""
# One statement is one snapshot. A slot that is being copied in, or cleared away, is nobody's to read.
_MISCOUNTS = """SELECT assoc_type, from_id, SUM(counted), SUM(found) FROM (
        SELECT slot, assoc_type, from_id, edge_count AS counted, 0 AS found FROM tao_list
        UNION ALL SELECT slot, assoc_type, from_id, 0, 1 FROM tao_edge WHERE NOT hidden
    ) AS parts JOIN tao_fence USING (slot) WHERE state <= 2
    GROUP BY assoc_type, from_id HAVING SUM(counted) <> SUM(found)"""


def select(database, statement):
    return database.read(lambda connection: connection.exec_driver_sql(statement).all())


def find_miscounts(database):
    return [((each[0], each[1]), int(each[2]), int(each[3])) for each in select(database, _MISCOUNTS)]


def take_survey(history, read_rows, addresses, lists, wait_s):
    """Nodes are asked until they agree with the rows, or the time is up.

    Narrow questions are settled first. A wider one may miss, and its fill would repair a stale entry.
    """
    hot = [(graph.PLAIN, from_id) for from_id in graph.HOT]
    stages = [
        [("count", key) for key in lists] + [("total", counter) for counter in graph.COUNTERS],
        [("ids", key, 5) for key in hot],
        [("rows", key, 5) for key in lists],
        [("rows", key, 10_000) for key in lists if key[1] not in graph.COLD],
    ]
    began = monotonic()
    while True:
        survey = Survey(began, began, *read_rows())
        for address in addresses:
            answers = survey.answers[address] = {}
            with Connection(address) as node:
                for questions in stages:
                    agrees = partial(_agrees, survey, node, questions, answers)
                    with suppress(AssertionError):  # The checker will say what differs.
                        wait_until(agrees, timeout=min(1, began + wait_s - monotonic()))
                        continue
                    break
        survey.ended = monotonic()
        # The rows can still change: a write of unknown outcome may land, or an inverse be caught up.
        if survey.ended > began + wait_s or not any(checker.check_survey(history, survey)):
            return survey


def rows_of(databases, slot_map):
    lists, totals, minted, queued = defaultdict(list), {}, defaultdict(list), set()
    counters = {id_: (how, id_) for how, id_ in graph.COUNTERS if how != graph.SWAP_EDGE}
    for name in sorted({span.placement.database for span in slot_map.ranges}):
        for slot, assoc_type, from_id, *row in select(databases[name], _EDGES):
            if slot_map.placements[slot].database != name or assoc_type == graph.STEADY:
                continue
            if assoc_type == graph.TALLY:
                totals[graph.SWAP_EDGE, from_id] = int(Row(*row).data)
            elif graph.is_queued(edge := (assoc_type, from_id, Row(*row).to_id)):
                queued.add(edge)
            else:
                lists[assoc_type, from_id].append(Row(*row))
        for slot, id_, data in select(databases[name], "SELECT slot, id, data FROM tao_object"):
            if slot_map.placements[slot].database != name:
                continue
            fields = unpack_fields(data)
            if id_ in counters:
                totals[counters[id_]] = fields["n"]
            elif graph.TAG in fields:
                minted[fields[graph.TAG]].append(id_)
    return dict(lists), totals, dict(minted), queued


def _agrees(survey, node, questions, answers):
    try:
        answers.update(zip(questions, _ask(node, questions), strict=True))
    except (TaoError, OSError) as error:
        answers.update(dict.fromkeys(questions, repr(error)))
    return all(answers[question] == survey.expected(question) for question in questions)


def _ask(node, questions):
    if questions[0][0] == "ids":
        return [node.call(calls.LIST_ASSOC, *key, 0, limit) for _, key, limit in questions]
    results = node.read_batch([_query(*question) for question in questions]).results
    return [_answer(question[0], result) for question, result in zip(questions, results, strict=True)]


def _query(what, key, limit=None):
    if what == "total":
        return graph.counter_query(key)
    return Query(count=CountQuery(*key)) if what == "count" else Query(page=PageQuery(*key, limit))


def _answer(what, result):
    if what == "rows":
        return [Row(edge.to_id, edge.data, edge.version, edge.id, edge.time) for edge in result.edges]
    return result.count if what == "count" else graph.counter_in(result)[0]
