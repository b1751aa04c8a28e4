"""`tao import` of several files, and what it prints."""

import gzip
import re
import shutil
import subprocess

import pytest
import sqlalchemy

from tao import Client
from tests.support import ROOT, wait_until
from tests.support.commands import Commands
from tests.support.nodes import TAO
from tests.support.processes import child_env


@pytest.fixture
def tao(server, assoc_type):
    return Commands("--server", server.address, "--type", str(assoc_type))


@pytest.fixture
def stored(server, assoc_type):
    with Client(server.address) as client:
        yield lambda: [(edge.from_id, edge.to_id) for edge in client.scan_assocs(assoc_type)]


@pytest.fixture
def folder(tmp_path):
    def fill(files):
        for name, content in files.items():
            path = tmp_path / "parts" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "parts"

    return fill


def test_a_folder_is_read_in_order_without_its_markers(tao, stored, folder):
    junk = dict.fromkeys(["_SUCCESS", ".part-2.crc", "part-2.crc", ".DS_Store", "_temporary/0"], "9 9 x x\n")
    parts = {"part-10.gz": gzip.compress(b"dst,src\n3,1\n"), "part-2": "src,dst\n1,2\n", "part-1": ""}
    report = tao.json("import", folder({**junk, **parts, "rest/part-0": '{"from":1,"to":4}', "z": ""}))
    assert (report["rows"], len(report["files"]), report["rows_without_time"]) == (3, 5, 3)
    assert stored() == [(1, 2), (1, 3), (1, 4)]


def test_a_row_without_a_time_does_not_outrank_a_date(tao, folder, server, assoc_type):
    dated = "from,to,time,data\n1,2,,\n1,2,2024-01-01,\n1,3,2024-01-01,a\n1,3,0000-00-00,b\n1,4,2024-01-01,\n"
    report = tao.json("import", folder({"a": "from,to\n1,4\n1,5\n", "b": dated}))
    assert report["warnings"][0].startswith("4 rows have no time")
    with Client(server.address) as client:
        edges = {edge.to_id: (edge.time // 1000, edge.data) for edge in client.scan_assocs(assoc_type)}
    assert edges == {2: (1704067200, b""), 3: (1704067200, b"a"), 4: (1704067200, b""), 5: (0, b"")}


def test_a_row_that_the_cluster_refuses_does_not_stop_the_rest(tao, stored, folder):
    rows = f"from,to,data\n1,2,a\n1,3,{'x' * 70_000}\n" + "".join(f"1,{n},b\n" for n in range(4, 500))
    done = tao.run("import --max-data 99999", folder({"a": rows}))
    assert done.status == 1 and "Imported 497 rows" in done.out and len(stored()) == 497
    assert done.err.startswith("tao: 1 row was refused: the edge from 1 to 3: data is 70000 bytes")


def test_files_may_be_listed_as_a_shell_lists_them(tao, stored, folder):
    path = folder({"a": "1 2\n", "b": "1 3\n", "_SUCCESS": "{}"})
    assert "2 rows from 2 files" in tao("import", *sorted(path.iterdir()), path / "a")
    assert stored() == [(1, 2), (1, 3)]


def test_only_the_first_piece_of_a_split_file_has_the_header(tao, stored, folder):
    tao("import", folder({"xaa": "id,user_id,follower_id\n7,2,1\n", "xab": "8,3,1\n", "xac": "9,4,1\n"}))
    assert stored() == [(1, 2), (1, 3), (1, 4)]


@pytest.mark.parametrize(
    ("parts", "flags", "cause"),
    [
        ({"a": "1 2\n" * 3000, "b": "1 3\n1 x\n"}, [], "b, line 2"),
        ({"a": "to,from\n2,1\n", "b": "3,1\n"}, [], "has no header"),
        ({"a": "from,to,type\n1,2,5\n", "b": "from,to,type\n1,3,6\n"}, [], "one type at a time"),
        ({"a": "x,y\n1,2\n", "b": "y,x\n3,1\n"}, ["--columns", "from,to"], "cannot fit both"),
        ({"a": "", "b": ""}, [], "empty"),
        ({"_SUCCESS": ""}, [], "no file to import"),
        ({"a": "1 2\n"}, ["-"], "import it alone"),
        ({"a": "1 2\n"}, ["missing.csv"], "missing.csv: cannot open"),
    ],
)
def test_a_refused_part_imports_nothing_at_all(tao, stored, folder, parts, flags, cause):
    assert cause in tao.error("import", folder(parts), *flags)
    assert stored() == []


def test_a_path_is_needed(tao):
    assert "name a file" in tao.error("import")


def test_warnings_are_printed_and_reported_until_the_type_is_symmetric(tao, server, assoc_type, folder):
    path = folder({"a": "# Undirected graph\n1 2\n"})
    assert tao.run("import", path).err.startswith("Warning: The file says that it is undirected")
    assert "undirected" in tao.json("import", path)["warnings"][0]
    assert "Unless the type" in tao.json("import --dry-run", path)["warnings"][0]
    Commands("--db", server.db_url)("type set", assoc_type, "--inverse", assoc_type)
    wait_until(lambda: tao.json("import", path)["warnings"] == [])


@pytest.mark.parametrize("when", ["1700000000", ""])
def test_of_a_symmetric_pairs_two_rows_the_later_counts(tao, server, assoc_type, folder, when):
    Commands("--db", server.db_url)("type set", assoc_type, "--inverse", assoc_type)
    pairs = [pair for n in range(1, 20) for pair in ((n, 100 + n), (300 + n, 200 + n))]
    rows = [f"{one},{other},{when},early\n{other},{one},{when},late\n" for one, other in pairs]
    tao("import", folder({"a": "from,to,time,data\n" + "".join(rows)}))
    with Client(server.address) as client:
        assert [edge.data for edge in client.scan_assocs(assoc_type)] == [b"late"] * 2 * len(pairs)


def test_a_dry_run_escapes_what_the_locale_cannot_show(folder):
    path = folder({"a": "from,to,data,größe\n1,2,朋友,3\n"})
    env = {**child_env(), "LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    env.pop("PYTHONIOENCODING", None)
    done = subprocess.run([*TAO, "import", path, "--dry-run"], capture_output=True, env=env, timeout=60)
    assert done.returncode == 0, done.stderr
    assert rb"data \u670b\u53cb" in done.stdout
    assert rb"gr\xf6\xdfe" in done.stdout


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("mysql"), reason="needs the mysql client")
def test_the_documented_pipe_keeps_times_on_a_server_that_is_not_in_utc(
    start_mysql, tao, server, assoc_type, folder
):
    url = sqlalchemy.make_url(start_mysql("--default-time-zone=+08:00").url)
    mysql = ["mysql", "--no-defaults", f"-h{url.host}", f"-P{url.port}", f"-u{url.username}", "--batch", "-e"]
    setup = (
        "CREATE DATABASE app; CREATE TABLE app.follows (src INT, dst INT, created_at TIMESTAMP);"
        "INSERT INTO app.follows VALUES (1, 2, FROM_UNIXTIME(1100000000))"
    )
    subprocess.run([*mysql, setup], check=True, timeout=60)
    query = re.search(r'mysql --batch -e "(.*?)"', (ROOT / "docs" / "import-export.md").read_text())[1]
    rows = subprocess.run([*mysql, query, "app"], check=True, capture_output=True, timeout=60).stdout
    tao("import", folder({"rows": rows}))
    with Client(server.address) as client:
        assert [edge.time for edge in client.scan_assocs(assoc_type)] == [1100000000000]
