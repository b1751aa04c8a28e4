"""Both drivers log in alike, and neither gives a password away."""

import asyncio
import socket
import ssl
import struct
import threading
from contextlib import closing, contextmanager, suppress

import pytest
from sqlalchemy import make_url

from tao.model.errors import SetupError, Unavailable
from tao.net.keep_alive import IDLE_S
from tao.storage.connections.database import Database
from tao.storage.connections.mysql_link import Link, LinkError
from tao.storage.connections.purposes import Purpose
from tao.storage.connections.urls import parse_url
from tests.follower.access.certificates import issue
from tests.support.mysql import describe_server, find_server

PASSWORD = "a-password"
HAS_TLS = 0x800
CAPABILITIES = 0x8820D  # The protocol of 4.1, with login methods.


def log_in_blocking(url):
    with Database("db0", url) as database:
        try:
            return database.read(lambda db: idle_s_of(db.connection.dbapi_connection._sock))
        except Unavailable as error:
            return error.message


def log_in_on_the_loop(url):
    async def log_in():
        link = await Link.open(parse_url(url), Purpose.SNAPSHOT)
        idle_s = idle_s_of(link._connection._transport.get_extra_info("socket"))
        await link.quit()
        return idle_s

    try:
        return asyncio.run(log_in())
    except LinkError as error:
        return error.reason


def idle_s_of(sock):
    is_on = sock.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)
    return is_on and sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE)


@pytest.fixture(params=[log_in_blocking, log_in_on_the_loop])
def log_in(request):
    """It gives the reason for a failure, or else how long the connection may be silent."""
    return request.param


@contextmanager
def server_that_asks_for(method, files=None):
    """Gives its URL, and a list of the packets that each connection sent. It lets nobody in."""
    listener, connections = socket.create_server(("127.0.0.1", 0)), []
    capabilities = CAPABILITIES | (HAS_TLS if files else 0)
    greeting = b"\x0a8.4.0\0" + struct.pack(
        "<I8sxHBHHB10x13s", 1, b"s" * 8, capabilities & 0xFFFF, 45, 2, capabilities >> 16, 21, b"s" * 12
    )
    prompt = b"\x05Password: " if method == "dialog" else b"s" * 20

    def talk(sock, packets):
        def exchange(number, payload):
            if payload is not None:
                sock.sendall(struct.pack("<I", len(payload) | number << 24) + payload)
            packets.append(read(struct.unpack("<I", read(4))[0] & 0xFFFFFF))

        def read(size):
            data = b""
            while len(data) < size:
                data += sock.recv(size - len(data)) or _closed()
            return data

        exchange(0, greeting + b"mysql_native_password\0")
        if is_encrypted := bool(files and struct.unpack_from("<I", packets[0])[0] & HAS_TLS):
            context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
            context.load_cert_chain(files.tls_cert, files.tls_key)
            sock = context.wrap_socket(sock, server_side=True)
        with closing(sock):
            if is_encrypted:
                exchange(0, None)
            exchange(2 + is_encrypted, b"\xfe" + method.encode() + b"\0" + prompt)
            exchange(4 + is_encrypted, b"\xff" + struct.pack("<H", 1045) + b"#28000it answered")

    def serve():
        with suppress(OSError):
            while sock := listener.accept()[0]:
                connections.append(packets := [])
                with closing(sock), suppress(OSError):
                    talk(sock, packets)

    (thread := threading.Thread(target=serve)).start()
    with closing(listener):
        yield f"mysql://tao:{PASSWORD}@127.0.0.1:{listener.getsockname()[1]}/tao", connections
        listener.shutdown(socket.SHUT_RDWR)
    thread.join()


def _closed():
    raise ConnectionResetError


def has_password(connections):
    return any(PASSWORD.encode() in packet for packets in connections for packet in packets)


