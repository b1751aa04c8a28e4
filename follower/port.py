"""What all the connections of a node share."""

import asyncio
from dataclasses import dataclass, field
from ssl import SSLContext

from follower.access import Access
from follower.call_stats import CallStats
from follower.crowd import Crowd
from follower.dispatch import Dispatcher
from follower.hits import Hits
from tao.limits import Limits, PortLimits


@dataclass(eq=False)
class Port:
    dispatcher: Dispatcher
    hits: Hits
    limits: Limits
    access: Access = field(default_factory=Access)
    crowd: Crowd = field(default_factory=lambda: Crowd(PortLimits()))
    stats: CallStats = field(default_factory=CallStats)
    tls: SSLContext | None = None

    def __post_init__(self) -> None:
        self.calls = 0
        self.running_bytes = 0  # Of clients' requests.
        self.stopping = False
        # The loop holds tasks weakly, and a call may outlive its connection.
        self.tasks: set[asyncio.Task[None]] = set()
