"""The statements that store a transaction's rows. They travel in one round trip, with its COMMIT.

They raise the fences' counters, write the rows, and last of all add to the log. That last INSERT fails if any
write's time is up.

Rows that were guessed, and not read, are also checked: the statements fail unless each was as expected. A
statement that matches no row is no error in SQL, and the COMMIT behind it would still run. So each statement
checks how many rows the previous statement affected, and fails by putting a NULL in a NOT NULL column.
The first statement also looks up the guessed rows that no statement writes, such as those of an intent.
"""

import re
from collections.abc import Iterator
from typing import Any

from sqlalchemy import Table

from tao.model.packed import Row
from tao.model.slots import slot_of
from tao.storage.moves import move_log
from tao.storage.rows.fences import FenceState
from tao.storage.rows.objects import ObjectRow
from tao.storage.rows.transactions import row_key
from tao.storage.statements import sql, tables
from tao.storage.statements.lookups import KEYS_PER_CHANGE, key_term
from tao.storage.statements.steps import Last
from tao.storage.writes.forms import Forms, TableForm
from tao.storage.writes.stored import ListRow, Stored

# A guessed time may lead the database's clock, or trail it, by this much.
_MAX_CLOCK_LEAD_MS = 1
_MAX_CLOCK_LAG_MS = 250
_STATEMENT_BYTES = 1_000_000
_LOGGING = int(FenceState.LOGGING)
# A fence's two counters only rise, so their sum changes if either does. The sum's low bits fit in one number
# with the slot.
_COUNTER_BITS = 2**48 - 1
# When the log's check of the time fails, the error names the column `term`, in any of the server's languages.
_LATE = re.compile(r"['.]term\b")


def is_too_late(reason: str) -> bool:
    """Whether a transaction that failed with this message did so because its time was up."""
    return _LATE.search(reason) is not None


