"""Bytes that are not understood end their connection, and the log says why."""

import asyncio
import ssl
from types import SimpleNamespace

import pytest

from tao.net.tls import server_tls
from tao.wire.framing import FRAMED_BINARY
from tests.follower.access.certificates import issue
from tests.follower.access.ports import guarded
from tests.follower.server.serving import connect, on_both_loops, request, until


async def logged_for(data, caplog, **options):
    caplog.clear()
    async with guarded(**options) as listener:
        (await connect(listener)).writer.write(data)
        await until(lambda: caplog.messages)
    [line] = caplog.messages
    assert line.startswith("closing the connection from 127.0.0.1:")
    return line


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"GET / HTTP/1.1\r\n\r\n", "it sent HTTP"),
        (b'[1,"isAssoc",1,0,{}]', "JSON protocol"),
        (b"*1\r\n$4\r\nPING\r\n", r"b'*1\r\n$4', which is not Thrift"),
        (b"\x7f\xff\xff\xff\x80\x01\x00\x01", "larger than the limit"),
    ],
)
@on_both_loops
async def test_another_protocol_is_named(data, cause, caplog):
    assert cause in await logged_for(data, caplog)


@on_both_loops
async def test_plain_bytes_on_a_tls_port(caplog, tmp_path):
    tls = server_tls(SimpleNamespace(tls=True, **issue(tmp_path)._asdict()))
    line = await logged_for(request(FRAMED_BINARY, "getAssocCount", 1, 1), caplog, tls=tls)
    assert "plain bytes, and this port takes only TLS" in line


@on_both_loops
async def test_tls_on_a_plain_port(caplog):
    caplog.clear()
    async with guarded() as listener:
        with pytest.raises(OSError):
            await asyncio.open_connection("127.0.0.1", listener.port, ssl=ssl.create_default_context())
    assert "began a TLS handshake, and this port does not use TLS" in caplog.text
