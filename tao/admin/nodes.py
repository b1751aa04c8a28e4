"""Asking running nodes about themselves, with the cluster's secret in place of a token."""

import asyncio
from collections.abc import Callable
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


async def poll_nodes(
    view: ClusterView, tls: SSLContext | None, is_final: Callable[[NodeStats], bool], timeout_s: float
) -> dict[str, NodeStats | TaoError]:
    """Each live node's stats by address, asked for again until they are final or the time is over."""
    deadline = monotonic() + timeout_s

    async def poll(address: str) -> NodeStats | TaoError:
        try:
            while True:
                stats = await node_stats(address, view.layout.secret, tls)
                if is_final(stats) or monotonic() > deadline:
                    return stats
                await asyncio.sleep(_POLL_S)
        except TaoError as error:
            return error

    addresses = [node.address for node in view.nodes]
    return dict(zip(addresses, await asyncio.gather(*map(poll, addresses)), strict=True))


async def survey_nodes(view: ClusterView, tls: SSLContext | None) -> tuple[list[NodeStats], list[str]]:
    """The stats of the nodes that answer, and a warning of each one that does not."""
    answers = await poll_nodes(view, tls, lambda _: True, 0)
    warnings = [
        f"node {address} is running, but does not answer at that address: {each.message}"
        for address, each in answers.items()
        if isinstance(each, TaoError)
    ]
    return [each for each in answers.values() if isinstance(each, NodeStats)], warnings


async def ask_silent_leaders(view: ClusterView, tls: SSLContext | None) -> list[NodeStats]:
    """A catalog that takes no writes lists no live node, yet only nodes may know what is wrong with it."""
    live = {node.address for node in view.nodes}
    addresses = {each.address for each in view.leases.values() if each.holder and each.address} - live
    asked = [node_stats(address, view.layout.secret, tls) for address in sorted(addresses)]
    return [
        each for each in await asyncio.gather(*asked, return_exceptions=True) if isinstance(each, NodeStats)
    ]


async def wait_for_layout(view: ClusterView, tls: SSLContext | None, timeout_s: float) -> dict[str, str]:
    """Waits until the live nodes have this view's layout. Returns those that do not say so, and why."""

    def has_layout(stats: NodeStats) -> bool:
        return stats.counters["map_version"] >= view.layout.version

    return {
        address: answer.message if isinstance(answer, TaoError) else "it has not read the catalog yet"
        for address, answer in (await poll_nodes(view, tls, has_layout, timeout_s)).items()
        if isinstance(answer, TaoError) or not has_layout(answer)
    }
