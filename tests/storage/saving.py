"""Storing rows with the statements that a leader's commit uses."""

from tao.model.packed import Row
from tao.storage.rows.edges import primary_key
from tao.storage.rows.objects import ObjectRow
from tao.storage.statements import sql
from tao.storage.writes.commit_statements import CommitStatements
from tao.storage.writes.forms import forms_of
from tao.storage.writes.stored import ListRow, SlotRow, Stored


def save(db, lists=None, objects=None):
    """`lists` has the edges of each key by their to_id. None deletes an edge or an object."""
    stored = Stored(0, True)
    stored.fences[0] = SlotRow(0, 0, 0, 0, 0, 0)
    for key, edges in (lists or {}).items():
        rows = stored.lists[key] = ListRow(*primary_key(key), 0, 0)
        rows.edges.update(edges)
        rows.old_edges.update({to_id: Row(to_id, 0, 0, 0, 0, 0, False, b"") for to_id in edges})
    for id_, row in (objects or {}).items():
        stored.objects[id_], stored.old_objects[id_] = row, ObjectRow(id_, 0, 0, 0, None, b"")
    return sql.run(db, list(CommitStatements(forms_of(db.dialect), stored).write(0, [], 0)))
