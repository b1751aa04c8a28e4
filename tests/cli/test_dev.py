"""`tao dev`, as real processes."""

import os
import re
import shlex
import signal
import socket

import pytest

from tao import Client
from tests.support import DevProcess, run_tao, wait_until
from tests.support.commands import Commands


def listens(address):
    host, port = address.split(":")
    with socket.socket() as probe:
        return probe.connect_ex((host, int(port))) == 0


def has_ended(pid):
    """An orphan may stay a zombie, where the first process does not reap."""
    try:
        with open(f"/proc/{pid}/stat") as stat:
            return stat.read().rpartition(") ")[2].startswith("Z")
    except OSError:
        return True


def test_it_prints_a_call_that_works_and_its_data_survives_a_kill():
    # Only --db may send it to another database.
    with DevProcess(env={"TAO_DB": "sqlite:///elsewhere.db"}) as dev:
        hint = wait_until(lambda: re.search(r"^Try: (.*)\n", dev.output, re.MULTILINE))[1]
        add, show = (shlex.split(command.removeprefix("python -m tao")) for command in hint.split(" && "))
        run_tao(*add)
        dev.kill()
        dev.start()
        assert run_tao(*show).stdout.startswith("20\t")
        assert not (dev.folder / "elsewhere.db").exists()

        again = f"dev --port {dev.port} --data {dev.data}"
        assert "has 1 shards, not 2" in Commands().error(again, "--shards", 2)
        [line] = run_tao(*again.split(), check=False, timeout=60).stderr.splitlines()
        assert f"cannot listen on {dev.address}" in line
        assert dev.terminate() == 0


@pytest.mark.parametrize(
    ("shards", "nodes", "ending"),
    [(2, 3, signal.SIGTERM), (1, 2, signal.SIGKILL)],
    ids=["2x3-SIGTERM", "1x2-SIGKILL"],
)
def test_a_cluster_of_processes_goes_down_with_it(shards, nodes, ending, tmp_path):
    with DevProcess(args=["--shards", shards, "--nodes", nodes], cache_file=tmp_path / "cache") as dev:
        pids = dict(re.findall(r"node on (\S+), process (\d+)", dev.output))
        assert len(set(pids.values())) == shards * nodes
        status = Commands("--db", f"sqlite:///{dev.data}/tao.db").json("status")
        assert [(shard["slots"], len(shard["nodes"])) for shard in status["shards"]] == [
            (16384 // shards, nodes)
        ] * shards
        assert all(shard["leader"] in pids for shard in status["shards"])
        for to_id, address in enumerate(pids):
            with Client(address, discover=False) as client:
                for from_id in (1, -1):  # One in each half of the slots.
                    client.add_assoc(1, from_id, to_id)
                    assert client.get_assoc_count(1, from_id) == to_id + 1

        os.kill(dev.pid, ending)
        assert dev.wait() == (-ending if ending == signal.SIGKILL else 0)
        wait_until(lambda: not any(map(listens, pids)) and all(map(has_ended, pids.values())), "its nodes")
        assert "Traceback" not in dev.log
        assert {each.name for each in tmp_path.glob("cache*")} == {f"cache.{n}" for n in range(len(pids))}
