"""New entries from old: after a change, joined with another of the same version, or cut down to size.

A toId is in the prefix or among the points, never in both.
"""

from tao.cache.bounds import Bounds
from tao.cache.format.constants import FLAGS, SEQ, TIME
from tao.cache.format.entry import Entry, PageNote
from tao.cache.format.rows import Rows, RowsBuilder, absent, from_packed
from tao.cache.query import ALL_HIDDEN_SIGNATURE
from tao.messages.peer import Change
from tao.model.packed import DATA_NOT_LOADED, HIDDEN, SMALL_DATA

_REMOVAL = -1


def changed_object(entry: Entry, change: Change) -> Entry:
    """A change carries the whole object, so it applies to any earlier version."""
    new = entry.header()
    new.version, new.as_of = 0 if change.stored_object is None else change.after, change.after
    return new.with_object(change.stored_object)


def changed_list(entry: Entry, change: Change, max_prefix: int) -> Entry | None:
    """None if the change is not from this version."""
    if change.before != entry.version:
        return None
    rows, written, builder = entry.rows, from_packed(change.written), RowsBuilder()
    # Each toId's row in `written`.
    touched = dict.fromkeys(change.removed or (), _REMOVAL)
    for index in range(written.length):
        touched[written.to_id(index)] = index
    inserted = _revise_prefix(builder, entry, written, touched, max_prefix)
    prefix, at, stop = builder.length, entry.prefix, entry.prefix + entry.points
    for index in _indexes(rows, touched, at, stop):
        builder.add(rows, at, index)
        at, source = index + 1, touched[rows.to_id(index)]
        if source == _REMOVAL:
            builder.add(absent([rows.to_id(index)]), 0, 1)
        elif source not in inserted:
            builder.add(written, source, source + 1)
    builder.add(rows, at, stop)
    for index in range(written.length if entry.has_all_hidden else 0):
        if written.cell(FLAGS, index) & HIDDEN and rows.find(written.to_id(index), entry.prefix, stop) < 0:
            builder.add(written, index, index + 1)
    new = entry.header()
    new.version, new.as_of, new.count = change.after, change.after, change.count
    return new.with_rows(builder, prefix, builder.length - prefix, [])


def _revise_prefix(
    builder: RowsBuilder, entry: Entry, written: Rows, touched: dict[int, int], most: int
) -> set[int]:
    """Returns the rows of `written` that have a place in the prefix."""
    rows, last, inserted = entry.rows, entry.prefix - 1, set()
    # In order: the old position; insertions before the removal; and among insertions, list order.
    edits = [(index, 1, 0, 0, 0, _REMOVAL) for index in _indexes(rows, touched, 0, entry.prefix)]
    for index in range(written.length):
        time, seq, to_id = written.cell(TIME, index), written.cell(SEQ, index), written.to_id(index)
        # Past the end of the prefix there are edges that we do not know, so nothing can go there.
        has_place = entry.is_complete() or (last >= 0 and rows.compare(last, time, seq, to_id) >= 0)
        if has_place and not written.cell(FLAGS, index) & HIDDEN:
            edits.append(
                (rows.count_before(entry.prefix, time, seq, to_id, False), 0, ~time, ~seq, ~to_id, index)
            )
            inserted.add(index)
    edits.sort()
    at = 0
    for edit in edits:
        position, index = edit[0], edit[5]
        builder.add(rows, at, min(position, at + most - builder.length))
        at = position + 1 if index == _REMOVAL else position
        if index != _REMOVAL and builder.length < most:
            builder.add(written, index, index + 1)
    builder.add(rows, at, min(entry.prefix, at + most - builder.length))
    return inserted


def _indexes(rows: Rows, to_ids: dict[int, int], start: int, stop: int) -> list[int]:
    found = []
    for to_id in to_ids:
        index = rows.find(to_id, start, stop)
        if index >= 0:
            found.append(index)
    found.sort()
    return found


