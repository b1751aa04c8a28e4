"""The work of `tao import --from-db`: copy a range of keys, read it again, and mend what changed."""

import time
from collections.abc import Callable, Iterable

from tao.bulk.importer import EDGES, PREVIEW_ROWS, Report, from_lower_id
from tao.bulk.live.agreement import Agreement, BothSides, Difference, in_calls, precedence
from tao.bulk.live.checkpoint import Checkpoint, Position
from tao.bulk.live.edges import KeyRange, Pair, TableEdge, TableEdges
from tao.bulk.loader import Loader
from tao.bulk.progress import ShowProgress
from tao.bulk.refusals import describe_refusals
from tao.messages.public import EdgeAction, EdgeWrite
from tao.model.errors import SetupError, TaoError

_FEW_EDGES = 10
_ROWS_CHECKED_ON_RESUME = 20_000


def preview(source: TableEdges, rows_per_s: int | None, progress: ShowProgress) -> Report:
    """Reads the whole table, as a dry run reads a whole file, so that it gives the import's warnings."""
    first: list[TableEdge] = []
    with progress("Checking", "rows", source.table.estimated_rows(), lambda: source.rows):
        for span in source.ranges(None, rows_per_s):
            first += span.edges[: PREVIEW_ROWS - len(first)]
    return {
        **source.describe(None),
        "rows": source.rows,
        **describe_refusals(source.refusals),
        "first_rows": [EDGES.preview(_write_of(0, edge, source.undated_time)) for edge in first],
    }


def copy_table(
    agreement: Agreement,
    checkpoint: Checkpoint,
    rows_per_s: int | None,
    progress: ShowProgress,
    on_resume: Callable[[int, bool], object],
) -> Report:
    """`on_resume` is told how many rows an earlier run imported, and whether this one goes on after them."""
    began, source, position = time.monotonic(), agreement.source, checkpoint.load()
    copy, has_written = _Copy(agreement), position != Position()
    try:
        copy.take_back(position.unchecked, len(position.unchecked))
        holds = _still_holds(agreement, position, rows_per_s)
        if position.rows:
            on_resume(position.rows, holds)
        position = position if holds else Position()
        resumed_after = position.rows
        source.count_from(position.rows, position.tally)
        with progress("Copying", "rows", source.table.estimated_rows(), lambda: position.rows):
            for span in source.ranges(position.after, rows_per_s):
                position.unchecked = list(map(agreement.pair_of, span.edges))
                checkpoint.save(position)
                has_written |= bool(span.edges)
                copy.copy(span)
                position.advance(span.last, resumed_after + copy.loader.written, source.tally())
                checkpoint.save(position)
    except (TaoError, SetupError, KeyboardInterrupt) as error:
        cause = str(error) or "interrupted"
        if not has_written:
            checkpoint.remove()
            raise SetupError(f"{cause}. Nothing was imported.") from None
        advice = "Run the same command again to go on from there. After any other"
        if checkpoint.failure is not None:
            advice = f"{checkpoint.failure}, so importing again starts over. After that"
        advice += ", run `tao compare`: the last range may have brought back a deleted row"
        raise SetupError(f"{cause}. At least {position.rows:,} rows were imported. {advice}.") from None
    checkpoint.remove()
    return {
        "type": agreement.assoc_type,
        "rows": position.rows,
        "seconds": round(time.monotonic() - began, 3),
        "resumed_after": resumed_after,
        "changed_meanwhile": copy.changed,
        "unsettled": copy.unsettled,
        "kept_without_row": copy.kept,
        **describe_refusals(source.refusals),
        **source.describe(agreement.is_symmetric),
    }


def _still_holds(agreement: Agreement, position: Position, rows_per_s: int | None) -> bool:
    """Whether tao has the rows that are now before the position.

    Either side may have been emptied or restored. All of the rows are looked up if they are few, and
    otherwise the first ones after each mark.
    """
    if position.after is None:
        return False
    ends = list(dict.fromkeys([*position.marks, position.after]))
    has_rows = False
    for after, last in zip([None, *ends], ends, strict=False):
        rows = agreement.source.sample(after, last, _ROWS_CHECKED_ON_RESUME // len(ends))
        has_rows |= bool(rows)
        row_of = {agreement.pair_of(row): row for row in rows}
        for pairs in in_calls(sorted(row_of)):
            edges = agreement.stored(pairs)
            seen = (BothSides(pair, row_of[pair], edges.get(pair)) for pair in pairs)
            suspects = [each.pair for each in seen if _needs_copying(agreement, each)]
            # The application may have changed the pair since its row was read, or it may have a later row.
            if suspects and any(_needs_copying(agreement, each) for each in agreement.look(suspects)):
                return False
        time.sleep(len(rows) / rows_per_s if rows_per_s else 0)
    return has_rows or not position.rows


def _needs_copying(agreement: Agreement, sides: BothSides) -> bool:
    """An import leaves an edge with a later time as it is, so such an edge shows no fault."""
    _, row, edge = sides
    if row is None or edge is None:
        return row is not None
    is_later = agreement.source.undated_time is not None and edge.time > precedence(row)
    return not is_later and bool(agreement.differing_fields(row, edge))


class _Copy:
    """The steps of a copy, and their counts."""

    def __init__(self, agreement: Agreement) -> None:
        self.loader = Loader(EDGES.kind(agreement.client), agreement.retry_for_s, agreement.source.refusals)
        self.changed = self.unsettled = self.kept = 0
        self._agreement = agreement

    def copy(self, span: KeyRange) -> None:
        agreement, source = self._agreement, self._agreement.source
        writes = (_write_of(agreement.assoc_type, row, source.undated_time) for row in span.edges)
        self.loader.load(map(from_lower_id, writes) if agreement.is_symmetric else writes)
        outdated = set(map(agreement.pair_of, source.outdated(span)))
        self.take_back(outdated, len(span.edges))
        self.changed += len(outdated)

    def take_back(self, pairs: Iterable[Pair], rows_in_range: int) -> None:
        """Mends the pairs whose rows may have changed since they were copied.

        If most of a range has gone, the table may have been emptied, and tao may have the only copy.
        """
        agreement, usual = self._agreement, max(_FEW_EDGES, rows_in_range // 2)
        waiting = sorted(set(map(agreement.oriented, pairs)))
        if len(waiting) > usual:
            seen = (each for some in in_calls(waiting) for each in agreement.look(some))
            kinds = {each.pair: agreement.judge(each.row, each.edge) for each in seen}
            gone = {pair for pair, kind in kinds.items() if kind is Difference.EXTRA}
            kept = gone if len(gone) > usual else set()
            self.kept += len(kept)
            waiting = [pair for pair, kind in kinds.items() if kind and pair not in kept]
        self.unsettled += agreement.settle(waiting)


def _write_of(assoc_type: int, edge: TableEdge, undated_time: int | None) -> EdgeWrite:
    """As for a row of a file."""
    time_ms = undated_time if edge.time is None else edge.time
    write = EdgeWrite(
        EdgeAction.PUT, assoc_type, edge.from_id, edge.to_id, edge.data, time_ms, edge.rank, edge.hidden
    )
    if time_ms is not None:
        write.keep_newer = True
    elif edge.data is None and edge.rank is None and edge.hidden is None:
        write.if_version = 0
    return write
