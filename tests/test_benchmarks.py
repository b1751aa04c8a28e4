"""The benchmarks still run, and would notice a wrong answer. Nothing here judges speed."""

import json
import shutil
import subprocess
import sys

import pytest

from benchmarks.load import Target, WrongReply, run_round
from benchmarks.servers import RedisServer
from tests.support import ROOT, child_env

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("redis-server"), reason="needs Linux and redis-server"
)


def test_every_comparison_runs():
    command = [sys.executable, "-m", "benchmarks", "--rounds=1", "--seconds=0.3", "--lists=5", "--json"]
    results = json.loads(subprocess.check_output(command, cwd=ROOT, env=child_env()))["results"]
    assert results
    assert all(result["ratio_per_cpu_second"]["median"] > 0 for result in results)


def test_a_wrong_reply_ends_the_run():
    with RedisServer() as redis, pytest.raises(WrongReply, match="PONG"):
        run_round(Target("Redis", redis.port, redis.pid, [(b"PING\r\n", b"+PING\r\n")]), 2, 0.1)
