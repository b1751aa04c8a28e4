"""Judges what transactions leave in the databases and the caches."""

from contextlib import suppress
from functools import partial
from time import monotonic

from tao import TaoError
from tao.catalog.types import read_unique_fields
from tao.model.types.unique import unpack_owner
from tao.model.values import unpack_fields
from tests.faults.judging.history import Kind, Op, Seen
from tests.faults.judging.rules import Rule, Violation
from tests.faults.judging.survey import select
from tests.faults.workload import cells
from tests.support import wait_until
from tests.support.connection import Connection

_RECORDS = "SELECT slot, id_high, id_low FROM tao_transaction"
_OUTBOX = "SELECT slot, assoc_type, from_id, to_id FROM tao_outbox"
_OBJECTS = f"SELECT slot, id, data, version FROM tao_object WHERE object_type = {cells.ACCOUNT}"
_EDGES = f"""SELECT slot, assoc_type, from_id, to_id, data, version FROM tao_edge
    WHERE assoc_type < 0 OR assoc_type IN {cells.FORWARDS + cells.BACKWARDS}"""
_AT_REST_S = 20


def check_ended_in_time(databases, lease_s):
    """Call it once every shard has a leader. Each transaction that is stored now must end in time."""
    old = _all_rows(databases, _RECORDS)
    try:
        wait_until(lambda: not old & _all_rows(databases, _RECORDS), timeout=lease_s + 1)
    except AssertionError:
        return [Violation(Rule.ENDS, f"{old & _all_rows(databases, _RECORDS)} outlived {lease_s + 1} s")]
    return []


def check_at_rest(clients, databases, cluster, addresses):
    """The clients must be at rest. The rows join their history, as a strong read of every cell."""

    def read():
        placements = cluster.view().layout.slots.placements
        return _all_rows(databases, _RECORDS) | _all_rows(databases, _OUTBOX), *(
            sorted(
                row for name, slot, *row in _all_rows(databases, query) if placements[slot].database == name
            )
            for query in (_OBJECTS, _EDGES)
        )

    def read_if_still():
        """The rows are in several databases, and a call that has given up may yet commit."""
        return not (rows := read())[0] and rows == read() and rows

    began = monotonic()
    try:
        _, objects, edges = wait_until(read_if_still, timeout=_AT_REST_S)
    except AssertionError:
        return [Violation(Rule.ENDS, f"at rest, records or outbox rows are left: {read()[0]}")]
    accounts = [
        (id_, cells.seen_in_object(id_, unpack_fields(data), version)) for id_, data, version in objects
    ]
    forwards, backwards = (_seen_in_edges(edges, types) for types in (cells.FORWARDS, cells.BACKWARDS))
    stored = [*(seen for _, seen in accounts), *forwards]
    present, ops = {seen.cell for seen in stored}, clients.history.ops
    written = dict.fromkeys(cell for op in ops for cell in op.written or ())
    absent = [Seen(cell, None, 0) for cell in written if cell not in present]
    ops.append(
        Op(Kind.VIEW, (), "the rows", began=began, ended=monotonic(), strong=True, seen=stored + absent)
    )
    found = _check_entries(cluster.catalog.read(read_unique_fields), accounts, edges)
    if differing := set(forwards) ^ set(backwards):
        found.append(Violation(Rule.INVERSE, f"only one direction has each of {sorted(differing)}"))
    by_types = {None: stored, cells.FORWARDS: forwards, cells.BACKWARDS: backwards}
    return found + _check_caches(addresses, cells.everything_in(clients.groups.latest), by_types)


def _all_rows(databases, query):
    return {(name, *row) for name, database in databases.items() for row in select(database, query)}


def _seen_in_edges(edges, types):
    return [
        Seen(cells.edge_cell(*edge), data.decode(), version)
        for *edge, data, version in edges
        if edge[0] in types
    ]


def _check_entries(unique_fields, accounts, edges):
    index = unique_fields.ready(cells.ACCOUNT, cells.NAME)
    wanted = {(*index.entry_of(seen.name), id_) for id_, seen in accounts if seen.name}
    stored = {(*edge, unpack_owner(data)) for *edge, data, _ in edges if edge[0] < 0}
    if wanted == stored:
        return []
    return [Violation(Rule.UNIQUE, f"entries are missing: {wanted - stored}, or stray: {stored - wanted}")]


def _check_caches(addresses, questions, stored):
    """Each direction is held to its own rows, since lost commits can leave the two different."""
    wrong = {}

    def differences(question, results):
        rows, seen = stored[getattr(question, "types", None)], question.seen(results)
        asked = {each.cell for each in seen}
        return {each[:3] for each in seen if each.tag} ^ {each[:3] for each in rows if each.cell in asked}

    def agrees(node):
        answers = cells.answers_to(questions, node.read_batch(cells.queries_of(questions)).results)
        wrong[node.address] = [each for answer in answers for each in differences(*answer)]
        return not wrong[node.address]

    for address in addresses:
        wrong[address] = "an error"
        with Connection(address) as node, suppress(AssertionError):
            wait_until(partial(agrees, node), timeout=_AT_REST_S, ignoring=(TaoError, OSError))
    return [
        Violation(Rule.CONVERGES, f"{node} and the rows differ in {seen}")
        for node, seen in wrong.items()
        if seen
    ]