class CommitStatements:
    def __init__(self, forms: Forms, stored: Stored) -> None:
        self._forms = forms
        self._stored = stored
        self._is_checked = not stored.is_read
        self._statements = Last()
        self._must_fail = ""  # The condition on which the next statement is to fail.

    def write(self, term: int, log: list[tuple[int, bytes]], expires_ms: int) -> Last:
        """`log` has the number and the data of each of the log's new rows."""
        forms, stored = self._forms, self._stored
        self._raise_counters()
        if stored.old_objects:
            self._write_objects()
        if stored.lists:
            self._write_lists()
            self._write_edges()
        if stored.outbox:
            self._write_outbox()
        if stored.records:
            self._write_records()
        if stored.new_removals:
            rows = [
                f"({sql.integers((*edge.row_key, stored.removals[edge], until))})"
                for edge, until in stored.new_removals.items()
            ]
            self._insert(forms.removals, rows, forms.removals.replacing)
        if stored.new_notes:
            rows = [
                f"({sql.integers((*key, until))},X'{stored.notes[key].hex()}')"
                for key, until in stored.new_notes.items()
            ]
            self._insert(forms.notes, rows, forms.notes.replacing)
        if stored.feed_rows:
            self._insert(forms.feed, [row.as_sql(stored.now_ms) for row in stored.feed_rows], "")
        if stored.is_read:
            self._log_moving_keys()
        span = f"{min(stored.fences)},{max(stored.fences)},{stored.now_ms}"
        for number, data in log:
            # This check uses another column, so that its failure is not taken for lateness.
            if self._must_fail:
                span = f"CASE WHEN NOT ({self._must_fail}) THEN 0 END+{span}"
            self._statements.append(
                f"{forms.log.insert}(CASE WHEN {forms.now_ms}<{expires_ms} THEN {term} END,"
                f"{number},{span},X'{data.hex()}')"
            )
            span, self._must_fail = span.rpartition("+")[2], ""
        return self._statements

    def _raise_counters(self) -> None:
        slots, expected = [], []
        sequences: dict[int, list[int]] = {}  # The slots whose counter rises by each amount.
        edge_numbers: dict[int, list[int]] = {}
        owners: dict[tuple[int, int], list[int]] = {}
        for fence in self._stored.fences.values():
            if fence.last_sequence > fence.old_sequence:
                slots.append(fence.slot)
                sequences.setdefault(fence.last_sequence - fence.old_sequence, []).append(fence.slot)
                edge_numbers.setdefault(fence.last_edge_number - fence.old_edge_number, []).append(fence.slot)
                if self._is_checked:
                    counters = (fence.old_sequence + fence.old_edge_number) & _COUNTER_BITS
                    owners.setdefault((fence.generation, fence.epoch), []).append(counters << 14 | fence.slot)
        if not slots:
            return
        statement = (
            f"UPDATE tao_fence SET last_sequence=last_sequence+{_by_slot(sequences)},"
            f"last_edge_number=last_edge_number+{_by_slot(edge_numbers)} WHERE slot IN ({_joined(slots)})"
        )
        if self._is_checked:
            for owner, stamps in owners.items():
                expected.append(fence_is_as_expected(owner[0], owner[1], stamps))
            now_ms = self._stored.now_ms
            statement += (
                f" AND ({' OR '.join(expected)}) AND NOT {sql.IS_READ_ONLY} AND {self._forms.now_ms}"
                f" BETWEEN {now_ms - _MAX_CLOCK_LEAD_MS} AND {now_ms + _MAX_CLOCK_LAG_MS}"
                f"{self._check_unwritten_objects()}{self._check_unwritten_edges()}"
            )
            self._must_fail = f"ROW_COUNT()<>{len(slots)}"
        self._statements.append(statement)

    def _check_unwritten_objects(self) -> str:
        keys, expected = [], []
        for id_, row in self._stored.objects.items():
            if _is_unwritten(id_, row, self._stored.old_objects):
                keys.append((slot_of(id_), id_))
                if row is not None:
                    expected.append(_object_values(slot_of(id_), row, ""))
        return self._check_rows(self._forms.objects, keys, expected)

    def _check_unwritten_edges(self) -> str:
        """Also checks their lists, unless those are written."""
        keys: list[tuple[int, ...]] = []
        expected, list_keys, expected_lists, timed_lists = [], [], [], []
        for rows in self._stored.lists.values():
            keys_before = len(keys)
            for to_id, row in rows.edges.items():
                if _is_unwritten(to_id, row, rows.old_edges):
                    keys.append((rows.slot, rows.assoc_type, rows.from_id, to_id))
                    if row is not None:
                        expected.append(_edge_values(rows, row))
            # An edge may be written by one operation of the batch, and prepared by a later one.
            may_be_prepared = len(keys) > keys_before or (
                len(rows.edges) > 0 and len(self._stored.records) > 0
            )
            if may_be_prepared and not (rows.is_changed and 0 < rows.last_time <= self._stored.now_ms):
                timed_lists.append((rows.slot, rows.assoc_type, rows.from_id))
            if rows.is_known and not rows.is_changed:
                list_keys.append((rows.slot, rows.assoc_type, rows.from_id))
                if rows.version:
                    expected_lists.append(_expected_list(rows))
        forms = self._forms
        checks = self._check_rows(forms.edges, keys, expected)
        checks += self._check_rows(forms.lists, list_keys, expected_lists)
        if timed_lists:  # A prepared edge has been given the present time, which must be its list's latest.
            is_ahead = f"last_time>{self._stored.now_ms}"
            checks += self._check(forms.lists, timed_lists, f"COUNT(IF({is_ahead},1,NULL))=0")
        return checks

    def _check_rows(self, form: TableForm, keys: list[Any], expected: list[str]) -> str:
        """A condition that, of the rows with these keys, just the expected ones exist, each as expected."""
        if not keys:
            return ""
        condition = f"COUNT(*)={len(expected)}"
        if expected:
            condition += f" AND MIN({row_is_as_expected(form, expected)})"
        return self._check(form, keys, condition)

    def _check(self, form: TableForm, keys: list[Any], condition: str) -> str:
        """The condition is of aggregates, because MySQL would turn an EXISTS into a join with the fences.

        It locks the rows, so that a transaction is not prepared on a row that somebody else is changing.
        """
        of_keys = key_term(self._forms.dialect, form.key, keys)
        source = f"{form.name} FORCE INDEX (PRIMARY)"
        return f" AND (SELECT {condition} FROM {source} WHERE {of_keys} LOCK IN SHARE MODE)"

    def _write_outbox(self) -> None:
        form, written, removed = self._forms.outbox, [], []
        for edge, version in self._stored.outbox.items():
            if version is None:
                removed.append(edge.row_key)
            else:
                written.append(f"({sql.integers((*edge.row_key, version))})")
        self._delete(form, removed, [])
        self._insert(form, written, form.replacing)

    def _write_records(self) -> None:
        form, written, removed = self._forms.records, [], []
        for key, data in self._stored.records.items():
            if data is None:
                removed.append(row_key(key))
            else:
                written.append(f"({sql.integers(row_key(key))},X'{data.hex()}')")
        self._delete(form, removed, [])
        self._insert(form, written, form.replacing)

    def _write_objects(self) -> None:
        written, replaced, removed_keys, removed = [], [], [], []
        for id_, old in self._stored.old_objects.items():
            new, slot = self._stored.objects[id_], slot_of(id_)
            expected = _object_values(slot, old, "") if self._is_checked and old is not None else ""
            if new is not None:
                expiry = "NULL," if new.expires_at is None else f"{new.expires_at},"
                written.append(_object_values(slot, new, expiry))
                if expected:
                    replaced.append(expected)
            elif old is not None:
                removed_keys.append((slot, id_))
                removed.append(expected)
        self._delete(self._forms.objects, removed_keys, removed)
        self._upsert(self._forms.objects, written, replaced)

    def _write_lists(self) -> None:
        written, replaced, added_to = [], [], []
        for rows in self._stored.lists.values():
            if rows.is_changed:
                key = f"{rows.slot},{rows.assoc_type},{rows.from_id}"
                values = f"({key},{rows.count},{rows.version},{rows.last_time})"
                if not rows.is_known:
                    added_to.append(values)
                    continue
                written.append(values)
                if self._is_checked and rows.old_version:
                    replaced.append(_expected_list(rows))
        self._upsert(self._forms.lists, written, replaced)
        self._insert(self._forms.lists, added_to, self._forms.adding_to_count)

    def _write_edges(self) -> None:
        written, replaced, same_data, removed_keys, removed = [], [], [], [], []
        for rows in self._stored.lists.values():
            for to_id, old in rows.old_edges.items():
                new = rows.edges[to_id]
                expected = _edge_values(rows, old) if self._is_checked and old is not None else ""
                if new is None:
                    if old is not None:
                        removed_keys.append((rows.slot, rows.assoc_type, rows.from_id, to_id))
                        removed.append(expected)
                elif new.data is None:  # The data is large and was not loaded, so the stored data stays.
                    same_data.append(_edge_values(rows, new))
                else:
                    written.append(_edge_values(rows, new))
                    if expected:
                        replaced.append(expected)
        self._delete(self._forms.edges, removed_keys, removed)
        self._upsert(self._forms.edges, written, replaced)
        self._insert(self._forms.edges, same_data, self._forms.keeping_data)

    def _delete(self, form: TableForm, keys: list[Any], expected: list[str]) -> None:
        """With nothing `expected`, a checked statement requires only that the rows exist."""
        for start in range(0, len(keys), KEYS_PER_CHANGE):
            some = keys[start : start + KEYS_PER_CHANGE]
            statement = f"DELETE FROM {form.name} WHERE {key_term(self._forms.dialect, form.key, some)}"
            if self._is_checked:
                # Inside the IF, the other columns cannot draw the planner to another index.
                some_expected = expected[start : start + KEYS_PER_CHANGE]
                is_expected = row_is_as_expected(form, some_expected) if some_expected else "1"
                statement += f" AND IF({self._must_fail or 0},0,{is_expected})"
                self._must_fail = f"ROW_COUNT()<>{len(some)}"
            self._statements.append(statement)

    def _upsert(self, form: TableForm, rows: list[str], replaced: list[str]) -> None:
        if not self._is_checked:
            self._insert(form, rows, form.replacing)
        elif replaced:
            self._insert(
                form, rows, form.before_check + row_is_as_expected(form, replaced) + form.after_check
            )
            self._must_fail = f"ROW_COUNT()<>{len(rows) + len(replaced)}"  # An update counts twice.
        else:
            self._insert(form, rows, "")  # A row that exists is an error.

    def _insert(self, form: TableForm, rows: list[str], ending: str) -> None:
        """Only small batches are guessed, so checked rows are never cut into several statements."""
        if not rows:
            return
        if self._must_fail:
            rows[0], self._must_fail = f"(IF({self._must_fail},NULL,0)+{rows[0][1:]}", ""
        start = size = 0
        for index in range(0 if self._is_checked else len(rows)):
            if size and size + len(rows[index]) > _STATEMENT_BYTES:
                self._statements.append(f"{form.insert}{','.join(rows[start:index])}{ending}")
                start, size = index, 0
            size += len(rows[index])
        self._statements.append(f"{form.insert}{','.join(rows[start:])}{ending}")

    def _log_moving_keys(self) -> None:
        moving = {}
        for fence in self._stored.fences.values():
            if fence.state == _LOGGING:
                moving[fence.slot] = fence.last_sequence
        if moving:
            keys = [(table, key, moving[key[0]]) for table, key in _keys(self._stored) if key[0] in moving]
            self._statements += move_log.write_keys(self._forms.dialect, keys)