def joined(new: Entry, old: Entry, bounds: Bounds) -> Entry:
    """Merges two entries of one list at one version. If both have an edge's data, the newer's is kept."""
    result = new.header()
    result.expires_at = old.expires_at
    result.has_all_hidden = new.has_all_hidden or old.has_all_hidden
    if not (new.rows.length or new.page_count or new.has_all_hidden):
        return result.with_body_of(old)
    if not (old.rows.length or old.page_count or old.has_all_hidden):
        return result.with_body_of(new)
    if new.rows.data_size + old.rows.data_size > bounds.max_data:
        old = _without_large_data(old, old.rows.length)
    longer, builder = old if old.prefix > new.prefix else new, RowsBuilder()
    _add_prefix_with_data(builder, longer, [old, new])
    prefix = builder.length
    if old.points or new.points:
        in_prefix = set(longer.rows.to_ids(0, prefix))
        _add_points(builder, old, in_prefix.union(new.rows.to_ids(new.prefix, new.prefix + new.points)))
        _add_points(builder, new, in_prefix)
    points, newer = builder.length - prefix, new.page_signatures()
    pages = _add_pages(builder, old, [each for each in old.page_signatures() if each not in newer])
    return result.with_rows(builder, prefix, points, pages + _add_pages(builder, new, newer))


def _add_prefix_with_data(builder: RowsBuilder, entry: Entry, sources: list[Entry]) -> None:
    """Replaces a row whose large data is not loaded by the same edge with its data, from any source."""
    loaded: dict[int, tuple[Rows, int]] = {}
    for source in sources:
        rows = source.rows
        for index in range(rows.length if rows.data_size > SMALL_DATA else 0):
            if rows.data_length(index) > SMALL_DATA and not rows.cell(FLAGS, index):
                loaded[rows.to_id(index)] = (rows, index)
    at, prefix = 0, entry.rows
    for index in range(entry.prefix if loaded else 0):
        if prefix.cell(FLAGS, index) & DATA_NOT_LOADED and prefix.to_id(index) in loaded:
            rows, other = loaded[prefix.to_id(index)]
            # They differ only after an edit by hand, which must not put the prefix out of order.
            if (
                rows.compare(other, prefix.cell(TIME, index), prefix.cell(SEQ, index), prefix.to_id(index))
                == 0
            ):
                builder.add(prefix, at, index)
                builder.add(rows, other, other + 1)
                at = index + 1
    builder.add(prefix, at, entry.prefix)


def _add_points(builder: RowsBuilder, entry: Entry, left_out: set[int]) -> None:
    at, stop = entry.prefix, entry.prefix + entry.points
    for index in range(entry.prefix, stop):
        if entry.rows.to_id(index) in left_out:
            builder.add(entry.rows, at, index)
            at = index + 1
    builder.add(entry.rows, at, stop)


def _add_pages(builder: RowsBuilder, entry: Entry, signatures: list[bytes]) -> list[PageNote]:
    pages = []
    for signature in signatures:
        entry.find_page(signature)
        builder.add(entry.rows, entry.page_start, entry.page_start + entry.page_length)
        pages.append((signature, entry.page_length, entry.page_cut))
    return pages


def trimmed(entry: Entry, bounds: Bounds) -> Entry:
    """The part that is worth keeping."""
    prefix = entry.prefix
    if prefix > bounds.max_prefix and not _may_stay_whole(entry, bounds):
        prefix = bounds.max_prefix
    if entry.page_count or prefix < entry.prefix or entry.points > bounds.max_points:
        builder, stop = RowsBuilder(), entry.prefix + entry.points
        points = min(entry.points, bounds.max_points)
        builder.add(entry.rows, 0, prefix)
        builder.add(entry.rows, stop - points, stop)
        # This one page records that the hidden edges have been fetched, and were too many to keep.
        pages = _add_pages(
            builder, entry, [ALL_HIDDEN_SIGNATURE] if entry.find_page(ALL_HIDDEN_SIGNATURE) else []
        )
        header = entry.header()
        header.has_all_hidden &= points == entry.points
        entry = header.with_rows(builder, prefix, points, pages)
    if entry.rows.data_size > bounds.max_data:
        in_prefix = entry.rows.data_start(entry.prefix)
        is_enough = entry.rows.data_size - in_prefix <= bounds.max_data
        entry = _without_large_data(entry, entry.prefix if is_enough else entry.rows.length)
    return entry


def _may_stay_whole(entry: Entry, bounds: Bounds) -> bool:
    return entry.is_complete() and entry.prefix <= bounds.max_whole and entry.size <= bounds.max_data


def _without_large_data(entry: Entry, stop: int) -> Entry:
    """Drops the large data of the rows before `stop`, which is the end of the prefix or of all rows."""
    builder, known = RowsBuilder(), entry.prefix + entry.points
    builder.add_without_large_data(entry.rows, 0, min(stop, known))
    builder.add(entry.rows, stop, known)
    pages = _add_pages(builder, entry, entry.page_signatures() if stop <= known else [])
    return entry.header().with_rows(builder, entry.prefix, entry.points, pages)
