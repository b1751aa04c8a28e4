"""`tao import`, as a process, against a real node."""

import gzip
import json
import os
import subprocess
import sys

import pytest

from tao import Client
from tests.support.nodes import TAO, run_tao
from tests.support.processes import child_env


@pytest.fixture
def client(server):
    with Client(server.address) as connected:
        yield connected


@pytest.fixture
def run_import(server, assoc_type, tmp_path):
    def run(text, *flags, **options):
        path = tmp_path / "edges.txt"
        path.write_text(text)
        return run_tao("import", path, "--type", assoc_type, "--server", server.address, *flags, **options)

    return run


def test_a_repeated_edge_keeps_its_latest_time(run_import, client, assoc_type):
    done = run_import("src dst time\n1 2 1100000009\n1 3 1100000005\n1 2 1100000001\n", "--json")
    assert json.loads(done.stdout)["rows"] == 3
    assert done.stderr == ""
    assert [(edge.to_id, edge.time) for edge in client.scan_assocs(assoc_type)] == [
        (3, 1100000005000),
        (2, 1100000009000),
    ]


def test_the_report_says_which_way_a_header_was_read(run_import, client, assoc_type):
    assert "Edges lead from user_id to friend_id." in run_import("friend_id,user_id\n1,2\n").stdout
    assert client.is_assoc(assoc_type, 2, 1)


def test_rows_without_times_keep_file_order_and_importing_again_changes_nothing(
    run_import, client, assoc_type
):
    to_ids = [n * 7919 % 1000 for n in range(1000)]
    text = "".join(f"1 {to_id}\n" for to_id in to_ids)
    assert "Imported 1,000 rows" in run_import(text).stdout
    before = list(client.scan_assocs(assoc_type))
    assert [edge.to_id for edge in before] == to_ids
    run_import(text)
    assert list(client.scan_assocs(assoc_type)) == before


def test_a_refused_file_imports_nothing(run_import, client, assoc_type):
    done = run_import("".join(f"1 {n}\n" for n in range(5000)) + "2 4.39805E+12\n", check=False)
    assert done.returncode != 0
    (message,) = done.stderr.splitlines()
    assert "edges.txt, line 5001" in message
    assert "Nothing was imported" in message
    assert list(client.scan_assocs(assoc_type)) == []


def test_a_refused_pipe_says_how_far_it_got(server, client, assoc_type):
    content = gzip.compress(b"1 2\n1 3\n1 \x1b[2J\n1 4\n")
    done = run_tao(
        "import", "-", "--type", assoc_type, "--server", server.address, input=content, check=False
    )
    assert done.returncode != 0
    assert b"standard input, line 3" in done.stderr
    assert b"The 2 rows before it were imported" in done.stderr
    assert b"\x1b" not in done.stderr
    assert [edge.to_id for edge in client.scan_assocs(assoc_type)] == [2, 3]


def test_a_dry_run_shows_its_understanding_and_writes_nothing(run_import, client, assoc_type):
    shown = run_import("Target;Source;Note;Date\n2;1;x;25.03.2024\n", "--dry-run").stdout
    for part in ("semicolon", "to,from,-,time", "Note", "from 1  to 2  time 2024-03-25T00:00:00.000+00:00"):
        assert part in shown
    assert list(client.scan_assocs(assoc_type)) == []


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit on memory")
def test_a_gigabyte_line_is_refused_in_little_time_and_memory(server, client, assoc_type, tmp_path):
    path = tmp_path / "edges.txt"
    path.write_text("1 2\n" * 2000)
    os.truncate(path, 2**30)
    limited = ["sh", "-c", 'ulimit -d 200000 && ulimit -t 10 && exec "$@"', "sh", *TAO]
    command = [*limited, "import", path, "--type", str(assoc_type), "--server", server.address]
    done = subprocess.run(command, capture_output=True, text=True, env=child_env(), timeout=120)
    assert done.returncode == 1
    assert done.stderr.endswith("line 2001: the line is longer than 8 MiB. Nothing was imported.\n")
    assert list(client.scan_assocs(assoc_type)) == []
