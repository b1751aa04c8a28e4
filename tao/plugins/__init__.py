"""What a plugin's author needs. Only what is exported here is public."""

from tao.plugins.api import (
    READ_CALLS,
    WRITE_CALLS,
    CallOutcome,
    ClientCall,
    CommittedWrite,
    GraphReader,
    ListKey,
    ListState,
    Plugin,
    Refuse,
)

__all__ = [
    "READ_CALLS",
    "WRITE_CALLS",
    "CallOutcome",
    "ClientCall",
    "CommittedWrite",
    "GraphReader",
    "ListKey",
    "ListState",
    "Plugin",
    "Refuse",
]
