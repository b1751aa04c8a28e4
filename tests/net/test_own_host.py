"""What a node that listens on every address advertises."""

import socket
import subprocess
import sys
from contextlib import closing
from ipaddress import ip_address

import pytest

from tao.net.addresses import reserve_port
from tests.support import child_env

ADVERTISE = """
import socket, sys

def look_up(host, *_, **__):
    if host not in sys.argv[3:]:
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
    return [(socket.AF_INET, socket.SOCK_STREAM, 6, "", ("127.0.1.1", 0))]

socket.getfqdn, socket.gethostname, socket.getaddrinfo = lambda: sys.argv[1], lambda: sys.argv[2], look_up
from tao.net.addresses import reachable_host
print(reachable_host("0.0.0.0"))
"""


def advertised(full_name, *resolvable):
    command = [sys.executable, "-c", ADVERTISE, full_name, "box", *resolvable]
    done = subprocess.run(command, env=child_env(), capture_output=True, text=True, check=True)
    return done.stdout.strip(), done.stderr


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["box.test", "box.test", "box"], "box.test"),
        (["box.test", "box"], "box"),
        (["localhost.localdomain", "localhost.localdomain", "box"], "box"),
    ],
)
def test_a_name_that_resolves_is_kept(names, expected):
    assert advertised(*names) == (expected, "")


def test_without_one_it_is_an_address_of_this_machine():
    host, log = advertised("box.test")
    assert f"advertises {host}" in log and "--advertise" in log and not ip_address(host).is_unspecified
    with closing(reserve_port(host)) as bound:
        assert (bound.family, bound.getsockname()[0]) == (socket.AF_INET, host)
