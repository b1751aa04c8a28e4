"""Refuses a node whose TLS settings would keep it from talking to the nodes that are running.

The probes carry no secret. Only an answer counts as evidence, so a dead or frozen node stops no start.
"""

import asyncio
import ssl
from contextlib import closing

from tao.catalog.view import ClusterView
from tao.messages.public import NodeStatsRequest
from tao.model.errors import SetupError, TaoError
from tao.net.addresses import parse_address
from tao.net.tls import missing_extension
from tao.wire.channel import Channel, NoReply, NotSent
from tao.wire.replies import METHODS

_NODES_ASKED = 4
_ANSWER_S = 0.5
# OpenSSL's codes for a certificate that is out of date or names another host. That is its own node's fault.
_BAD_CERTIFICATE = {9, 10, 62, 64}


async def require_same_tls(view: ClusterView, own_address: str, tls: ssl.SSLContext | None) -> None:
    others = [node.address for node in view.nodes if node.address != own_address][:_NODES_ASKED]
    if any(await asyncio.gather(*(_answers(address, tls) for address in others))):
        return
    reasons = await asyncio.gather(*(_mismatch(address, tls) for address in others))
    for address, reason in zip(others, reasons, strict=True):
        if reason is not None:
            raise SetupError(f"the cluster's node at {address} {reason}: all nodes must agree on TLS")


async def _mismatch(address: str, tls: ssl.SSLContext | None) -> str | None:
    if tls is not None and await _answers(address, None):
        return "uses no TLS, and this one has a tls_cert"
    any_certificate = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    any_certificate.check_hostname, any_certificate.verify_mode = False, ssl.CERT_NONE
    try:
        async with asyncio.timeout(_ANSWER_S):
            transport, _ = await asyncio.get_running_loop().create_connection(
                asyncio.Protocol, *parse_address(address), ssl=tls or any_certificate
            )
    except ssl.SSLCertVerificationError as error:
        if error.verify_code in _BAD_CERTIFICATE:
            return None
        reason = missing_extension(error) or error.verify_message
        return f"has a certificate that this one's tls_ca does not accept ({reason})"
    except (OSError, UnicodeError):
        return None
    transport.abort()
    return "uses TLS, and this one has no tls_cert" if tls is None else None


async def _answers(address: str, tls: ssl.SSLContext | None) -> bool:
    method = METHODS["getNodeStats"]
    try:
        with closing(await Channel.open(*parse_address(address), _ANSWER_S, tls=tls)) as channel:
            await channel.call(method, method.args(NodeStatsRequest()), _ANSWER_S)
    except (NotSent, NoReply):
        return False
    except TaoError:  # A refusal is an answer.
        pass
    return True