def fence_is_as_expected(generation: int, epoch: int, stamps: list[int]) -> str:
    return (
        f"generation={generation} AND epoch={epoch} AND state=0"
        f" AND ((last_sequence+last_edge_number)&{_COUNTER_BITS})*16384+slot IN ({_joined(stamps)})"
    )


def row_is_as_expected(form: TableForm, rows: list[str]) -> str:
    return f"{form.compared} IN ({','.join(rows)})"


def _is_unwritten(key: int, row: object, old_rows: dict[int, Any]) -> bool:
    """Whether the batch leaves the row alone, or adds it and removes it again."""
    return key not in old_rows or (row is None and old_rows[key] is None)


def _keys(stored: Stored) -> Iterator[tuple[Table, tuple[int, ...]]]:
    for rows in stored.lists.values():
        if rows.is_changed:
            of_list = (rows.slot, rows.assoc_type, rows.from_id)
            yield tables.edge_list, of_list
            yield from [(tables.edge, (*of_list, to_id)) for to_id in rows.old_edges]
    yield from [(tables.outbox, edge.row_key) for edge in stored.outbox]
    yield from [(tables.graph_object, (slot_of(id_), id_)) for id_ in stored.old_objects]
    yield from [(tables.request, key) for key in stored.new_notes]
    yield from [(tables.removal, edge.row_key) for edge in stored.new_removals]
    yield from [(tables.transaction, row_key(key)) for key in stored.records]


