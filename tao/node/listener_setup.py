"""Makes a node's listener from its settings and the cluster's tokens."""

import logging
import resource
from contextlib import suppress
from dataclasses import replace
from ssl import SSLContext

from follower.access.tokens import Access
from follower.api.call_stats import CallStats
from follower.server.listener import Listener
from follower.server.sockets.connection_limits import ConnectionLimiter
from tao.cache.store import Cache
from tao.catalog.watcher import CatalogWatcher
from tao.model.limits import ConnectionLimits
from tao.net.addresses import is_loopback, parse_address
from tao.settings import Settings

log = logging.getLogger(__name__)

# Kept from clients: for databases, other nodes, HTTP and connections that wait.
_SPARE_FILES = 384 + ConnectionLimits().max_waiting


def make_listener(
    settings: Settings, watcher: CatalogWatcher, cache: Cache, tls: SSLContext | None
) -> Listener:
    exposed = not is_loopback(parse_address(settings.listen)[0])
    access = Access(
        watcher.view.layout.tokens,
        exposed=exposed,
        allow_anonymous=settings.allow_anonymous,
        rate_per_s=settings.rate_per_s,
    )
    watcher.on_change(lambda: access.update(watcher.view.layout.tokens))
    if settings.allow_anonymous:
        log.warning("allow_anonymous is set: whoever reaches %s can read and write", settings.listen)
    elif exposed and tls is None:
        log.warning("without tls_cert, tokens and data cross the network in the clear")
    limiter, stats = (
        ConnectionLimiter(_within_file_limit(settings.connection_limits)),
        CallStats(settings.slow_request_s),
    )
    return Listener(cache, settings.limits, settings.hot_reads_per_s, access, limiter, stats, tls)


def _within_file_limit(limits: ConnectionLimits) -> ConnectionLimits:
    """Lowers `max_connections` to fit the limit on open files.

    Without files, a node could not renew its lease.
    """
    wanted = limits.max_connections + _SPARE_FILES
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return limits
    with suppress(ValueError, OSError):
        raised = max(soft, 2 * wanted if hard == resource.RLIM_INFINITY else hard)
        resource.setrlimit(resource.RLIMIT_NOFILE, (raised, hard))
        soft = raised
    if soft >= wanted:
        return limits
    allowed = max(soft - _SPARE_FILES, soft // 4)
    log.warning("this process may open %d files, so it takes %d connections: raise ulimit -n", soft, allowed)
    return replace(limits, max_connections=min(allowed, limits.max_connections))
