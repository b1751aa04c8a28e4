"""What tests and benchmarks need to run real processes. The fixtures are in tests/conftest.py."""

from tests.support.mysql import MySQLServer
from tests.support.nodes import DevProcess, NodeProcess, run_tao
from tests.support.processes import ROOT, Child, child_env, free_port
from tests.support.waiting import wait_until

__all__ = [
    "ROOT",
    "Child",
    "DevProcess",
    "MySQLServer",
    "NodeProcess",
    "child_env",
    "free_port",
    "run_tao",
    "wait_until",
]
