"""Asking running nodes about themselves, with the cluster's secret in place of a token."""

import asyncio
from contextlib import closing
from ssl import SSLContext
from time import monotonic

from tao.catalog.view import ClusterView
from tao.messages.peer import Hello
from tao.messages.public import NodeStats, NodeStatsRequest
from tao.model.errors import TaoError, Unavailable, error_for
from tao.net.addresses import parse_address
from tao.wire.channel import Channel, NoReply, NotSent
from tao.wire.replies import METHODS

_ANSWER_S = 2.0
_POLL_S = 0.05


async def node_stats(address: str, secret: str, tls: SSLContext | None) -> NodeStats:
    try:
        with closing(await Channel.open(*parse_address(address), _ANSWER_S, tls=tls)) as channel:
            for name, request in (("peerHello", Hello(secret)), ("getNodeStats", NodeStatsRequest())):
                result = await channel.call(METHODS[name], METHODS[name].args(request), _ANSWER_S)
                if result.error is not None:
                    raise error_for(result.error.code, result.error.message)
    except (NotSent, NoReply) as error:
        raise Unavailable(str(error)) from None
    stats: NodeStats = result.success
    return stats


async def survey_nodes(view: ClusterView, tls: SSLContext | None) -> tuple[list[NodeStats], list[str]]:
    """The stats of the nodes that answer, and a warning of each one that does not."""

    async def ask(address: str) -> NodeStats | str:
        try:
            return await node_stats(address, view.layout.secret, tls)
        except TaoError as error:
            return f"node {address} is running, but does not answer at that address: {error.message}"

    answers = await asyncio.gather(*(ask(node.address) for node in view.nodes))
    stats = [each for each in answers if isinstance(each, NodeStats)]
    return stats, [each for each in answers if isinstance(each, str)]


async def wait_for_layout(view: ClusterView, tls: SSLContext | None, timeout_s: float) -> dict[str, str]:
    """Waits until the live nodes have this view's layout. Returns those that do not say so, and why."""
    deadline = monotonic() + timeout_s

    async def wait(address: str) -> str | None:
        try:
            while True:
                stats = await node_stats(address, view.layout.secret, tls)
                if stats.counters["map_version"] >= view.layout.version:
                    return None
                if monotonic() > deadline:
                    return "it has not read the catalog yet"
                await asyncio.sleep(_POLL_S)
        except TaoError as error:
            return error.message

    reasons = await asyncio.gather(*(wait(node.address) for node in view.nodes))
    return {node.address: reason for node, reason in zip(view.nodes, reasons, strict=True) if reason}
