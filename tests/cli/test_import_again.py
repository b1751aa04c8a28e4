"""An import that is interrupted, or loses its leader, still ends with the graph in the file."""

import re
import signal
import subprocess
from contextlib import contextmanager

import pytest

from tao import Client
from tests.support import child_env, run_tao, wait_until
from tests.support.cluster import Cluster
from tests.support.nodes import TAO

LISTS, ROWS = 30, 7200
# Each kind of row is made safe to repeat in its own way.
ENDINGS = ("1100000000,NULL", "NULL,NULL", "NULL,text")
TO_IDS = [n * 7919 % ROWS for n in range(ROWS)]
LINES = [
    "from,to,time,data\n",
    *(f"{n % LISTS},{to_id},{ENDINGS[n % 3]}\n" for n, to_id in enumerate(TO_IDS)),
]


def imported(client, assoc_type):
    return sum(client.get_assoc_count(assoc_type, from_id) for from_id in range(LISTS))


def assert_whole(client, assoc_type):
    for from_id in range(LISTS):
        assert client.list_assoc(assoc_type, from_id, 0, ROWS, strong=True) == TO_IDS[from_id::LISTS][::-1]
    assert imported(client, assoc_type) == ROWS


def heed_ctrl_c():
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Tests run as a background job inherit SIG_IGN.


@contextmanager
def under_way(client, address, assoc_type):
    """An import that has begun to write, and has been given all of its input but the last line."""
    command = [*TAO, "import", "-", "--type", str(assoc_type), "--server", address]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, text=True, env=child_env(), preexec_fn=heed_ctrl_c, **pipes) as process:
        try:
            process.stdin.writelines(LINES[:-1])
            process.stdin.flush()
            wait_until(lambda: imported(client, assoc_type), "the import to begin")
            yield process
        finally:
            process.kill()


def assert_finishes(importing):
    output, errors = importing.communicate(LINES[-1], timeout=120)
    assert importing.returncode == 0 and re.fullmatch(r"Warning: 4,800 rows have no time, .*\n", errors)
    assert f"Imported {ROWS:,} rows" in output


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL], ids=lambda how: how.name)
def test_importing_again_completes_an_interrupted_import(server, assoc_type, how):
    with Client(server.address) as client:
        with under_way(client, server.address, assoc_type) as importing:
            importing.send_signal(how)
            assert importing.wait(60) != 0
            message = importing.stderr.read()
        assert 0 < imported(client, assoc_type) < ROWS
        if how == signal.SIGINT:
            said = re.fullmatch(r"tao: interrupted. At least ([\d,]+) rows .* again is safe.\n", message)
            assert said, message
            assert int(said[1].replace(",", "")) <= imported(client, assoc_type)
        run_tao("import", "-", "--type", assoc_type, "--server", server.address, input="".join(LINES))
        assert_whole(client, assoc_type)


def test_an_import_outlasts_a_crash_of_the_only_node(sqlite_url):
    with Cluster(sqlite_url, nodes=1, lease_s=1) as cluster:
        client, node = cluster.client(), cluster.leader()
        with under_way(client, node.address, 1) as importing:
            node.kill()
            node.start()
            assert_finishes(importing)
        assert_whole(client, 1)


def test_an_import_outlasts_the_leader_that_it_was_sent_to(mysql_url):
    with Cluster(mysql_url, nodes=2, lease_s=1) as cluster:
        client, leader = cluster.client(), cluster.leader()
        with under_way(client, leader.address, 1) as importing:
            leader.kill()
            assert_finishes(importing)
        assert_whole(client, 1)
        run_tao("import", "-", "--type", 1, "--server", cluster.leader().address, input="".join(LINES))
        assert_whole(client, 1)