def _by_slot(slots_by_amount: dict[int, list[int]]) -> str:
    """An expression for each slot's amount. The most usual amount needs no list of slots."""
    if len(slots_by_amount) == 1:
        return str(next(iter(slots_by_amount)))
    usual = max([(len(slots), amount) for amount, slots in slots_by_amount.items()])[1]
    cases = [
        f"WHEN slot IN ({_joined(slots)}) THEN {amount}"
        for amount, slots in slots_by_amount.items()
        if amount != usual
    ]
    return f"CASE {' '.join(cases)} ELSE {usual} END"


def _joined(numbers: list[int]) -> str:
    return ",".join([f"{number}" for number in numbers])


def _expected_list(rows: ListRow) -> str:
    return f"({rows.slot},{rows.assoc_type},{rows.from_id},{rows.old_count},{rows.old_version})"


def _edge_values(rows: ListRow, row: Row) -> str:
    return (
        f"({rows.slot},{rows.assoc_type},{rows.from_id},{row.to_id},{row.time},{row.seq},{row.id},"
        f"{row.version},{row.rank},{1 if row.hidden else 0},X'{row.data.hex() if row.data else ''}')"
    )


def _object_values(slot: int, row: ObjectRow, expiry: str) -> str:
    assert row.fields is not None
    return f"({slot},{row.id},{row.object_type},{row.created_at},{row.version},{expiry}X'{row.fields.hex()}')"
