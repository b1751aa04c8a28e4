"""`tao export`, and importing what it wrote."""

import itertools
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tao import Client, Page
from tao.bulk.edgelist.options import ReadOptions
from tao.bulk.exporter import export_type, pages
from tao.bulk.importer import EDGES, import_file
from tao.cli.common.progress_bar import progress_bar
from tao.messages.public import EdgeAction, EdgeWrite
from tao.model.errors import InvalidArgument, Unavailable
from tests.bulk.edgelist.test_round_trip import DATA, I64
from tests.support.nodes import run_tao


def put(assoc_type, from_id, to_id, time, rank, hidden, data):
    return EdgeWrite(EdgeAction.PUT, assoc_type, from_id, to_id, data, time, rank, hidden)


def write_all(client, writes):
    for start in range(0, len(writes), 500):
        assert all(result.applied for result in client.write_batch(edges=writes[start : start + 500]).edges)


def edges_of(client, assoc_type):
    return [(e.from_id, e.to_id, e.time, e.rank, e.hidden, e.data) for e in client.scan_assocs(assoc_type)]


def order_of(client, assoc_type, edges):
    """As readers see it, once hidden edges are back in their places."""
    client.write_batch(edges=[EdgeWrite(EdgeAction.RESTORE, assoc_type, *edge[:2]) for edge in edges])
    return [client.list_assoc(assoc_type, id_, 0, 10_000) for id_ in sorted({edge[0] for edge in edges})]


def assert_copied(client, original, copy, writes):
    edges = edges_of(client, copy)
    last = {(w.from_id, w.to_id): (w.from_id, w.to_id, w.time, w.rank, w.hidden, w.data) for w in writes}
    assert sorted(edges) == sorted(last.values())
    assert order_of(client, copy, edges) == order_of(client, original, edges)


def test_edges_keep_everything_and_their_order(node, tmp_path):
    path = tmp_path / "edges.csv.gz"
    writes = [
        put(1, n % 3 - 1, n * 7919 % 2500, n % 5, n % 7 - 3, n % 11 == 0, bytes([n % 256]) * (n % 4))
        for n in range(2500)
    ]
    writes.append(put(1, -(2**63), 2**63 - 1, -(2**63), 2**31 - 1, True, bytes(range(256)) * 256))
    with Client(node.address) as client:
        write_all(client, writes)
        done = run_tao("export", "--type", 1, "-o", path, "--json", "--server", node.address)
        assert json.loads(done.stdout)["rows"] == len(writes)
        assert path.read_bytes().startswith(b"\x1f\x8b")
        run_tao("import", path, "--type", 2, "--server", node.address)
        assert_copied(client, 1, 2, writes)


def test_any_edges_come_back_through_a_node(server, assoc_type, tmp_path):
    path, types = str(tmp_path / "edges.csv"), itertools.count(-assoc_type * 1000, 2)
    few = st.integers(0, 2) | I64  # So that lists, edges and times repeat.

    @settings(max_examples=settings().max_examples // 5)
    @given(st.lists(st.tuples(few, few, few, st.integers(-(2**31), 2**31 - 1), st.booleans(), DATA)))
    def check(rows):
        original = next(types)
        writes = [put(original, *row) for row in rows]
        write_all(client, writes)
        export_type(client, original, path, objects=False, retry_for_s=30, progress=progress_bar)
        import_file(client, path, original + 1, EDGES, ReadOptions(), 30, progress_bar)
        assert_copied(client, original, original + 1, writes)

    with Client(server.address) as client:
        check()


def test_objects_come_back_through_a_pipe(server, assoc_type):
    flags = ("--objects", "--type", assoc_type, "--server", server.address)
    fields = {"name": "=Zoë", "age": 3, "score": 3.0, "admin": True, "photo": b"\0\xff"}
    with Client(server.address) as client:
        id_ = client.add_object(assoc_type, fields, created_at=5, expires_at=2**42)
        text = run_tao("export", *flags).stdout
        assert client.delete_object(id_)
        for _ in range(2):
            run_tao("import", "-", *flags, input=text)
        (found,) = client.scan_objects(assoc_type)
    assert (found.id, found.created_at, found.expires_at, found.fields) == (id_, 5, 2**42, fields)
    assert repr(sorted(found.fields.items())) == repr(sorted(fields.items()))  # Tells 3 from 3.0.


def test_a_scan_resumes_at_its_cursor_and_heeds_a_lower_limit():
    faults = [Unavailable("no leader")]

    def scan(limit, cursor):
        if limit > 100:
            raise InvalidArgument("limit")
        if cursor and faults:
            raise faults.pop()
        return Page([2], None) if cursor else Page([1], b"next")

    assert list(pages(scan, 10)) == [[1], [2]]


def test_a_failed_export_leaves_the_old_file(tmp_path):
    class Failing:
        def scan_assocs_page(self, assoc_type, limit, cursor):
            if cursor:
                raise Unavailable("no leader")
            return Page([], b"next")

    path = tmp_path / "edges.csv"
    path.write_text("old")
    with pytest.raises(Unavailable):
        export_type(Failing(), 1, str(path), objects=False, retry_for_s=0, progress=progress_bar)
    assert [(file, file.read_text()) for file in tmp_path.iterdir()] == [(path, "old")]