@pytest.mark.parametrize("method", ["mysql_clear_password", "dialog"])
def test_a_method_that_sends_the_password_works_only_under_tls(log_in, method, tmp_path):
    with server_that_asks_for(method) as (url, connections):
        for options in ("", "?ssl_mode=preferred"):
            assert "needs TLS: add ssl_ca" in log_in(url + options)
    assert len(connections) == 2 and not has_password(connections)
    with server_that_asks_for(method, files := issue(tmp_path)) as (url, connections):
        assert log_in(f"{url}?ssl_ca={files.tls_ca}").endswith("it answered")
    assert has_password(connections)


@pytest.mark.parametrize("method", ["mysql_old_password", "authentication_kerberos_client", "parsec"])
def test_any_other_method_is_refused_in_one_line(log_in, method):
    with server_that_asks_for(method) as (url, connections):
        reason = log_in(url)
    assert "login method is not supported" in reason and method in reason and "\n" not in reason
    assert not has_password(connections)


def test_a_server_without_tls_sees_no_failed_handshake(log_in, start_mysql):
    server = start_mysql("--loose-tls-version=" if not _is_mariadb() else "--skip-ssl")
    url = server.create_database()
    before = server.execute("SHOW GLOBAL STATUS LIKE 'Aborted_connects'")
    assert log_in(f"{url}?ssl_mode=preferred") == IDLE_S
    assert server.execute("SHOW GLOBAL STATUS LIKE 'Aborted_connects'") == before
    assert "SSL is required" in log_in(f"{url}?ssl_mode=required")


def _is_mariadb():
    return describe_server(find_server()).startswith("MariaDB")


def test_an_ed25519_account_works(log_in, start_mysql):
    if not _is_mariadb():
        pytest.skip("only MariaDB has this method")
    server = start_mysql("--plugin-load-add=auth_ed25519")
    url = make_url(server.create_database()).set(username="signer", password=PASSWORD)
    server.execute(f"CREATE USER signer@'127.0.0.1' IDENTIFIED VIA ed25519 USING PASSWORD('{PASSWORD}')")
    server.execute("GRANT SELECT ON *.* TO signer@'127.0.0.1'")
    assert log_in(url.render_as_string(hide_password=False)) == IDLE_S


def test_a_silent_first_address_does_not_hide_the_second(log_in, mysql_url, monkeypatch):
    url, resolve = make_url(mysql_url), socket.getaddrinfo
    if url.host != "127.0.0.1":
        pytest.skip("the server is not on this host")

    def both(host, *details, **options):
        hosts = ["127.0.0.2", "127.0.0.1"] if host == "db.test" else [host]
        return [found for each in hosts for found in resolve(each, *details, **options)]

    # A listener whose backlog is full ignores new connections.
    with (
        socket.create_server(("127.0.0.2", url.port), backlog=0) as silent,
        socket.create_connection(silent.getsockname()),
    ):
        monkeypatch.setattr(socket, "getaddrinfo", both)
        assert log_in(url.set(host="db.test").render_as_string(hide_password=False)) == IDLE_S


def test_verify_ca_needs_an_authority():
    with (
        Database("db0", "mysql://db/tao?ssl_mode=verify_ca") as database,
        pytest.raises(SetupError, match="needs ssl_ca"),
    ):
        database.dialect()


@pytest.mark.parametrize(
    "reason",
    [
        "Access denied for user 'app_7'@'10.0.0.1' (using password: YES)",
        "INSERT command denied to user `app_7`@`10.0.0.1` for table `tao`.`tao_edge`",
        "User 'app_7' has exceeded the 'max_user_connections' resource (current value: 1)",
        "User app_7 already has more than 'max_user_connections' active connections",
        "mysql://app_7:***@db/tao has an older schema",
    ],
)
def test_a_nodes_errors_name_no_account(reason):
    database = Database("db0", "mysql://app_7@db/tao")
    assert reason in database.failure(1045, reason).message
    database.hides_account = True
    for error in (
        database.failure(1045, reason),
        database.failure(1644, reason),
        database.unconfirmed(reason),
    ):
        assert "app_7" not in error.message and "10.0.0.1" not in error.message
