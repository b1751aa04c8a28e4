"""Addresses as text: `host:port`, with an IPv6 host in brackets."""

import socket
from ipaddress import ip_address

from tao.net.own_host import own_host


def parse_address(address: str) -> tuple[str, int]:
    """Port 0 passes, since a listener takes it to mean any free port."""
    host, colon, port = address.rpartition(":")
    if not colon or address.endswith("]"):
        raise ValueError(f"address {address!r} has no port: use HOST:PORT")
    if host.startswith("[") and host.endswith("]"):
        host = host[1:-1]
    elif ":" in host:
        raise ValueError(f"address {address!r} is not HOST:PORT (an IPv6 host goes in brackets: [::1]:9090)")
    if not host:
        raise ValueError(f"address {address!r} has no host: use HOST:PORT")
    if any(character.isspace() or character in "[]/" for character in host):
        raise ValueError(f"address {address!r} has a malformed host")
    if not (port.isascii() and port.isdigit() and len(port) <= 5 and int(port) <= 65_535):
        raise ValueError(f"address {address!r} has a bad port: use a number up to 65535")
    return host, int(port)


def format_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def reachable_host(host: str) -> str:
    """What a node that listens on `host` advertises. Other machines cannot dial 0.0.0.0."""
    try:
        address = ip_address(host)
    except ValueError:
        return host
    if not address.is_unspecified:
        return host
    return own_host(socket.AF_INET if address.version == 4 else socket.AF_INET6)


def reserve_port(host: str) -> socket.socket:
    """A socket that keeps a free port from others until it is closed. It takes no connections."""
    failure = OSError(f"{host} has no address")
    for family, kind, _, _, address in socket.getaddrinfo(host, 0, type=socket.SOCK_STREAM):
        try:
            with socket.socket(family, kind) as reserved:
                reserved.bind(address)
                return reserved.dup()
        except OSError as error:  # A name may have an address that this machine lacks, such as ::1.
            failure = error
    raise failure


def is_local_only(host: str) -> bool:
    """Whether each machine that dials this host gets itself. It looks up no name."""
    try:
        return ip_address(host).is_loopback or ip_address(host).is_unspecified
    except ValueError:
        return host == "localhost"


def is_loopback(host: str) -> bool:
    """Whether only this machine can reach every address that the name stands for."""
    try:
        return ip_address(host).is_loopback
    except ValueError:
        pass
    try:
        return all(ip_address(found[4][0]).is_loopback for found in socket.getaddrinfo(host, None))
    except (OSError, UnicodeError):
        return False
