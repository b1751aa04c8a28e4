"""The name or address by which other machines can dial this one."""

import logging
import socket
import struct
import sys
from contextlib import suppress
from functools import cache, partial
from ipaddress import ip_address
from pathlib import Path

from tao.net.threads import ThreadedCall

log = logging.getLogger(__name__)

_LOOKUP_WAIT_S = 5.0
_SIOCGIFADDR = 0x8915 if sys.platform == "linux" else 0xC0206921


@cache  # A node that claims a shard under one address must go on to advertise the same.
def own_host(family: int) -> str:
    """The machine's name if it resolves, since a certificate may have that. Otherwise an address."""
    lookup = ThreadedCall(partial(_resolvable_name, family))
    lookup.wait(_LOOKUP_WAIT_S)
    if lookup.done() and (name := lookup.result()):
        return name
    if family == socket.AF_INET:
        address = next(filter(_is_routable, _ipv4_addresses()), "127.0.0.1")
    else:
        address = next(filter(_is_routable, _ipv6_addresses()), "::1")
    log.warning(
        "this machine's name, %s, does not resolve, so the node advertises %s: --advertise sets another",
        socket.gethostname(),
        address,
    )
    return address


def _resolvable_name(family: int) -> str | None:
    for get_name in (socket.getfqdn, socket.gethostname):
        with suppress(OSError, UnicodeError):
            name = get_name()
            # A reverse lookup gives "localhost" if /etc/hosts lists the machine's name beside that.
            if "localhost" not in name.partition(".")[0] and socket.getaddrinfo(name, None, family):
                return name
    return None


def _is_routable(address: str) -> bool:
    return not (ip_address(address).is_loopback or ip_address(address).is_link_local)


def _ipv4_addresses() -> list[str]:
    """Those of interfaces with a default route come first."""
    import fcntl  # Windows lacks it, and clients there import this module.

    routed = [row[0] for row in _table("/proc/net/route") if row[1] == "00000000"]
    addresses = []
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as handle:
        for interface in routed + [name for _, name in socket.if_nameindex()]:
            with suppress(OSError):  # It has no address.
                answer = fcntl.ioctl(handle, _SIOCGIFADDR, struct.pack("256s", interface.encode()))
                addresses.append(socket.inet_ntoa(answer[20:24]))
    return addresses


def _ipv6_addresses() -> list[str]:
    return [str(ip_address(bytes.fromhex(row[0]))) for row in _table("/proc/net/if_inet6")]


def _table(path: str) -> list[list[str]]:
    try:
        return [line.split() for line in Path(path).read_text().splitlines() if line.strip()]
    except OSError:  # Only Linux has it.
        return []
