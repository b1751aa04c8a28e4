"""Connects with asyncmy in the way that PyMySQL does, so that one URL works alike with both."""

import asyncio
import socket
from contextlib import suppress
from typing import Any

import asyncmy
from asyncmy.constants.CLIENT import SSL
from asyncmy.errors import MySQLError, OperationalError
from sqlalchemy import URL

from tao.net.keep_alive import keep_alive
from tao.storage.connections.mysql_tls import TLS_FAILED, tls_context
from tao.storage.connections.purposes import CONNECT_TIMEOUT_S

PASSED_OPTIONS = {"unix_socket", "init_command", "program_name"}

_CANNOT_CONNECT = 2003


async def log_in(url: URL, mode: str) -> Any:
    """After a timeout, tries the host's other addresses one by one.

    The driver has one time limit for all of a name's addresses, so a silent address would hide the rest.
    """
    try:
        return await _log_in_at(url, mode, url.host)
    except MySQLError as error:
        if not isinstance(error.__cause__, TimeoutError) or "unix_socket" in url.query:
            raise
        for address in await _later_addresses(url.host):
            try:
                return await _log_in_at(url, mode, address)
            except MySQLError as later:
                if later.args[0] != _CANNOT_CONNECT:
                    raise
        raise


async def _later_addresses(host: str | None) -> list[str]:
    with suppress(OSError):
        async with asyncio.timeout(CONNECT_TIMEOUT_S):
            found = await asyncio.get_running_loop().getaddrinfo(host, None, type=socket.SOCK_STREAM)
            return list(dict.fromkeys(str(each[4][0]) for each in found))[1:]
    return []


async def _log_in_at(url: URL, mode: str, address: str | None) -> Any:
    options: dict[str, Any] = {name: url.query[name] for name in PASSED_OPTIONS & url.query.keys()}
    has_tls = mode != "disabled" and "unix_socket" not in options
    connection: Any = asyncmy.Connection(  # type: ignore[no-untyped-call]
        host=address,
        port=url.port or 0,
        user=url.username,
        password=(url.password or "").encode(),  # The driver would encode a str as Latin-1.
        database=url.database,
        charset="utf8mb4",
        autocommit=None,  # The session's own statements set it.
        connect_timeout=CONNECT_TIMEOUT_S,
        ssl=tls_context(url, mode) if has_tls else None,
        allow_public_key_retrieval=True,  # For a first login without TLS.
        enable_cleartext_plugin=True,  # The driver still refuses it without TLS or a Unix socket.
        **options,
    )
    authenticate = connection._request_authentication

    async def after_greeting() -> Any:
        # The driver would ask for TLS although it is not offered. The server counts each such handshake
        # against this host, and blocks the host after a hundred.
        if has_tls and not connection.server_capabilities & SSL:
            if mode != "preferred":
                raise OperationalError(TLS_FAILED, "SSL is required but the server doesn't support it")
            connection._ssl_context = None
            connection._client_flag &= ~SSL
        connection._host = url.host  # The name that the certificate must have.
        keep_alive(connection._transport.get_extra_info("socket"))
        return await authenticate()

    # A subclass would lose the driver's fast way of writing.
    connection._request_authentication = after_greeting
    try:
        async with asyncio.timeout(2 * CONNECT_TIMEOUT_S):
            await connection.connect()
    finally:
        del connection._request_authentication
    return connection
