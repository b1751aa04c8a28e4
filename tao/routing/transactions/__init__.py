"""Two-phase commit among leaders, as the node that took the call runs it."""
