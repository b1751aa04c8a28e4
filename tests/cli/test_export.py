"""`tao export`, and importing what it wrote."""

import json

import pytest

from tao import Client, Page
from tao.cli.exporter import export_type, pages
from tao.errors import InvalidArgument, Unavailable
from tao.wire.messages import EdgeAction, EdgeWrite
from tests.support.nodes import run_tao


def edges_of(client, assoc_type):
    return [(e.from_id, e.to_id, e.time, e.rank, e.hidden, e.data) for e in client.scan_assocs(assoc_type)]


def test_edges_keep_everything_and_their_order(server, assoc_type, tmp_path):
    path = tmp_path / "edges.csv.gz"
    writes = [
        EdgeWrite(
            EdgeAction.PUT,
            assoc_type,
            from_id=n % 3 - 1,
            to_id=n * 7919 % 2500,
            data=bytes([n % 256]) * (n % 4),
            time=n % 5,
            rank=n % 7 - 3,
            hidden=n % 11 == 0,
        )
        for n in range(2500)
    ]
    with Client(server.address) as client:
        client.write_batch(edges=writes)
        done = run_tao("export", "--type", assoc_type, "-o", path, "--json", "--server", server.address)
        assert json.loads(done.stdout)["rows"] == 2500
        assert path.read_bytes().startswith(b"\x1f\x8b")
        run_tao("import", path, "--type", assoc_type + 1, "--server", server.address)
        assert edges_of(client, assoc_type + 1) == edges_of(client, assoc_type)


def test_objects_come_back_through_a_pipe(server, assoc_type):
    flags = ("--objects", "--type", assoc_type, "--server", server.address)
    fields = {"name": "=Zoë", "age": 3, "score": 3.0, "admin": True, "photo": b"\0\xff"}
    with Client(server.address) as client:
        id_ = client.add_object(assoc_type, fields, created_at=5, expires_at=2**42)
        text = run_tao("export", *flags).stdout
        assert client.delete_object(id_)
        run_tao("import", "-", *flags, input=text)
        (found,) = client.scan_objects(assoc_type)
    assert (found.id, found.created_at, found.expires_at, found.fields) == (id_, 5, 2**42, fields)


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
        export_type(Failing(), 1, str(path), objects=False, patience_s=0)
    assert [(file, file.read_text()) for file in tmp_path.iterdir()] == [(path, "old")]
