"""The work of `tao import --from-db`: copy a range of keys, read it again, and mend what changed."""

import time
from collections.abc import Callable

from tao.bulk.importer import EDGES, PREVIEW_ROWS, Report, from_lower_id
from tao.bulk.live.agreement import Agreement
from tao.bulk.live.checkpoint import Checkpoint, Position
from tao.bulk.live.edges import TableEdge, TableEdges
from tao.bulk.loader import Loader
from tao.bulk.progress import ShowProgress
from tao.messages.public import EdgeAction, EdgeWrite
from tao.model.errors import SetupError, TaoError


def preview(source: TableEdges) -> Report:
    first = [EDGES.preview(_write_of(0, edge)) for edge in source.first_edges[:PREVIEW_ROWS]]
    return {**source.describe(), "first_rows": first}


def copy_table(
    agreement: Agreement,
    checkpoint: Checkpoint,
    rows_per_s: int | None,
    progress: ShowProgress,
    on_resume: Callable[[int], object],
) -> Report:
    began, source, position = time.monotonic(), agreement.source, checkpoint.load()
    rows = resumed_after = position.rows
    if position.rows:
        on_resume(rows)
    loader, changed = Loader(EDGES.kind(agreement.client), agreement.retry_for_s), 0
    try:
        unsettled = agreement.settle(position.unchecked)
        with progress("Copying", "rows", source.table.estimated_rows(), lambda: rows):
            for span in source.ranges(position.after, rows_per_s):
                checkpoint.save(Position(span.after, rows, list(map(agreement.pair_of, span.edges))))
                writes = (_write_of(agreement.assoc_type, edge) for edge in span.edges)
                loader.load(map(from_lower_id, writes) if agreement.is_symmetric else writes)
                pairs = sorted(set(map(agreement.pair_of, source.outdated(span))))
                unsettled += agreement.settle(pairs)
                rows, changed = rows + len(span.edges), changed + len(pairs)
                checkpoint.save(Position(span.last, rows))
    except (TaoError, SetupError, KeyboardInterrupt) as error:
        advice = "Run the same command again to go on from there. After any other"
        if checkpoint.failure is not None:
            advice = f"{checkpoint.failure}, so importing again starts over. After that"
        advice += ", run `tao compare`: the last range may have brought back a deleted row"
        raise SetupError(f"{str(error) or 'interrupted'}. {rows:,} rows were imported. {advice}.") from None
    checkpoint.remove()
    return {
        "type": agreement.assoc_type,
        "rows": rows,
        "seconds": round(time.monotonic() - began, 3),
        "resumed_after": resumed_after,
        "changed_meanwhile": changed,
        "unsettled": unsettled,
        **source.describe(),
    }


def _write_of(assoc_type: int, edge: TableEdge) -> EdgeWrite:
    """As for a row of a file."""
    write = EdgeWrite(
        EdgeAction.PUT, assoc_type, edge.from_id, edge.to_id, edge.data, edge.time, edge.rank, edge.hidden
    )
    if edge.time is not None:
        write.keep_newer = True
    elif edge.data is None and edge.rank is None and edge.hidden is None:
        write.if_version = 0
    return write
